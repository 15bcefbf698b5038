"""Presolve on the ranks: what it removes, and that postsolve alone makes an optimum of the original."""

import logging
import re
from itertools import pairwise

import numpy as np
import pytest
import scipy.sparse as sp

import distlp
from distlp.methods.presolve import worker
from distlp.partition.memory_plan import MemoryPlan
from distlp.system.memory import RUNTIME_BYTES
from tests.methods.test_certificates import assert_proved, infeasible, unbounded
from tests.methods.test_metric import assert_optimal
from tests.partitions import force_graph_partition
from tests.problems import highs_optimum, random_problem
from tests.shrinking import force_shrinking
from tests.streaming import force_streaming, open_files_in
from tests.tiers import slow_but

INF = np.inf


def padded(seed, sense="min", rows=30, cols=45):
    """Bounds written as rows, and copies of columns that are tied to them by equations."""
    lp, eye = random_problem(seed, rows, cols, sense=sense, density=min(0.3, 30 / cols)), sp.eye_array(cols)
    A = sp.block_array([[lp.A, None], [3 * eye, None], [eye, -2 * eye]])
    lower, upper = (
        np.concatenate([row, 3 * col, np.ones(cols)])
        for row, col in ((lp.row_lower, lp.col_lower), (lp.row_upper, lp.col_upper))
    )
    return distlp.Problem(np.append(lp.c / 2, lp.c), A, lower, upper, None, sense=sense, offset=7)


def degenerate(seed, rows, cols, *, sense="min", has_optimum=True):
    """Few entries to a line, small whole numbers and many ties, so that every rule applies and leads to others."""
    rng = np.random.default_rng(seed)
    A = rng.integers(-3, 4, (rows, cols)) * (
        rng.random((rows, cols)) < 2.6 / max(rows, cols) ** 0.5 / min(rows, cols) ** 0.5
    )
    x = rng.integers(-2, 3, cols)

    def around(point):
        lower, upper = rng.choice([0, 0, 1, 3, INF], (2, point.size))
        multiplier = rng.integers(0, 3, (2, point.size)) * np.isfinite([lower, upper])
        return point - lower, point + upper, multiplier[0] - multiplier[1]

    (*col_bounds, reduced_costs), (*row_bounds, y) = (
        around(x),
        around(A @ x + (not has_optimum) * (rng.random(rows) < 0.1)),
    )
    has_cost = (rng.random(cols) < 0.6) | np.isinf(col_bounds).any(axis=0)
    c = (A.T @ y + reduced_costs) * has_cost + (not has_optimum) * (rng.random(cols) < 0.1)
    return distlp.Problem(c * (-1 if sense == "max" else 1), A, *row_bounds, *col_bounds, sense=sense, offset=0.5)


@pytest.fixture
def presolved(caplog):
    """Solves, and returns the result and the reduced problem's sizes. No step may be needed after postsolve."""

    def solve(problem, **options):
        caplog.clear()
        with caplog.at_level(logging.INFO, "distlp"):
            result = distlp.solve(problem, **{"presolve": "on", "tol": 1e-9, **options})
        assert result.presolved
        assert "does not pass" not in caplog.text
        return result, tuple(
            map(int, re.findall(r"\d+", re.search("after presolve: (.*)", caplog.text)[1].replace(",", "")))
        )

    return solve


RULES = {
    "fixed column": ([3], [[1, 1, 1], [1, -1, 2]], [3, 1], [5, 3], [1], [1]),
    "empty row and columns": (
        [3, 0],
        [[1, 1, 0, 0], [1, -1, 0, 0], [0] * 4],
        [2, -1, -1],
        [4, 1, 0],
        [2, -INF],
        [INF, INF],
    ),
    "singleton rows": (
        [],
        [[1, 1], [1, -1], [0, -2], [0, 4], [0, 1]],
        [2, -1, -INF, -9, 0.25],
        [4, 1, -1.5, 20, INF],
        [],
        [],
    ),
    "redundant row": ([], [[1, 1], [1, -1], [1, 3]], [2, -1, -5], [4, 1, INF], [], []),
    "forcing row": ([-5, 4], [[1, 1, 1, 0], [1, -1, 0, 1], [0, 0, 2, -3]], [2, 0, -INF], [4, 2, -3], [0, 0], [9, 1]),
    "dominated column": ([1], [[1, 1, -1], [1, -1, 0], [1, 2, -2]], [2, -1, 0], [INF, 1, INF], [0], [INF]),
    "slack": ([0], [[1, 1, -2], [1, -1, 0]], [4, -1], [4, 1], [-1], [0]),
}


@pytest.mark.parametrize("rule", RULES)
def test_each_rule_removes_its_lines_and_gives_their_values_and_prices(presolved, rule):
    c, A, lower, upper, col_lower, col_upper = RULES[rule]
    problem = distlp.Problem([1, 2, *c], A, lower, upper, [0, 0, *col_lower], [INF, INF, *col_upper])
    result, sizes = presolved(problem)
    assert sizes == (2, 2, 4)
    assert_optimal(problem, result, 1e-8)
    assert result.dual_objective == pytest.approx(result.objective, rel=1e-8)


