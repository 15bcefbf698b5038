"""The real modelling packages, each with HiGHS behind it as the oracle."""

import re
import subprocess
import sys

import cvxpy as cp
import linopy
import numpy as np
import pandas as pd
import pulp
import pyomo.environ as pyo
import pytest
import xarray as xr

import distlp
from distlp.interfaces import linopy as from_linopy
from distlp.interfaces.cvxpy import DISTLP

RNG = np.random.default_rng(0)
A, COST = RNG.random((4, 6)), RNG.random(6)


def cvxpy_model(sense):
    x, z, level = cp.Variable(6, bounds=[-1, 2]), cp.Variable((2, 2), nonneg=True), cp.Parameter(value=1.0)
    cost = COST @ x + 0.1 * cp.norm1(x - 0.3) + cp.sum(cp.multiply(z, np.array([[1, 2], [3, 4]]))) + 5
    rows = [A[:3] @ x >= level, A[3] @ x == 2, z + x[0] >= np.array([[3, 4], [5, 6]])]
    return cp.Problem(cp.Minimize(cost) if sense == "min" else cp.Maximize(-cost), rows)


@pytest.mark.parametrize("sense", ["min", "max"])
def test_cvxpy_gets_values_and_duals(sense):
    ours, theirs = cvxpy_model(sense), cvxpy_model(sense)
    assert ours.solve(solver=DISTLP(), tol=1e-9) == pytest.approx(theirs.solve(solver="HIGHS"))
    assert (ours.status, ours.solution.opt_val) == ("optimal", pytest.approx(theirs.value))
    for found, expected in zip(ours.variables(), theirs.variables(), strict=True):
        np.testing.assert_allclose(found.value, expected.value, atol=1e-6)
    for found, expected in zip(ours.constraints, theirs.constraints, strict=True):
        np.testing.assert_allclose(found.dual_value, expected.dual_value, atol=1e-6)
    assert ours.solver_stats.num_iters == ours.solver_stats.extra_stats.iterations > 0


@pytest.mark.parametrize("sense", ["min", "max"])
def test_cvxpy_with_a_quadratic_objective(sense):
    def built():
        x = cp.Variable(6, bounds=[-1, 2])
        cost = cp.sum_squares(A @ x - 1) + cp.quad_form(x, np.eye(6) + 0.5) + cp.sum(cp.huber(x - 1)) + COST @ x
        return cp.Problem(cp.Minimize(cost) if sense == "min" else cp.Maximize(-cost), [cp.sum(x) == 3, x[0] >= 1])

    ours, theirs = built(), built()
    assert ours.solve(solver=DISTLP(), tol=1e-9) == pytest.approx(theirs.solve(solver="CLARABEL"))
    assert ours.solution.opt_val == pytest.approx(theirs.value)
    np.testing.assert_allclose(ours.variables()[0].value, theirs.variables()[0].value, atol=1e-5)
    for found, expected in zip(ours.constraints, theirs.constraints, strict=True):
        np.testing.assert_allclose(found.dual_value, expected.dual_value, atol=1e-5)


def test_cvxpys_constant_is_in_the_log_and_in_the_result(capsys):
    x, constant = cp.Variable(), cp.Parameter()
    model = cp.Problem(cp.Minimize(2 * x + constant), [x >= 1])
    for constant.value in (700.0, -5.0):
        assert model.solve(solver=DISTLP(tol=1e-9), verbose=True) == pytest.approx(2 + constant.value)
        assert model.solver_stats.extra_stats.objective == pytest.approx(model.solution.opt_val) == model.value
        logged = [float(line.split()[1]) for line in capsys.readouterr().err.splitlines() if re.match(r" +\d+ ", line)]
        assert abs(logged[0] - constant.value) < 2.1


def test_cvxpy_solves_again_from_the_last_point(capsys):
    model, solver = cvxpy_model("min"), DISTLP(tol=1e-8)
    first = model.solve(solver=DISTLP(tol=1e-8))
    assert solver != DISTLP(tol=1e-7)
    model.solve(solver=solver, warm_start=True, verbose=True)
    assert (model.solver_stats.num_iters, "steps/s" in capsys.readouterr().err) == (0, True)
    model.parameters()[0].value = 2.0
    assert first < model.solve(solver=solver) == pytest.approx(model.solve(solver="HIGHS"))


