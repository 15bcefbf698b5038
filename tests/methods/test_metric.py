"""The factored metric: that it is safe, and that it pays where a diagonal cannot."""

import numpy as np
import pytest
import scipy.sparse as sp

import distlp
from distlp.methods.halpern import metric
from distlp.methods.halpern.factoring import Factoring
from distlp.methods.halpern.norm_estimate import SAFE_STEP
from tests.methods.test_certificates import CASES, infeasible
from tests.partitions import force_graph_partition, ring_problem
from tests.problems import changed, highs_optimum, random_problem
from tests.streaming import force_streaming
from tests.tiers import slow_but


def least_deviations(features, seed=0):
    rng, (samples, count) = np.random.default_rng(seed), features.shape
    observed = 20 + 0.1 * np.arange(samples) + rng.normal(size=samples)
    A = sp.hstack([sp.csr_array(features), sp.eye_array(samples), -sp.eye_array(samples)])
    is_error = np.arange(A.shape[1]) >= count
    return distlp.Problem(is_error * 1.0, A, observed, observed, np.where(is_error, 0, -np.inf))


def parallel_columns(samples=400):
    rng = np.random.default_rng(1)
    return least_deviations(rng.normal(size=(samples, 8)) + 20 * rng.normal(size=(samples, 1)) + 50)


def markov_decisions(states, discount, seed):
    rng = np.random.default_rng(seed)
    A = np.tile(np.eye(states), (2, 1)) - discount * rng.dirichlet(np.full(states, 0.7), 2 * states)
    return distlp.Problem(np.full(states, 1 / states), A, rng.random(2 * states), col_lower=-np.inf)


def storage(periods=600):
    """Buy or store to meet a demand, with one price cycle over all periods and a store whose size costs."""
    eye, t = sp.eye_array(periods), np.arange(periods)
    A = sp.block_array([[eye, sp.eye_array(periods, k=-1) - eye, None], [None, eye, -np.ones((periods, 1))]])
    c = np.concatenate([2 - np.cos(2 * np.pi * t / periods), np.zeros(periods), [0.5]])
    bounds = np.repeat([[1, -np.inf], [1, 0]], periods, axis=1)
    return distlp.Problem(c, A, *bounds, col_upper=np.where(np.arange(c.size) < periods, 2, np.inf))


def assert_optimal(problem, result, tol=1e-4):
    assert result.status == "optimal"
    assert result.objective == pytest.approx(highs_optimum(problem), rel=tol)
    assert (result.y[np.isinf(problem.row_lower)] * (1 if problem.sense == "min" else -1) <= 0).all()
    assert (result.y[np.isinf(problem.row_upper)] * (1 if problem.sense == "min" else -1) >= 0).all()


def scaled_norm(tile, A):
    """The norm of [A, -I] between the two metrics, with the factor's inverse read off its solves."""
    (rows,), (columns,) = (space.parts(None) for space in tile)
    lines, nodes, distances, slack_steps = tile.metric.rows[0]
    inverse = np.diag(np.nan_to_num(rows.vectors.step, posinf=0.0))
    for line, node, distance in zip(lines, nodes, distances, strict=True):
        b = np.zeros(tile.metric.b.size)
        b[node] = distance
        tile.metric.factor.solve(b)
        inverse[lines, line] = distances * b[nodes]
    gram = A * columns.vectors.step @ A.T
    gram[lines, lines] += slack_steps
    root = np.sqrt(np.diag(inverse))
    return np.sqrt(np.linalg.eigvals((inverse / root / root[:, None]) @ (gram * root * root[:, None])).real.max())


@pytest.mark.parametrize("dropped", slow_but([0.0, 0.12, 30.0], 0.12))
@pytest.mark.parametrize(
    "problem",
    [random_problem(1, 150, 220, density=0.03), random_problem(2, 240, 130, density=0.06, spread=3), storage(120)],
    ids=["wide", "tall", "chain"],
)
def test_whatever_is_dropped_the_steps_are_safe_and_nearly_the_longest(monkeypatch, problem, dropped):
    norms, stages, fit = [], [], metric.fit

    def watched(tile, limits):
        report = fit(tile, limits)
        norms.append(scaled_norm(tile, problem.A.toarray()))
        stages.append(len(tile.metric.factor.forward.cuts))
        return report

    monkeypatch.setattr(metric, "fit", watched)
    monkeypatch.setattr("distlp.methods.halpern.factoring._DROPPED", dropped)
    distlp.solve(problem, metric="factored", iteration_limit=200, tol=1e-12)
    assert len(norms) >= 4
    assert max(stages) > 0
    assert (0.7 if dropped else 0.999) < min(norms) <= max(norms) < 1 / SAFE_STEP