def test_a_forcing_row_gets_the_least_price_that_will_do(presolved):
    result, sizes = presolved(distlp.Problem([-6, -1, 2], [[2, 1, 4]], row_upper=0, col_upper=5))
    assert (sizes, result.y.tolist(), result.x.tolist()) == ((0, 0, 0), [-3], [0, 0, 0])


@pytest.mark.parametrize("seed", slow_but(range(60), *range(12)))
def test_the_postsolved_point_is_an_optimum_of_the_original(presolved, invoke, seed):
    problem = degenerate(seed, *[(20, 30), (60, 40), (8, 8)][seed % 3], sense=["min", "max"][seed % 2])
    result, sizes = presolved(problem, out="solution")
    assert result.objective == pytest.approx(highs_optimum(problem), rel=1e-7, abs=1e-7)
    assert sizes[0] + sizes[1] < 0.9 * sum(problem.shape)
    problem.write("lp")
    invoke("verify", "lp", "solution")


@pytest.mark.parametrize("seed", slow_but(range(40), *range(6)))
def test_without_an_optimum_the_ray_is_the_originals(tmp_path, seed):
    problem = degenerate(seed, 15, 15, has_optimum=False)
    expected = distlp.solve(problem, presolve="off")
    if expected.status == "optimal":
        assert_optimal(problem, distlp.solve(problem, presolve="on", tol=1e-7))
    else:
        assert_proved(problem, expected.status, tmp_path, presolve="on")


@pytest.mark.parametrize("shape", slow_but([(120, 200), (200, 120)], (200, 120)), ids=str)
@pytest.mark.parametrize("way", slow_but(["streamed", "graph", "2x2", "1x3", "3x1", "pdlp"], "streamed", "graph"))
def test_every_layout_removes_the_same_lines(presolved, monkeypatch, tmp_path, client_with, shape, way):
    problem, options = degenerate(1, *shape), {"method": "pdlp"} if way == "pdlp" else {"scratch": tmp_path}
    _, expected = presolved(problem, tol=1e-2)
    if way == "streamed":
        force_streaming(monkeypatch, resident_bytes=50_000, panel_bytes=15_000)
    elif way == "graph":
        force_graph_partition(monkeypatch)
        options["client"] = client_with(3)
    elif "x" in way:
        options |= {"client": client_with(4 if way == "2x2" else 3), "grid": way}
    result, sizes = presolved(problem, tol=1e-7, **options)
    assert sizes == expected
    assert_optimal(problem, result, 1e-6)
    assert not open_files_in(tmp_path)


@pytest.mark.parametrize("is_streamed", [False, True])
def test_the_reduced_problem_may_shrink_and_be_factored(presolved, monkeypatch, is_streamed):
    fractions, problem = force_shrinking(monkeypatch, _MOST_TO_START=1.0, _MOST_TO_GO_ON=1.0), padded(1, "max")
    if is_streamed:
        force_streaming(monkeypatch, resident_bytes=90_000, panel_bytes=20_000)
    assert_optimal(problem, presolved(problem, metric="factored", tol=1e-7)[0], 1e-6)
    assert fractions[-1] < 1


def test_the_reduced_problem_reports_the_originals_figures():
    checks = []
    distlp.solve(degenerate(1, 120, 200), presolve="on", tol=1e-3, callback=checks.append)
    reduced, original = next((a, b) for a, b in pairwise(checks) if a.iterations == b.iterations)
    for figure in "objective", "primal_residual", "dual_residual", "gap":
        assert getattr(reduced, figure) == pytest.approx(getattr(original, figure), rel=1e-6, abs=1e-12)


@pytest.mark.parametrize("entry", [1e-12, 1e-15, 1e-17, 1e-32])
@pytest.mark.parametrize("upper", [0, INF])
@pytest.mark.parametrize("first", [(1, 5), (1, 1)], ids=["forcing", "singleton"])
def test_an_entry_within_a_rows_rounding_bounds_nothing(entry, upper, first):
    A, bounds = [[1, entry, 0], [0, 1, 1], [0, 0, 0]], ([first[0], -1, 0], [first[1], upper, INF])
    result = distlp.solve(distlp.Problem([1, -1, 1], A, -INF, [1, 0, 0], *bounds), presolve="on")
    assert (result.status, result.presolved) == ("optimal", True)
    assert (result.objective, result.dual_objective) == pytest.approx((1, 1), abs=1e-3)


