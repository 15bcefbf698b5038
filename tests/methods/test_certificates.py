"""Verdicts: the tricky cases, degenerate shapes, and rays that `verify` and plain NumPy both accept."""

import csv
import logging
import re
from pathlib import Path

import highspy
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import distlp
from distlp.problem import source_of
from distlp.storage.stores.location import Location
from distlp.verification.verdict import verify
from tests.problems import highs_solve, random_problem
from tests.streaming import force_streaming
from tests.tiers import slow, slow_but
from tests.verification.test_verify import rewrite

CASES = Path(__file__).parents[1] / "cases"
EXPECTED = list(csv.DictReader((CASES / "expected.csv").read_text().splitlines()))


def assert_proved(problem, status, out, **options):
    result = distlp.solve(problem, out=out, iteration_limit=50_000, **options)
    assert (result.status, result.objective) == (status, None)
    assert verify(source_of(problem), Location.of(out)).faults == []
    assert_is_a_ray(problem if isinstance(problem, distlp.Problem) else distlp.read(problem), result)
    return result


def assert_is_a_ray(lp, result):
    def least(direction, lower, upper):
        """Of direction @ v over the bounds, but for rounding noise in the direction."""
        direction = np.where(np.abs(direction) > 1e-7 * np.abs(lp.A.data).max(initial=0), direction, 0)
        return direction[direction > 0] @ lower[direction > 0] + direction[direction < 0] @ upper[direction < 0]

    if result.status == "primal_infeasible":
        y = result.y
        assert np.abs(y).max() == pytest.approx(1)
        rows = y[y > 0] @ lp.row_lower[y > 0] + y[y < 0] @ lp.row_upper[y < 0]
        assert rows + least(-lp.A.T @ y, lp.col_lower, lp.col_upper) > 0
    else:
        assert (lp.c @ result.x > 0) == (lp.sense == "max")
        for change, lower, upper in (
            (result.x, lp.col_lower, lp.col_upper),
            (lp.A @ result.x, lp.row_lower, lp.row_upper),
        ):
            assert not (change[np.isfinite(upper)] > 1e-6).any()
            assert not (change[np.isfinite(lower)] < -1e-6).any()


@pytest.mark.parametrize("case", EXPECTED, ids=lambda case: case["name"])
@pytest.mark.parametrize("workers", slow_but([None, 2], None))
def test_each_tricky_case_gives_its_expected_result(tmp_path, client_with, workers, case):
    path, options = (
        next(CASES.glob(f"{case['name']}.*")),
        {"client": workers and client_with(workers), "iteration_limit": 500_000},
    )
    if case["status"] == "error":
        with pytest.raises(distlp.InputError, match=rf"{path.name}:\d+: "):
            distlp.solve(path, **options)
        return
    result = distlp.solve(path, out=tmp_path, **options)
    assert result.status == case["status"]
    assert result.objective == (
        pytest.approx(float(case["objective"]), rel=1e-3, abs=1e-3) if case["objective"] else None
    )
    assert np.isfinite([*result.x, *result.y, *result.reduced_costs, *result.activities]).all()
    assert verify(source_of(path), Location.of(tmp_path)).faults == []


@pytest.mark.parametrize(("rule", "objective"), [("sum", 2), ("first", 6)])
def test_a_repeated_entry_follows_the_rule_asked_for(rule, objective):
    assert distlp.solve(CASES / "duplicate_entry.mps", duplicates=rule, tol=1e-8).objective == pytest.approx(objective)


@pytest.mark.parametrize("workers", [None, 2])
@pytest.mark.parametrize(
    ("case", "words"),
    [
        ("crossed_bounds", "column a has its lower bound 6.0 above its upper bound 2.0"),
        ("empty_row_infeasible", "meets row z$"),
        ("infeasible_hidden_by_big_rhs", "meets rows r[12], r[12]$"),
        ("no_rows_unbounded", "along column b,"),
    ],
)
def test_the_message_names_the_culprit(client_with, workers, case, words):
    message = distlp.solve(CASES / f"{case}.mps", client=workers and client_with(workers)).message
    assert re.search(words, message)