def test_cvxpy_gets_every_other_verdict():
    x = cp.Variable(2)
    rows = [x >= 1, cp.sum(x) <= 1]
    for objective, constraints, status, value in [
        (cp.Minimize(x[0]), rows, "infeasible", np.inf),
        (cp.Maximize(x[0]), rows[:1], "unbounded", np.inf),
        (cp.Minimize(x[0]), [], "unbounded", -np.inf),
        (cp.Minimize(cp.Variable()), rows, "infeasible", np.inf),  # which has an improving ray too
    ]:
        model = cp.Problem(objective, constraints)
        assert (model.solve(solver=DISTLP()), model.status, x.value) == (value, status, None)
        if status == "infeasible":
            assert rows[0].dual_value == pytest.approx([rows[1].dual_value] * 2, rel=1e-4)
            assert rows[1].dual_value > 0
    with pytest.warns(UserWarning, match="inaccurate"):
        (model := cvxpy_model("min")).solve(solver=DISTLP(), iteration_limit=1)
    assert model.status == "user_limit"


def test_cvxpy_refuses_integers_and_unknown_options():
    x, whole = cp.Variable(2), cp.Variable(integer=True)
    with pytest.raises(cp.SolverError):
        cp.Problem(cp.Minimize(cp.abs(whole)), [x >= 1]).solve(solver=DISTLP())
    with pytest.raises(distlp.InputError, match="eps is not an option"):
        cvxpy_model("min").solve(solver=DISTLP(), eps=1e-3)


def linopy_model(sense):
    """Masks and a removed constraint leave gaps in the labels."""
    model, hour, plant = linopy.Model(), pd.RangeIndex(4, name="hour"), pd.Index([*"abc"], name="plant")
    exists = xr.DataArray(np.arange(12).reshape(4, 3) != 4, [hour, plant])
    size = model.add_variables(0, 9, [plant], name="size")
    power = model.add_variables(0, coords=[hour, plant], name="power", mask=exists)
    model.add_constraints(size <= 0, name="dropped")
    model.add_constraints(power - xr.DataArray(A[:, :3], [hour, plant]) * size <= 0, name="limit", mask=exists)
    model.add_constraints(power.sum("plant") == xr.DataArray([2, 3, 4, 5], [hour]), name="demand")
    model.add_constraints(size.sum() >= 15, name="reserve")
    model.remove_constraints("dropped")
    cost = (xr.DataArray(COST[:3], [plant]) * size).sum() + (xr.DataArray(COST[3:], [plant]) * power).sum()
    model.add_objective(cost if sense == "min" else -cost, sense=sense)
    return model


@pytest.mark.parametrize("sense", ["min", "max"])
def test_linopy_gets_values_and_duals(sense):
    ours, theirs = linopy_model(sense), linopy_model(sense)
    from_linopy.solve(ours, tol=1e-9)
    assert (ours.status, ours.termination_condition) == theirs.solve("highs", io_api="direct") == ("ok", "optimal")
    assert ours.objective.value == pytest.approx(theirs.objective.value)
    xr.testing.assert_allclose(ours.solution, theirs.solution, atol=1e-6)
    xr.testing.assert_allclose(ours.dual, theirs.dual, atol=1e-6)


def test_linopy_gets_every_other_verdict(caplog):
    model = linopy.Model()
    x = model.add_variables(0, 1.5, name="x", integer=True)
    model.add_objective(-x)
    assert (from_linopy.solve(model).objective, "integrality is dropped" in caplog.text) == (-1.5, True)
    model.add_objective(-x + model.add_variables(name="free"), overwrite=True)
    from_linopy.solve(model)
    assert (model.status, model.termination_condition) == ("warning", "unbounded")
    model.add_objective(-x, overwrite=True)
    model.add_constraints(x >= 2)
    from_linopy.solve(model)
    assert model.termination_condition == "infeasible"
    assert np.isnan(x.data.get("solution", np.nan))
    from_linopy.solve(limited := linopy_model("min"), iteration_limit=1)
    assert limited.termination_condition == "iteration_limit"
    model.add_variables(1, 2, name="batch", semi_continuous=True)
    with pytest.raises(distlp.InputError, match="semi-continuous variables"):
        from_linopy.solve(model)


