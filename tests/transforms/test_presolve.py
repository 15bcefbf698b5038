"""Presolve and crossover: HiGHS helps, and the verdict stays distlp's own."""

import logging
from itertools import pairwise
from pathlib import Path

import numpy as np
import psutil
import pyarrow.parquet as pq
import pytest
import scipy.sparse as sp

import distlp
from distlp.transforms import crossover, highs, presolve
from tests.problems import highs_optimum, random_problem
from tests.tiers import slow_but

CASES = Path(__file__).parents[1] / "cases"


def padded(seed, sense="min", rows=30, cols=45):
    """Bounds written as rows, and copies of columns that are tied to them by equations."""
    lp, eye = random_problem(seed, rows, cols, sense=sense, density=min(0.3, 30 / cols)), sp.eye_array(cols)
    A = sp.block_array([[lp.A, None], [3 * eye, None], [eye, -2 * eye]])
    lower, upper = (
        np.concatenate([row, 3 * col, np.ones(cols)])
        for row, col in ((lp.row_lower, lp.col_lower), (lp.row_upper, lp.col_upper))
    )
    return distlp.Problem(np.append(lp.c / 2, lp.c), A, lower, upper, None, sense=sense, offset=7)


@pytest.mark.parametrize("sense", ["min", "max"])
@pytest.mark.parametrize("method", ["halpern", "pdlp"])
def test_the_postsolved_answer_holds_on_the_original(invoke, sense, method):
    problem, checks = padded(1, sense), []
    problem.write("lp")
    result = distlp.solve("lp", presolve="on", tol=1e-6, method=method, out="solution", callback=checks.append)
    assert (result.status, result.presolved, (result.rows, result.cols)) == ("optimal", True, problem.shape)
    assert result.objective == pytest.approx(highs_optimum(problem), rel=1e-4)
    invoke("verify", "lp", "solution")
    # The reduced problem's last check and the original's first are of one point.
    reduced, original = next((a, b) for a, b in pairwise(checks) if a.iterations == b.iterations)
    assert reduced.objective == pytest.approx(original.objective, rel=1e-4)
    assert max(original.primal_residual, original.dual_residual, original.gap) < 1e-3


def test_workers_solve_the_reduced_problem(client_with):
    result = distlp.solve(padded(2), presolve="on", tol=1e-6, client=client_with(2))
    assert result.presolved
    assert result.objective == pytest.approx(highs_optimum(padded(2)), rel=1e-4)


def test_a_wrong_postsolve_costs_only_time(monkeypatch):
    postsolve = presolve.Reduction.postsolve
    monkeypatch.setattr(presolve.Reduction, "postsolve", lambda self, x, y: postsolve(self, (x[0] + 1, x[1]), y))
    result = distlp.solve(padded(3), presolve="on", tol=1e-6)
    assert result.objective == pytest.approx(highs_optimum(padded(3)), rel=1e-4)


def test_a_limit_within_the_reduced_problem_gives_a_point_of_the_original():
    problem = padded(4)
    result = distlp.solve(problem, presolve="on", tol=1e-12, iteration_limit=90)
    assert (result.status, result.iterations, result.presolved) == ("iteration_limit", 90, True)
    assert result.objective == pytest.approx(problem.c @ result.x + 7)


READABLE = sorted(set(CASES.glob("*.mps")) - set(CASES.glob("[dq]u*")) - set(CASES.glob("nan*")))


@pytest.mark.parametrize("case", slow_but(READABLE, *READABLE[::4]), ids=lambda path: path.stem)
def test_presolve_and_crossover_change_no_verdict(case):
    plain, helped = (distlp.solve(case, tol=1e-7, presolve=on, crossover=on == "on") for on in ("off", "on"))
    assert (helped.status, helped.vertex) == (plain.status, plain.status == "optimal")
    assert (helped.objective or 0) == pytest.approx(plain.objective or 0, rel=1e-4, abs=1e-5)