def infeasible(seed, rows, cols, sense="min"):
    """A last row asks that a sum of rows exceed what their upper bounds allow."""
    lp = random_problem(seed, rows, cols, sense=sense)
    weights = np.isfinite(lp.row_upper) * (np.arange(rows) % 3 == 0) * 1.5
    A, limit = np.vstack([lp.A.toarray(), weights @ lp.A]), weights[weights > 0] @ lp.row_upper[weights > 0]
    return distlp.Problem(
        lp.c, A, [*lp.row_lower, limit + 1], [*lp.row_upper, np.inf], lp.col_lower, lp.col_upper, sense=sense
    )


def unbounded(seed, rows, cols, sense="min"):
    """A last column undoes some others, at less than their cost."""
    lp = random_problem(seed, rows, cols, sense=sense)
    weights = np.isinf(lp.col_upper) * (np.cumsum(np.isinf(lp.col_upper)) < 4) * 1.5
    A, cost = np.column_stack([lp.A.toarray(), -lp.A @ weights]), -lp.c @ weights + (1 if sense == "max" else -1)
    return distlp.Problem(
        [*lp.c, cost], A, lp.row_lower, lp.row_upper, [*lp.col_lower, 0], [*lp.col_upper, np.inf], sense=sense
    )


KINDS = {"primal_infeasible": infeasible, "dual_infeasible": unbounded}


@pytest.mark.parametrize("status", KINDS)
@pytest.mark.parametrize("way", ["plain", "max", "tall", "streamed", "1x2", slow("2x1"), "polished"])
def test_a_ray_is_found_and_written(tmp_path, monkeypatch, client_with, status, way):
    options = {"grid": way, "client": client_with(2)} if "x" in way[:2] else {"polish": way == "polished"}
    if way == "streamed":
        force_streaming(monkeypatch, panel_bytes=5000)
    problem = KINDS[status](90, *((30, 20) if way == "tall" else (12, 30)), "max" if way == "max" else "min")
    assert_proved(problem, status, tmp_path, **options)


@pytest.mark.parametrize("workers", [None, 2])
@pytest.mark.parametrize("status", KINDS)
def test_a_working_sets_ray_is_tested_on_all_columns(tmp_path, monkeypatch, caplog, client_with, status, workers):
    monkeypatch.setattr("distlp.methods.working_set.sizing.FEWEST_COLUMNS", 50)
    caplog.set_level(logging.DEBUG, "distlp")
    rng = np.random.default_rng(0)
    A, c = rng.random((4, 2000)), 1 + rng.random(2000)
    if status == "primal_infeasible":
        problem = distlp.Problem(c, np.vstack([A, A[0] + A[1]]), [1, 1, 1, 1, None], [None] * 4 + [1.5])
    else:
        problem = distlp.Problem(np.append(c[1:], -1), A, 1)
    assert_proved(problem, status, tmp_path, client=workers and client_with(workers))
    assert "of them new" in caplog.text
    assert "all columns" not in caplog.text


def test_a_problem_that_is_infeasible_both_ways_is_called_primal_infeasible(tmp_path):
    lp = infeasible(90, 12, 30)
    A = np.column_stack([lp.A.toarray(), np.eye(13)[0], -np.eye(13)[0]])  # two columns that cancel, at a profit
    bounds = lp.row_lower, lp.row_upper, [*lp.col_lower, 0, 0], [*lp.col_upper, np.inf, np.inf]
    A[-1, -2:] = 1.5 * np.isfinite(lp.row_upper[0]) * A[0, -2:]
    assert_proved(distlp.Problem([*lp.c, -100, -100], A, *bounds), "primal_infeasible", tmp_path)


