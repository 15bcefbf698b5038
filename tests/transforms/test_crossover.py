"""Crossover: HiGHS helps, and the verdict stays distlp's own."""

import logging
from pathlib import Path

import numpy as np
import psutil
import pyarrow.parquet as pq
import pytest

import distlp
from distlp.transforms import crossover, highs
from tests.problems import highs_optimum, random_problem
from tests.tiers import slow_but

CASES = Path(__file__).parents[1] / "cases"


READABLE = sorted(set(CASES.glob("*.mps")) - set(CASES.glob("[dq]u*")) - set(CASES.glob("nan*")))


@pytest.mark.parametrize("case", slow_but(READABLE, *READABLE[::4]), ids=lambda path: path.stem)
def test_presolve_and_crossover_change_no_verdict(case):
    plain, helped = (distlp.solve(case, tol=1e-7, presolve=on, crossover=on == "on") for on in ("off", "on"))
    assert (helped.status, helped.vertex) == (plain.status, plain.status == "optimal")
    assert (helped.objective or 0) == pytest.approx(plain.objective or 0, rel=1e-4, abs=1e-5)


def test_a_problem_too_large_for_highs_is_refused_before_solving(monkeypatch, tmp_path):
    monkeypatch.setattr(highs, "ENTRY_BYTES", 10**9)
    (problem := random_problem(6, 30, 45)).write(file := tmp_path / "lp.mps")
    with pytest.raises(distlp.InputError, match="crossover needs the whole problem in one process"):
        distlp.solve(file, callback=pytest.fail, crossover=True)
    assert distlp.solve(file, tol=1e-6, presolve="on").objective == pytest.approx(highs_optimum(problem), rel=1e-4)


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


def run_out_of_memory(*_):
    raise MemoryError


def test_a_failure_of_crossovers_process_is_logged(monkeypatch, caplog):
    monkeypatch.setattr(crossover, "_send_vertex", run_out_of_memory)
    result = distlp.solve(random_problem(8, 10, 20), crossover=True)
    assert (result.status, result.vertex) == ("optimal", False)
    assert "crossover's process failed (MemoryError())" in caplog.text


def test_a_stop_ends_crossover_and_leaves_the_first_order_point(caplog):
    before = set(psutil.Process().children())
    result = distlp.solve(distlp.Problem([1.0], col_lower=2), crossover=True, callback=lambda _: True)
    assert (result.status, result.vertex, result.x[0]) == ("optimal", False, 2)
    assert "crossover was stopped" in caplog.text
    assert "failed" not in caplog.text
    assert psutil.wait_procs(set(psutil.Process().children()) - before, 10)[1] == []