@pytest.mark.parametrize("problem", [parallel_columns(), storage()], ids=["parallel columns", "chain"])
def test_the_factor_saves_most_steps(problem):
    factored = distlp.solve(problem, metric="factored")
    assert_optimal(problem, factored)
    assert distlp.solve(problem, metric="diagonal", iteration_limit=4 * factored.iterations).status == "iteration_limit"


@pytest.mark.parametrize("seed", slow_but(range(6), 0))
@pytest.mark.parametrize("kind", ["timestamps", "powers of years", "discount"])
def test_what_a_diagonal_never_solves_is_solved_by_default(kind, seed):
    t = np.arange(12 + 17 * seed)
    problem = {
        "timestamps": least_deviations(np.column_stack([t * 0 + 1, 1.7e9 + 3600 * t]), seed),
        "powers of years": least_deviations((2000.0 + t[:, None] % 25) ** np.arange(3), seed),
        "discount": markov_decisions(4 + 7 * seed, 0.9999, seed),
    }[kind]
    # At 1e-4, the stopping test can hold on a plateau of a problem so sensitive, with either metric.
    assert_optimal(problem, distlp.solve(problem, iteration_limit=100_000, tol=1e-6), 1e-5)


@pytest.mark.parametrize("name", ["l1_fit_timestamps", "mdp_discount_9999_a"])
def test_the_ill_conditioned_cases_take_few_steps(name):
    problem = distlp.read(CASES / f"{name}.mps")
    assert_optimal(problem, distlp.solve(problem, iteration_limit=100_000))


@pytest.mark.parametrize("seed", range(8))
def test_every_kind_of_bound_reaches_the_optimum(seed):
    problem = random_problem(
        seed, 20 + 25 * seed, 200 - 22 * seed, density=0.1, sense=["min", "max"][seed % 2], spread=3
    )
    assert_optimal(problem, distlp.solve(problem, metric="factored", tol=1e-8), 1e-7)


def test_the_search_for_a_farkas_ray_comes_before_a_factor(monkeypatch):
    considered, measure = [], Factoring.measure
    monkeypatch.setattr(Factoring, "measure", lambda *arguments: considered.append(measure(*arguments)))
    monkeypatch.setattr("distlp.methods.certificates.coordinator.proves", lambda *_, **__: False)
    distlp.solve(infeasible(3, 30, 40), iteration_limit=1990)
    assert not considered
    monkeypatch.setattr("distlp.methods.halpern.factoring._STEPS_FOR_RAYS", 0)
    distlp.solve(infeasible(3, 30, 40), iteration_limit=1990)
    assert considered


def test_an_infeasible_problem_is_proved_so():
    assert distlp.solve(infeasible(3, 30, 40), metric="factored").status == "primal_infeasible"


@pytest.mark.parametrize("problem", [parallel_columns(), storage()], ids=["by columns", "by rows"])
def test_a_streamed_tile_is_factored_too(monkeypatch, problem):
    resident = distlp.solve(problem, metric="factored")
    force_streaming(monkeypatch, panel_bytes=150_000)
    streamed = distlp.solve(problem, metric="factored", iteration_limit=2 * resident.iterations)
    assert_optimal(problem, streamed)


@pytest.mark.slow
@pytest.mark.parametrize("layout", ["graph", "3x1", "1x3"])
def test_workers_keep_the_gain_through_their_border(monkeypatch, client_with, layout):
    options = {"client": client_with(3), "metric": "factored", "grid": None if layout == "graph" else layout}
    if layout == "graph":
        force_graph_partition(monkeypatch)
    for problem in {"graph": [parallel_columns(), storage()], "3x1": [parallel_columns()], "1x3": [storage(20)]}[
        layout
    ]:
        alone = distlp.solve(problem, metric="factored")
        assert_optimal(problem, distlp.solve(problem, iteration_limit=2 * alone.iterations, **options))


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"grid": "2x2"}, {}, {"working_set": "on"}], ids=["grid", "graph", "working set"])
def test_shared_lines_beyond_the_border_stay_diagonal(monkeypatch, client_with, options):
    if not options:
        force_graph_partition(monkeypatch)
    problem = random_problem(4, 150, 400, density=0.03) if options else ring_problem(150, 400)
    assert_optimal(problem, distlp.solve(problem, client=client_with(4), metric="factored", **options))