def test_a_restricted_lp_that_is_infeasible_by_itself_gets_the_columns_it_lacks(monkeypatch):
    monkeypatch.setattr("distlp.methods.working_set.sizing.FEWEST_COLUMNS", 0)
    A, c = np.ones((2, 5000)), np.ones(5000)
    A[1, -1], c[-1] = 3, 50  # only the dearest column tells the rows apart
    result = distlp.solve(distlp.Problem(c, A, [1, 2], [1, 2]), tol=1e-8, iteration_limit=50_000)
    assert (result.status, result.objective) == ("optimal", pytest.approx(25.5))
    assert result.pricing_passes > 0


@pytest.mark.parametrize(
    "problem",
    [
        distlp.Problem([0, 0], [[1e-10, 1], [0, 1]], [1, None], [None, 0]),  # x = (1e10, 0)
        distlp.Problem([-1, 0], [[1e-9, -1], [0, 1]], None, [0, 1]),  # x = (1e9, 1)
        distlp.Problem(np.eye(12)[-1], np.eye(12) - 10 * np.eye(12, k=-1), np.eye(12)[0]),  # x = 1, 10, ... 1e11
        distlp.Problem([1, 1], [[1, -1], [-1, 1 + 1e-5]], [1, 0]),  # x near (1e5, 1e5)
    ],
)
def test_a_distant_optimum_is_not_taken_for_none(problem):
    assert distlp.solve(problem, tol=1e-8, iteration_limit=20_000).status in ("optimal", "iteration_limit")


@pytest.mark.parametrize(("status", "folder"), [("primal_infeasible", "dual"), ("dual_infeasible", "primal")])
@pytest.mark.parametrize("change", [np.negative, np.zeros_like, lambda ray: ray * (1 + 1e-3 * np.arange(ray.size))])
def test_verify_refuses_a_spoiled_ray(tmp_path, status, folder, change):
    equalities = distlp.Problem([0, 0], [[1, 2], [2, 4]], [1, 3], [1, 3], None)
    problem = equalities if status == "primal_infeasible" else distlp.Problem([-1, 0], [[1, -2]], 1, 1)
    assert_proved(problem, status, tmp_path)
    rewrite(tmp_path / folder, "value", change)
    assert not verify(source_of(problem), Location.of(tmp_path)).holds


@pytest.mark.parametrize("workers", slow_but([None, 2], None))
@pytest.mark.parametrize(
    ("problem", "status", "objective"),
    [
        (distlp.Problem([], offset=4), "optimal", 4),
        (distlp.Problem([], np.zeros((2, 0)), -1, 1), "optimal", 0),
        (distlp.Problem([], np.zeros((2, 0)), [0, 1]), "primal_infeasible", None),
        (distlp.Problem([2, -3], col_lower=1, col_upper=5), "optimal", -13),
        (distlp.Problem([2, -3], np.zeros((3, 2)), None, 1, 1, 5, sense="max"), "optimal", 7),
        (distlp.Problem([1, 1], [[1, 1], [5, -7]], [2, None], None), "optimal", 2),
        (distlp.Problem([1, 1], [[1, 1]], 3, 3, [1, 2], [1, 2]), "optimal", 3),
        (distlp.Problem([1, 1], [[1, 1]], 4, 4, [1, 2], [1, 2]), "primal_infeasible", None),
        (distlp.Problem([0, 0], [[1, 1]], 3, 3), "optimal", 0),
        (distlp.Problem([1], [[1]], 2, 1), "primal_infeasible", None),
    ],
    ids=[
        "nothing",
        "no cols",
        "no cols, impossible",
        "no rows",
        "no entries",
        "free row",
        "all fixed",
        "all fixed, impossible",
        "no cost",
        "crossed row",
    ],
)
def test_degenerate_shapes(tmp_path, client_with, workers, problem, status, objective):
    for switch in ("off", "on"):
        options = {"client": workers and client_with(workers), "working_set": switch, "iteration_limit": 10_000}
        result = distlp.solve(problem, tol=1e-8, out=tmp_path, overwrite=True, **options)
        assert (result.status, result.objective) == (status, objective and pytest.approx(objective))
        assert (result.x.size, result.y.size) == problem.shape[::-1]
        assert verify(source_of(problem), Location.of(tmp_path)).faults == []


