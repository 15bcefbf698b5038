import json

import numpy as np
import pytest

import distlp
from tests.methods.test_working_set import wide_problem
from tests.problems import highs_optimum, random_problem
from tests.streaming import force_streaming

PROBLEM = random_problem(100, 30, 50, sense="max", spread=2)


@pytest.fixture(scope="module")
def solved(tmp_path_factory):
    out = tmp_path_factory.mktemp("solved")
    return distlp.solve(PROBLEM, tol=1e-7, out=out), out


@pytest.mark.parametrize("way", ["here", "streamed", "1x2", "2x1"])
@pytest.mark.parametrize("form", ["directory", "result", "arrays"])
def test_an_optimal_start_stops_at_the_first_check(solved, monkeypatch, client_with, form, way):
    first, out = solved
    if way == "streamed":
        force_streaming(monkeypatch, panel_bytes=5000)
    start = {"directory": out, "result": first, "arrays": (first.x.tolist(), first.y)}[form]
    again = distlp.solve(
        PROBLEM, tol=1e-7, warm_start=start, **({"client": client_with(2), "grid": way} if way[0] in "12" else {})
    )
    assert (again.status, again.iterations) == ("optimal", 0)
    np.testing.assert_array_equal(again.x, first.x)
    np.testing.assert_array_equal(again.y, first.y)
    assert (again.primal_weight == first.primal_weight) == (form != "arrays")


@pytest.mark.parametrize("workers", [None, 2])
def test_a_working_set_starts_warm_too(monkeypatch, client_with, workers):
    monkeypatch.setattr("distlp.methods.working_set.sizing.FEWEST_COLUMNS", 50)
    problem = wide_problem(6, "max")
    first = distlp.solve(problem, tol=1e-6)
    again = distlp.solve(problem, tol=1e-6, warm_start=first, client=workers and client_with(workers))
    assert (again.status, again.iterations, again.pricing_passes) == ("optimal", 0, 1)
    assert again.objective == pytest.approx(first.objective, rel=1e-12)
    assert distlp.solve(problem, tol=1e-8, warm_start=first).objective == pytest.approx(
        highs_optimum(problem), rel=1e-6
    )


def test_a_start_outside_the_bounds_is_moved_inside_and_one_vector_is_enough():
    far = np.full(50, 1e3)
    np.testing.assert_array_equal(
        distlp.solve(PROBLEM, warm_start=far, iteration_limit=0).x, np.minimum(far, PROBLEM.col_upper)
    )
    result = distlp.solve(PROBLEM, warm_start=(None, np.ones(30)), tol=1e-7)
    assert result.objective == pytest.approx(highs_optimum(PROBLEM), rel=1e-5)


def test_a_solution_can_be_refined_in_place(invoke, tmp_path):
    PROBLEM.write(tmp_path / "lp")
    invoke("solve", "lp", "--out", "sol", "--tol", 1e-6)
    warm = invoke("solve", "lp", "--warm-start", "sol", "--out", "sol", "--overwrite", "--tol", 1e-8, "--json")
    assert 0 < json.loads(warm.stdout)["iterations"] < distlp.solve(PROBLEM, tol=1e-8).iterations
    invoke("verify", "lp", "sol")


def test_a_start_that_does_not_suit_is_refused(solved):
    ray = distlp.solve(distlp.Problem([-1.0]))
    for problem, start, message in [
        (random_problem(1, 30, 49), solved[1], "has 50 records but the problem has 49 cols"),
        (PROBLEM, np.ones(3), r"warm_start's x has shape \(3,\) and the problem has 50 columns"),
        (PROBLEM, (None, [np.nan] * 30), r"warm_start's y\[0\] is NaN"),
        (distlp.Problem([1.0]), ray, "holds a ray"),
        (PROBLEM, solved[1] / "absent", "no result.json"),
    ]:
        with pytest.raises(distlp.InputError, match=message):
            distlp.solve(problem, warm_start=start)


def test_a_start_too_dense_for_a_working_set_goes_to_all_columns(monkeypatch):
    monkeypatch.setattr(
        "distlp.solving.distribution.DistributedProblem.fits", lambda self, columns, per_row: columns < 40
    )
    problem = distlp.Problem(np.arange(1.0, 101), np.ones((1, 100)), 1)
    result = distlp.solve(problem, working_set="on", warm_start=0.01, tol=1e-8)
    assert (result.pricing_passes, result.objective) == (0, pytest.approx(1))