def test_auto_presolves_where_much_is_plainly_removable():
    bloated, lean = padded(5, rows=1500, cols=2000), random_problem(5, 300, 700)
    assert [distlp.solve(lp, iteration_limit=1).presolved for lp in (bloated, lean, padded(5))] == [True, False, False]


@pytest.mark.parametrize("asked", [{"presolve": "on"}, {"crossover": True}])
def test_a_problem_too_large_for_highs_is_refused_before_solving(monkeypatch, tmp_path, asked):
    monkeypatch.setattr(highs, "ENTRY_BYTES", 10**9)
    padded(6).write(file := tmp_path / "lp.mps")
    with pytest.raises(distlp.InputError, match=f"{next(iter(asked))} needs the whole problem in one process"):
        distlp.solve(file, callback=pytest.fail, **asked)
    assert distlp.solve(file, tol=1e-6).objective == pytest.approx(highs_optimum(padded(6)), rel=1e-4)


@pytest.mark.parametrize(
    ("sense", "options"), [("min", {}), ("max", {}), ("min", {"working_set": "on"}), ("max", {"workers": 2})]
)
def test_crossover_gives_a_vertex_and_its_basis(invoke, client_with, sense, options):
    problem = random_problem(7, 25, 60, sense=sense)
    problem.write("lp")
    options = {"client": client_with(2)} if "workers" in options else options
    result = distlp.solve("lp", tol=1e-3, crossover=True, out="solution", **options)
    assert result.vertex
    assert result.objective == pytest.approx(highs_optimum(problem), rel=1e-10)
    invoke("verify", "lp", "solution", "--tol", 1e-8)
    status, value = np.append(result.basis.cols, result.basis.rows), np.append(result.x, result.activities)
    columns = np.hstack([problem.A.toarray(), -np.eye(25)])[:, status == "basic"]
    assert columns.shape[1] == np.linalg.matrix_rank(columns) == 25
    for side in ("lower", "upper"):
        bound = np.append(getattr(problem, f"col_{side}"), getattr(problem, f"row_{side}"))
        np.testing.assert_allclose(value[status == side], bound[status == side], atol=1e-9)
    assert pq.read_table("solution/basis/cols.parquet")["status"].to_pylist() == list(result.basis.cols)
    distlp.solve("lp", out="solution", overwrite=True)
    assert not Path("solution/basis").exists()


def test_a_vertex_that_fails_the_test_is_not_returned(monkeypatch, caplog):
    problem = random_problem(8, 10, 20)
    monkeypatch.setattr(crossover, "find_vertex", lambda _, x, y, *rest: (x + 1, y, None))
    with caplog.at_level(logging.WARNING):
        result = distlp.solve(problem, crossover=True)
    assert (result.status, result.vertex, result.basis) == ("optimal", False, None)
    np.testing.assert_array_equal(result.x, distlp.solve(problem).x)
    assert "reached no vertex" in caplog.text


def test_a_stop_ends_crossover_and_leaves_the_first_order_point(caplog):
    before = set(psutil.Process().children())
    result = distlp.solve(distlp.Problem([1.0], col_lower=2), crossover=True, callback=lambda _: True)
    assert (result.status, result.vertex, result.x[0]) == ("optimal", False, 2)
    assert "crossover was stopped" in caplog.text
    assert psutil.wait_procs(set(psutil.Process().children()) - before, 10)[1] == []


@pytest.mark.parametrize("moment", ["during", "after"])
def test_a_stop_in_presolve_still_gives_a_point(monkeypatch, moment):
    problem, reduce = padded(9), presolve.Reduction.of

    def stopped(original, budget):
        reduction = reduce(original, budget) if moment == "after" else None
        budget.interrupt.set()
        return reduction or reduce(original, budget)

    monkeypatch.setattr(presolve.Reduction, "of", stopped)
    result = distlp.solve(problem, presolve="on")
    assert result.status == "interrupted"
    assert result.objective == pytest.approx(problem.c @ result.x + problem.offset)