@pytest.mark.slow
@pytest.mark.parametrize(("workers", "nnz"), [(0, 100_000), (2, 30_000)], ids=["fill dropped", "rows cut"])
def test_a_weak_factor_does_not_stall_the_solve(invoke, tmp_path, client_with, workers, nnz):
    """The factor of a flow on a random graph leaves most of the load on the diagonal."""
    invoke("generate", "mcf", tmp_path / "lp", "--nnz", nnz)
    options = {"tol": 1e-6, "guard": False, "threads": 1}
    diagonal = distlp.solve(tmp_path / "lp", metric="diagonal", **options)
    options |= {"client": client_with(workers) if workers else None, "iteration_limit": 2 * diagonal.iterations}
    factored = distlp.solve(tmp_path / "lp", metric="factored", **options)
    assert factored.status == "optimal"
    assert factored.objective == pytest.approx(diagonal.objective, rel=1e-5)


def test_threads_share_the_factor(monkeypatch):
    monkeypatch.setattr("distlp.kernels.cpu.strategy._WORK_PER_THREAD", 100)
    monkeypatch.setattr("distlp.linalg.elimination._WORK_PER_THREAD", 100)
    monkeypatch.setattr(metric, "_ROWS_PER_THREAD", 100)
    one, three = (distlp.solve(storage(), metric="factored", threads=each, iteration_limit=110) for each in (1, 3))
    assert three.history.workers[0].threads == 3
    np.testing.assert_allclose(three.x, one.x, atol=1e-5)


def test_little_memory_makes_a_small_factor(monkeypatch):
    sizes, fit = [], metric.fit

    def confined(tile, limits):
        report = fit(tile, limits._replace(most_bytes=40_000))
        sizes.append(sum(array.nbytes for array in tile.metric.factor.forward.stages) + tile.metric.b.nbytes)
        return report

    monkeypatch.setattr(metric, "fit", confined)
    problem = random_problem(5, 200, 300, density=0.05)
    assert_optimal(problem, distlp.solve(problem, metric="factored"))
    assert 0 < max(sizes) < 20_000


@pytest.mark.parametrize(("option", "words"), [({"method": "pdlp"}, "method pdlp"), ({"device": "cuda"}, "CPUs only")])
def test_what_has_no_factor_refuses_one(option, words):
    with pytest.raises(distlp.InputError, match=words):
        distlp.solve(storage(5), metric="factored", **option)


def with_a_penalty(seed, sign):
    """An LP whose columns are mostly bounded, and the same with one huge cost."""
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(15, 18)) * (rng.random((15, 18)) < 0.5)
    activities, upper = A @ rng.random(18), np.where(rng.random(18) < 0.8, 2, np.inf)
    plain = distlp.Problem(
        c := rng.normal(size=18), A, activities - rng.random(15), activities + rng.random(15), 0, upper
    )
    return plain, changed(plain, c=np.where(np.arange(18) == upper.argmax(), sign * 10.0 ** rng.integers(3, 9), c))


@pytest.mark.parametrize("seed", [2, 7, 13])
def test_the_weight_does_not_run_away_where_there_is_no_dual_residual(seed):
    problem = with_a_penalty(seed, 1)[1]
    assert_optimal(problem, distlp.solve(problem, metric="factored", tol=1e-6, iteration_limit=2000))


@pytest.mark.parametrize("seed", [1, 4, 18])
def test_the_weight_recovers_from_a_start_that_knew_no_penalty(seed):
    plain, problem = with_a_penalty(seed, -1)
    start = distlp.solve(plain, tol=1e-6)
    assert_optimal(problem, distlp.solve(problem, warm_start=start, tol=1e-6, iteration_limit=6000))
