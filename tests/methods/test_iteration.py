"""Every layout follows the plain statement of the method, and ends at HiGHS's optimum."""

from itertools import pairwise
from unittest import mock

import dask
import numpy as np
import pytest
import scipy.linalg

import distlp
from distlp.kernels.cpu import backend
from distlp.kernels.cpu.strategy import Strategy
from distlp.methods.halpern import coordinator as halpern
from distlp.methods.termination.criteria import StoppingTest
from distlp.partition import loading
from tests import reference
from tests.partitions import force_graph_partition, ring_problem
from tests.problems import highs_optimum, random_problem
from tests.tiers import slow_but

PROBLEMS = {
    "wide": random_problem(1, 14, 37),
    "tall": random_problem(2, 41, 12, sense="max"),
    # On a 2 x 2 grid, two tiles are empty.
    "diagonal": random_problem(3, 16, 16, density=1, pattern=scipy.linalg.block_diag(*np.ones((2, 8, 8)))),
    # Private and shared lines side by side, and some lines with no entry at all.
    "sparse": random_problem(4, 30, 40, density=0.06),
    "fewer rows than workers": random_problem(5, 1, 9, density=0.8),
}
GRIDS = ["1x1", "2x1", "1x2", "3x1", "1x3", "4x1", "1x4", "2x2"]
QUICK_GRIDS = ("1x2", "comms"), ("2x1", "shared memory")


def last_point(problem, steps, **options):
    checks = []
    with mock.patch.object(StoppingTest, "improves", return_value=False):  # or the best point would be returned
        result = distlp.solve(problem, iteration_limit=steps, tol=1e-15, callback=checks.append, **options)
    assert result.iterations == steps or result.status == "optimal"
    np.testing.assert_allclose(result.activities, problem.A @ result.x, atol=1e-11)
    np.testing.assert_allclose(result.reduced_costs, problem.c - problem.A.T @ result.y, atol=1e-11)
    return result, checks


def assert_follows_reference(problem, steps, late=10_000, **options):
    """Returns the reference's restarts, and the run's checks."""
    result, checks = last_point(problem, steps, **options)
    step_sizes = {before.iterations: after.step_size for before, after in pairwise(checks)}
    x, y, restarts = reference.halpern(problem, result.iterations, step_sizes.__getitem__, late)
    np.testing.assert_allclose(result.x, x, rtol=1e-7, atol=1e-8)
    np.testing.assert_allclose(result.y, y, rtol=1e-7, atol=1e-8)
    return restarts, checks


@pytest.mark.parametrize("late", [10_000, 200])
def test_restarts_and_weights_are_those_that_the_reference_chooses(monkeypatch, late):
    monkeypatch.setattr(halpern, "_LATE", late)
    expected, checks = assert_follows_reference(random_problem(9, 60, 90, spread=2), 900, late)
    found = [(a.iterations, b.primal_weight) for a, b in pairwise(checks) if b.restarts > a.restarts]
    assert found == [(step, pytest.approx(weight, rel=1e-5)) for step, weight, _ in expected]
    assert 8 < len(found) < len(checks) - 3  # so checks end both ways


@pytest.mark.parametrize("name", PROBLEMS)
def test_one_process_follows_the_reference_step_for_step(name):
    for steps in [*range(1, 6), 39, 40, 41, 42, 250]:
        assert_follows_reference(PROBLEMS[name], steps)


@pytest.mark.parametrize("name", PROBLEMS)
def test_no_step_is_longer_than_the_reciprocal_norm(name):
    restarts, _ = assert_follows_reference(PROBLEMS[name], 170)
    assert len(restarts) >= 2
    assert all(0.8 < length < 1 for *_, length in restarts)


def test_steps_are_longer_where_signs_cancel():
    problem = random_problem(7, 80, 120, density=1)
    assert last_point(problem, 100)[1][-1].step_size > 2
    assert all(0.95 < length < 1 for *_, length in assert_follows_reference(problem, 100)[0])


def test_fitting_the_steps_to_the_travel_makes_up_for_unequal_magnitudes(monkeypatch):
    """The matrix gives no hint that some sources hold a million times the mass of others."""
    rng, size = np.random.default_rng(8), 25
    masses = 10 ** rng.uniform(-3, 3, size)
    A = np.vstack([np.kron(np.eye(size), np.ones(size)), np.kron(np.ones(size), np.eye(size))])
    sides = np.concatenate([masses, rng.permutation(masses)])
    problem = distlp.Problem(rng.random(size**2), A, sides, sides)
    fitted = distlp.solve(problem, tol=1e-8)
    assert fitted.objective == pytest.approx(highs_optimum(problem), rel=1e-6)
    monkeypatch.setattr(halpern, "NEW_FRACTION", 0.0)
    assert distlp.solve(problem, tol=1e-8, iteration_limit=3 * fitted.iterations).status == "iteration_limit"