@st.composite
def small_problems(draw):
    """Small integers, so that no verdict is a close call, under scales that span six powers of ten."""
    rng = np.random.default_rng(draw(st.integers(0, 10**6)))
    rows, cols = rng.integers(1, 6, 2)

    def bounds(count):
        lower = rng.integers(-6, 4, count).astype(float)
        upper = lower + rng.integers(0, 9, count)
        return np.where(rng.random(count) < 0.35, -np.inf, lower), np.where(rng.random(count) < 0.35, np.inf, upper)

    A, c = rng.integers(-4, 5, (rows, cols)) * (rng.random((rows, cols)) < 0.7), rng.integers(-9, 10, cols)
    (row_lower, row_upper), (col_lower, col_upper), sense = bounds(rows), bounds(cols), rng.choice(["min", "max"])
    r, s = (2.0 ** rng.integers(-10, 11, count) if draw(st.booleans()) else np.ones(count) for count in (rows, cols))
    plain = distlp.Problem(c, A, row_lower, row_upper, col_lower, col_upper, sense=sense)
    scaled = distlp.Problem(
        c * s, r[:, None] * A * s, r * row_lower, r * row_upper, col_lower / s, col_upper / s, sense=sense
    )
    return plain, scaled, r


@settings(max_examples=200)
@given(small_problems())
def test_random_small_problems_agree_with_highs(problems):
    plain, scaled, row_scale = problems
    result, highs = distlp.solve(scaled, tol=1e-10, iteration_limit=100_000), highs_solve(plain)
    if highs.getModelStatus() == highspy.HighsModelStatus.kOptimal:
        assert (result.status, result.objective) == ("optimal", pytest.approx(highs.getObjectiveValue(), abs=1e-5))
        solution = highs.getSolution()
        values = np.concatenate([solution.col_value, solution.row_value])
        lower, upper = np.append(plain.col_lower, plain.row_lower), np.append(plain.col_upper, plain.row_upper)
        inside = np.hstack([plain.A.toarray(), np.eye(plain.shape[0])])[
            :, (values > lower + 1e-6) & (values < upper - 1e-6)
        ]
        if inside.size and np.linalg.matrix_rank(inside) == plain.shape[0]:  # so y is unique
            np.testing.assert_allclose(result.y * row_scale, solution.row_dual, atol=1e-4)
        return
    bounds = plain.row_lower, plain.row_upper, plain.col_lower, plain.col_upper
    feasible = highs_solve(distlp.Problem(0, plain.A, *bounds)).getModelStatus() == highspy.HighsModelStatus.kOptimal
    cone = [np.where(np.isfinite(bound), 0, bound) for bound in bounds]
    has_ray = (
        highs_solve(distlp.Problem(plain.c, plain.A, *cone, sense=plain.sense)).getModelStatus()
        != highspy.HighsModelStatus.kOptimal
    )
    assert result.status in ["primal_infeasible"] * (not feasible) + ["dual_infeasible"] * has_ray


def test_a_restricted_ray_that_never_holds_does_not_trap_the_working_set(caplog):
    caplog.set_level(logging.INFO, "distlp")
    problem = distlp.Problem([1, 0], [[1, -1]], None, -1, 1e13, [np.inf, 1e13])  # infeasible only by rounding's size
    result = distlp.solve(problem, working_set="on", tol=1e-15, guard=False, iteration_limit=30_000)
    assert "going on with all columns" in caplog.text
    assert (result.status, result.iterations, result.x.tolist()) == ("iteration_limit", 30_000, [1e13, 1e13])