@pytest.mark.parametrize("fault", ["no prices", "a sound point"])
def test_a_wrong_postsolve_costs_only_time(monkeypatch, caplog, fault):
    caplog.set_level(logging.INFO, "distlp")
    postsolve = worker.postsolve

    def wrong(shard, ray):
        shard.problem.reducing.undoings.clear()
        postsolve(shard, ray)

    if fault == "no prices":
        monkeypatch.setattr(worker, "postsolve", wrong)
    else:
        monkeypatch.setattr("distlp.methods.termination.criteria.StoppingTest.holds", lambda *_: False)
    assert_optimal(padded(3), distlp.solve(padded(3), presolve="on", tol=1e-6))
    assert ("starting again" if fault == "no prices" else "going on with the original") in caplog.text


@pytest.mark.parametrize(("status", "make"), [("primal_infeasible", infeasible), ("dual_infeasible", unbounded)])
def test_a_ray_is_postsolved(tmp_path, caplog, status, make):
    """The columns' bounds are written as rows, and each of the other rows has a slack."""
    caplog.set_level(logging.INFO, "distlp")
    lp = make(90, 12, 30)
    rows, cols = lp.shape
    A = sp.block_array([[lp.A, -2 * sp.eye_array(rows)], [3 * sp.eye_array(cols), None]])
    sides = (np.append(np.zeros(rows), 3 * each) for each in (lp.col_lower, lp.col_upper))
    bounds = np.append(np.full(cols, -INF), lp.row_lower / 2), np.append(np.full(cols, INF), lp.row_upper / 2)
    problem = distlp.Problem(np.append(lp.c, np.zeros(rows)), A, *sides, *bounds)
    assert assert_proved(problem, status, tmp_path, presolve="on").presolved
    assert "does not pass" not in caplog.text


def test_a_limit_within_the_reduced_problem_gives_a_point_of_the_original():
    problem = padded(4)
    result = distlp.solve(problem, presolve="on", tol=1e-12, iteration_limit=90)
    assert (result.status, result.iterations, result.presolved) == ("iteration_limit", 90, True)
    assert result.objective == pytest.approx(problem.c @ result.x + 7)


@pytest.mark.parametrize("moment", ["begin", "accept"])
def test_a_stop_in_presolve_still_gives_a_point(monkeypatch, moment):
    problem, work, is_stopped = padded(9), getattr(worker, moment), []
    monkeypatch.setattr(worker, moment, lambda *arguments: (is_stopped.append(True), work(*arguments))[1])
    monkeypatch.setattr(
        "distlp.system.budget.Budget.stop_reason", lambda *_: distlp.Status.INTERRUPTED if is_stopped else None
    )
    result = distlp.solve(problem, presolve="on")
    assert (result.status, result.presolved) == ("interrupted", moment == "accept")
    assert result.objective == pytest.approx(problem.c @ result.x + problem.offset)


def test_auto_presolves_a_large_dataset_where_that_removes_enough(tmp_path):
    padded(5, rows=1500, cols=2000).write(tmp_path / "bloated")
    rng = np.random.default_rng(0)
    lean = distlp.Problem(rng.random(700), rng.random((100, 700)), 1.0)
    solved = (distlp.solve(lp, iteration_limit=1) for lp in (tmp_path / "bloated", lean, padded(5)))
    assert [result.presolved for result in solved] == [True, False, False]


@pytest.mark.parametrize("obstacle", ["warm start", "checkpoints", "working set", "no memory"])
def test_what_rules_presolve_out_is_named(monkeypatch, tmp_path, caplog, obstacle):
    problem = padded(6)
    options = {
        "warm start": {"warm_start": distlp.solve(problem, iteration_limit=1)},
        "checkpoints": {"checkpoint": tmp_path},
        "working set": {"working_set": "on"},
    }.get(obstacle, {})
    if obstacle == "no memory":
        monkeypatch.setattr("distlp.runtime.resources.plan_memory", lambda *_: [MemoryPlan(factor_bytes=1000)])
    result = distlp.solve(problem, presolve="on", **options)
    assert (result.status, result.presolved) == ("optimal", False)
    assert [obstacle in record.message for record in caplog.records if record.levelname == "WARNING"] == [True]


def test_a_tile_that_leaves_no_room_for_its_copy_is_streamed(presolved, caplog, tmp_path):
    lp, copies = degenerate(2, 40, 120), 2000
    sides = (np.tile(each, copies) for each in (lp.row_lower, lp.row_upper, lp.col_lower, lp.col_upper))
    distlp.Problem(np.tile(lp.c, copies), sp.block_diag([lp.A] * copies), *sides).write(tmp_path / "lp")
    options = {"memory_limit": RUNTIME_BYTES + 185_000_000, "tol": 1e-4, "threads": 1}
    with caplog.at_level(logging.INFO, "distlp"):
        assert not distlp.solve(tmp_path / "lp", iteration_limit=0, **options).presolved
    assert ("streamed" in caplog.text, "no memory for the presolved" in caplog.text) == (False, True)
    result, _ = presolved(tmp_path / "lp", **options)
    assert "streamed" in caplog.text
    assert result.objective == pytest.approx(copies * (highs_optimum(lp) - lp.offset), rel=1e-4)