@pytest.mark.parametrize("sense", ["min", "max"])
def test_linopy_with_a_quadratic_objective(tmp_path, sense):
    def built():
        model = linopy.Model()
        x, y = model.add_variables(0, coords=[pd.RangeIndex(3, name="i")], name="x"), model.add_variables(name="y")
        model.add_constraints(x.sum() + y >= 4, name="need")
        cost = (x * x).sum() + 2 * y * y + (x * y).sum() + (x * COST[:3]).sum()
        model.add_objective(cost if sense == "min" else -1 * cost, sense=sense)
        return model

    ours, theirs = built(), built()
    from_linopy.solve(ours, tol=1e-9)
    theirs.solve("highs", io_api="direct")
    xr.testing.assert_allclose(ours.solution, theirs.solution, atol=1e-5)
    xr.testing.assert_allclose(ours.dual, theirs.dual, atol=1e-5)
    ours.to_file(tmp_path / "model.lp")
    expected = pytest.approx(theirs.objective.value)
    assert (ours.objective.value, distlp.solve(tmp_path / "model.lp", tol=1e-9).objective) == (expected, expected)


@pytest.mark.parametrize("has_long_names", [False, True])
def test_the_lp_files_of_linopy(tmp_path, has_long_names):
    model = linopy_model("max")
    model.to_file(tmp_path / "model.lp", explicit_coordinate_names=has_long_names)
    model.solve(solver_name="highs")
    assert distlp.solve(tmp_path / "model.lp", tol=1e-9).objective == pytest.approx(model.objective.value)


# With y = x - 1 and z = 1.5, the gain 3x + 2y - z + w is greatest at x = 3 and w = -2.
OPTIMUM, POINT = 9.5, {"x": 3, "y": 2, "z": 1.5, "w": -2}


@pytest.mark.parametrize("suffix", ["mps", "lp"])
@pytest.mark.parametrize("sign", [1, -1])
def test_the_files_of_pyomo(tmp_path, suffix, sign):
    m = pyo.ConcreteModel()
    m.x, m.y, m.z, m.w = pyo.Var(bounds=(0, 10)), pyo.Var(), pyo.Var(), pyo.Var(bounds=(None, -2))
    m.z.fix(1.5)
    m.gain = pyo.Objective(expr=sign * (3 * m.x + 2 * m.y - m.z + m.w + 7), sense=-sign)
    m.band, m.link = pyo.Constraint(expr=(1, m.x + m.y, 5)), pyo.Constraint(expr=m.x - m.y + m.z == 2.5)
    m.write(str(file := tmp_path / f"model.{suffix}"), io_options={"symbolic_solver_labels": True})
    result = distlp.solve(problem := distlp.read(file), tol=1e-9)
    assert result.objective == pytest.approx(sign * (OPTIMUM + 7))
    values = dict(zip(problem.col_names, result.x, strict=True))
    assert [values[name] for name in "xyw"] == pytest.approx([POINT[name] for name in "xyw"])


@pytest.mark.parametrize("suffix", ["mps", "lp"])
@pytest.mark.parametrize("sign", [1, -1])
def test_the_files_of_pulp(tmp_path, suffix, sign):
    m = pulp.LpProblem("plan", pulp.LpMaximize if sign > 0 else pulp.LpMinimize)
    bounds = {"x": (0, 10), "y": (None, None), "z": (1.5, 1.5), "w": (None, -2)}
    x, y, z, w = (m.add_variable(name, *bound) for name, bound in bounds.items())
    m += sign * (3 * x + 2 * y - z + w)
    m += x + y <= 5, "a_rather_long_name"
    m += x - y + z == 2.5
    getattr(m, f"write{suffix.upper()}")(file := tmp_path / f"model.{suffix}")
    result = distlp.solve(problem := distlp.read(file), tol=1e-9)
    assert result.objective == pytest.approx(sign * OPTIMUM)
    assert dict(zip(problem.col_names, result.x, strict=True)) == pytest.approx(POINT)


def test_the_optional_packages_stay_optional():
    script = """
import sys, importlib
import distlp.cli.main
print(sorted({"scipy", "numba", "pyarrow", "dask", "pandas", "highspy", "jinja2", "rich"} & sys.modules.keys()))
sys.modules.update(dict.fromkeys(["cvxpy", "linopy", "pandas", "pulp", "pyomo"]))
for name in ("cvxpy", "linopy", "dataframes", "pulp", "pyomo", "pypsa"):
    try:
        importlib.import_module("distlp.interfaces." + name)
    except ImportError as error:
        print(f"`{name}` extra" in str(error))
sys.modules.update(dict.fromkeys(["s3fs", "aiohttp"]))
for name in ("s3", "http"):
    try:
        distlp.read(name + "://127.0.0.1:1/lp.mps")
    except distlp.InputError as error:
        print(f"`{name}` extra" in str(error))
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True).split() == ["[]", *["True"] * 8]