def assert_follows_pdlp(problem, steps, **options):
    result, _ = last_point(problem, steps, method="pdlp", **options)
    found = np.concatenate([result.x, result.y])
    matches = [np.allclose(found, np.concatenate(point), 1e-7, 1e-8) for point in reference.pdlp(problem, steps)]
    assert any(matches)
    return matches[1] and not matches[0]


@pytest.mark.parametrize("name", PROBLEMS)
def test_classic_pdlp_follows_its_reference_and_reaches_the_optimum(name):
    for steps in (1, 2, 3, 10, 40):
        assert_follows_pdlp(PROBLEMS[name], steps)
    result = distlp.solve(PROBLEMS[name], tol=1e-7, method="pdlp")
    assert (result.status, result.method) == ("optimal", "pdlp")
    assert result.objective == pytest.approx(highs_optimum(PROBLEMS[name]), rel=1e-5)


def test_classic_pdlp_takes_the_average_or_the_last_iterate():
    assert {assert_follows_pdlp(problem, steps) for problem in PROBLEMS.values() for steps in (8, 16, 30)} == {
        True,
        False,
    }


@pytest.mark.parametrize("values", ["float64", "float32", "equal"])
@pytest.mark.parametrize("shape", [(90, 2500), (2500, 90)])
@pytest.mark.parametrize("panels", ["one", "many"])
@pytest.mark.parametrize("strategy", [Strategy(1, True), Strategy(3, True), Strategy(1, False), Strategy(2, False)])
def test_every_cpu_kernel_follows_the_reference(monkeypatch, strategy, panels, shape, values):
    monkeypatch.setattr(backend, "choose_strategy", lambda *_: strategy)
    if panels == "many":
        monkeypatch.setattr(loading, "LARGEST_PANEL", 4000)
    lp = random_problem(6, *shape, density=0.05)
    A = lp.A.copy()
    A.data = {"float64": A.data, "float32": A.data.astype(np.float32), "equal": np.full(A.nnz, 0.3)}[values]
    assert_follows_reference(distlp.Problem(lp.c, A, lp.row_lower, lp.row_upper, lp.col_lower, lp.col_upper), 50)


@pytest.mark.parametrize(
    ("grid", "transport"),
    [
        pytest.param(grid, transport, marks=() if (grid, transport) in QUICK_GRIDS else pytest.mark.slow)
        for grid in GRIDS
        for transport in ("shared memory", "comms")
    ],
)
def test_workers_follow_the_reference_and_reach_the_optimum(client_with, grid, transport):
    options = {"client": client_with(int(grid[0]) * int(grid[2])), "grid": grid}
    with dask.config.set({"distlp.shared-memory": transport == "shared memory"}):
        for problem in PROBLEMS.values():
            assert_follows_reference(problem, 43, **options)
        assert_follows_pdlp(PROBLEMS["sparse"], 12, **options)
        result = distlp.solve(PROBLEMS["diagonal"], tol=1e-6, **options)
    assert (result.status, result.grid) == ("optimal", (int(grid[0]), int(grid[2])))
    assert result.objective == pytest.approx(highs_optimum(PROBLEMS["diagonal"]), rel=1e-5)


@pytest.mark.parametrize("transport", slow_but(["shared memory", "comms"], "shared memory"))
@pytest.mark.parametrize("workers", slow_but([2, 3, 4], 2))
def test_workers_on_a_graph_partition_follow_the_reference(client_with, monkeypatch, workers, transport):
    force_graph_partition(monkeypatch)
    client = client_with(workers)
    with dask.config.set({"distlp.shared-memory": transport == "shared memory"}):
        for problem in (*PROBLEMS.values(), ring_problem(40, 50), ring_problem(50, 40)):
            assert_follows_reference(problem, 43, client=client)
        assert_follows_pdlp(PROBLEMS["sparse"], 12, client=client)
        result = distlp.solve(PROBLEMS["diagonal"], tol=1e-6, client=client)
    assert (result.status, result.partition, result.workers) == ("optimal", "graph", workers)
    assert result.objective == pytest.approx(highs_optimum(PROBLEMS["diagonal"]), rel=1e-5)
