"""PuLP, Pyomo and PyPSA with distlp as their solver, against HiGHS behind the same packages."""

import numpy as np
import pandas as pd
import pulp
import pyomo.environ as pyo
import pypsa
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.contrib.solver.common.util import NoOptimalSolutionError, NoSolutionError

import distlp
import distlp.interfaces.pyomo
from distlp.interfaces.pulp import DISTLP
from distlp.interfaces.pypsa import optimize

RNG = np.random.default_rng(0)
A, COST = RNG.random((3, 6)).tolist(), RNG.random(6).tolist()


def dot(values, variables):
    return sum(value * variable for value, variable in zip(values, variables, strict=True))


def pulp_model(sign=1):
    model = pulp.LpProblem("mix", pulp.LpMinimize if sign > 0 else pulp.LpMaximize)
    x = [model.add_variable(f"x{k}", None if k == 4 else -1, 2) for k in range(6)]
    model += sign * (dot(COST, x) + 5)
    model += dot(A[0], x) + 1 >= 2, "need"
    model += dot(A[1], x) == 2
    model += dot(A[2], x) <= 1.5, "room"
    model += x[4] - x[0] >= -3
    return model


@pytest.mark.parametrize("sign", [1, -1])
def test_pulp_gets_values_duals_and_slacks(sign):
    """PuLP's own interface to HiGHS gives the duals of a maximisation negated, so the oracle always minimises."""
    ours, theirs = pulp_model(sign), pulp_model()
    assert ours.solve(DISTLP(msg=False, tol=1e-9)) == theirs.solve(pulp.HiGHS(msg=False)) == pulp.LpStatusOptimal
    assert ours.objective.value() == pytest.approx(sign * theirs.objective.value())
    assert ours.solverModel.objective == pytest.approx(ours.objective.value())
    for found, expected in zip(ours.variables(), theirs.variables(), strict=True):
        assert (found.value(), found.dj) == pytest.approx((expected.value(), sign * expected.dj), abs=1e-6)
    for found, expected in zip(ours.constraints(), theirs.constraints(), strict=True):
        assert (found.pi, found.slack) == pytest.approx((sign * expected.pi, -expected.value()), abs=1e-6)
    assert list(ours.solverModel.by_name("y")) == ["need", "_C1", "room", "_C2"]


def test_pulp_gets_every_other_verdict():
    model, solver = pulp_model(), DISTLP(msg=False)
    assert model.solve(solver, iteration_limit=2) == pulp.LpStatusNotSolved
    assert None not in [each.value() for each in model.variables()]
    model.objective += model.add_variable("free")
    assert (model.solve(solver), model.sol_status) == (pulp.LpStatusUnbounded, pulp.LpSolutionUnbounded)
    model += pulp.lpSum(model.variables()[1:]) >= 100
    assert (model.solve(solver), model.sol_status) == (pulp.LpStatusInfeasible, pulp.LpSolutionInfeasible)
    assert {each.value() for each in model.variables()} == {None}


def test_pulps_own_options(caplog, capsys):
    model = pulp_model()
    model.solve(DISTLP(tol=1e-8, gapRel=1e-7, timeLimit=60).copy())
    assert (model.solverModel.gap_tol, "objective" in capsys.readouterr().err) == (1e-7, True)
    model.solve(DISTLP(msg=False, warmStart=True))
    assert (model.status, model.solverModel.iterations) == (pulp.LpStatusOptimal, 0)
    assert model.solve(DISTLP(msg=False, timeLimit=0)) == pulp.LpStatusNotSolved
    model += model.add_variable("whole", cat="Binary") >= 0.5
    for mip, warnings in (False, 0), (True, 1):
        model.solve(DISTLP(mip=mip, msg=False))
        assert caplog.text.count("integrality is dropped from 1 variables") == warnings
    with pytest.raises(distlp.InputError, match="cuts is not an option"):
        model.solve(DISTLP(cuts=True))
    model.sos1["one"] = {}
    with pytest.raises(distlp.InputError, match="special ordered sets"):
        model.solve(DISTLP())


def test_pulp_needs_no_objective_and_no_constraint():
    model = pulp.LpProblem("bare")
    model += (x := model.add_variable("x")) == 3
    assert (model.solve(DISTLP(msg=False)), x.value()) == (pulp.LpStatusOptimal, pytest.approx(3, rel=1e-3))
    model = pulp.LpProblem("bare")
    model += (x := model.add_variable("x", 2))
    assert (model.solve(DISTLP(msg=False)), x.value()) == (pulp.LpStatusOptimal, 2)


def test_pulps_habits_in_options():
    model = pulp_model()
    model.solve(DISTLP(msg=False, options={"tol": 1e-7}, gapRel=0, keepFiles=False))
    assert (model.solverModel.tol, model.solverModel.gap_tol) == (1e-7, 1e-7)
    for options in {"options": ["tol=1e-7"]}, {"keepFiles": True}:
        with pytest.raises(distlp.InputError, match=next(iter(options))):
            DISTLP(**options)


@pytest.mark.parametrize(("total", "holds"), [(0.3, True), (0.301, False)])
def test_rounding_in_a_constant_constraint_proves_nothing(total, holds):
    model, m = pulp_model(), pyomo_model()
    model += pulp.lpSum([0.1, 0.2]) == total
    assert model.solve(DISTLP(msg=False)) == (pulp.LpStatusOptimal if holds else pulp.LpStatusInfeasible)
    m.z = pyo.Var(range(3), initialize=[0.1, 0.2, total])
    m.z.fix()
    m.sums = pyo.ConstraintList(rule=[m.z[0] + m.z[1] == total, m.z[0] + m.z[1] == m.z[2]])
    assert pyo.check_optimal_termination(pyo.SolverFactory("distlp").solve(m)) == holds


def pyomo_model(sign=1):
    m = pyo.ConcreteModel()
    m.x, m.given, m.unused = pyo.Var(range(6), bounds=(-1, 2)), pyo.Var(initialize=0.5), pyo.Var()
    m.given.fix()
    m.level, m.part, x = pyo.Param(initialize=1, mutable=True), pyo.Block(), m.x.values()
    m.cost = pyo.Objective(expr=sign * (dot(COST, x) + 5), sense=pyo.minimize if sign > 0 else pyo.maximize)
    m.need = pyo.Constraint(expr=dot(A[0], m.x.values()) + m.given * m.x[0] >= m.level)
    m.part.balance = pyo.Constraint(expr=dot(A[1], m.x.values()) == 2 + m.given)
    m.room = pyo.Constraint(expr=(1, dot(A[2], m.x.values()) + 0.25, 1.5))
    m.idle = pyo.Constraint(expr=m.x[0] >= 7)
    m.idle.deactivate()
    m.dual, m.rc = pyo.Suffix(direction=pyo.Suffix.IMPORT), pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return m


def pyomo_answer(m):
    rows = [m.dual[each] for each in (m.need, m.part.balance, m.room)]
    return [m.cost(), *rows, *(each.value for each in m.x.values()), *map(m.rc.get, m.x.values())]


@pytest.mark.parametrize("sign", [1, -1])
def test_pyomo_gets_values_duals_and_reduced_costs(sign):
    ours, theirs, solver = pyomo_model(sign), pyomo_model(sign), pyo.SolverFactory("distlp")
    solver.options["tol"] = 1e-9
    for ours.level.value in (1, 2):
        theirs.level.value = ours.level.value
        assert solver.available()
        assert pyo.check_optimal_termination(results := solver.solve(ours))
        pyo.SolverFactory("highs").solve(theirs)
        assert pyomo_answer(ours) == pytest.approx(pyomo_answer(theirs), abs=1e-6)
        assert (results.problem.lower_bound, solver.result.tol) == (pytest.approx(theirs.cost()), 1e-9)
    assert ours.unused.value is None


def test_pyomo_with_a_quadratic_objective():
    ours, theirs = pyomo_model(), pyomo_model()
    for m in ours, theirs:
        m.cost.expr += sum((m.x[k] - m.x[k - 1] / 2 - 1) ** 2 for k in range(1, 6)) + m.x[0] ** 2
    pyo.SolverFactory("distlp").solve(ours, options={"tol": 1e-10})
    pyo.SolverFactory("highs").solve(theirs)
    assert pyomo_answer(ours) == pytest.approx(pyomo_answer(theirs), abs=1e-5)


def test_pyomo_gets_every_other_verdict():
    m, solver, ends = pyomo_model(), pyo.SolverFactory("distlp"), pyo.TerminationCondition
    stopped = pyo.SolverFactory("distlp", options={"iteration_limit": 2}).solve(m)
    assert (stopped.solver.termination_condition, len(m.dual)) == (ends.maxIterations, 3)
    assert pyo.SolverFactory("distlp").solve(m, timelimit=0).solver.termination_condition == ends.maxTimeLimit
    m.cost.expr += m.unused
    assert (solver.solve(m).solver.termination_condition, len(m.dual)) == (ends.unbounded, 0)
    m.idle.activate()
    assert solver.solve(m, symbolic_solver_labels=True).solver.termination_condition == ends.infeasible
    assert "idle" in solver.result.message
    m.x.fix(0)
    assert solver.solve(m).solver.termination_condition == ends.infeasible


def test_pyomo_gives_a_value_to_a_variable_whose_coefficient_is_zero():
    m = pyomo_model()
    m.z, m.price = pyo.Var(bounds=(1, 2), initialize=5.0, domain=pyo.Reals), pyo.Param(initialize=0, mutable=True)
    m.cost.expr += m.price * m.z
    m.nothing = pyo.LogicalConstraintList()
    pyo.SolverFactory("distlp").solve(m)
    assert 1 <= m.z.value <= 2


def test_pyomos_options_hold_for_one_call():
    m, solver = pyomo_model(), pyo.SolverFactory("distlp", options={"tol": 1e-7})
    with pytest.raises(distlp.InputError, match="tolerance is not an option"):
        solver.solve(m, options={"tolerance": 1e-6})
    solver.solve(m, options={"iteration_limit": 0}, timelimit=0)
    assert solver.result.tol == 1e-7
    assert (pyo.check_optimal_termination(solver.solve(m)), solver.result.tol) == (True, 1e-7)
    with pytest.raises(distlp.InputError, match="create_instance"):
        solver.solve(pyo.AbstractModel())


def test_pyomo_loads_later_and_has_its_newer_interface():
    m = pyomo_model()
    results = pyo.SolverFactory("distlp").solve(m, load_solutions=False)
    assert m.x[0].value is None
    m.solutions.load_from(results)
    newer = SolverFactory("distlp").solve(other := pyomo_model(), solver_options={"tol": 1e-8}, threads=1)
    assert pyomo_answer(m) == pytest.approx(pyomo_answer(other), abs=1e-2)
    assert newer.solution_loader.get_duals([other.need]) == {other.need: other.dual[other.need]}
    other.idle.activate()
    with pytest.raises(NoOptimalSolutionError):
        SolverFactory("distlp").solve(other)
    with pytest.raises(NoSolutionError):
        SolverFactory("distlp").solve(other, raise_exception_on_nonoptimal_result=False).solution_loader.get_vars()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda m: pyo.Constraint(expr=m.x[0] * m.x[1] <= 1), "nonlinear constraint 'more'"),
        (lambda m: pyo.SOSConstraint(var=m.x, sos=1), "SOSConstraint 'more'"),
        (lambda m: pyo.Objective(expr=m.x[0]), "several active objectives"),
        (lambda m: m.cost.deactivate() or pyo.Objective(expr=pyo.exp(m.x[0])), "neither linear nor quadratic"),
    ],
)
def test_pyomo_is_told_what_is_not_solved(make, message):
    m = pyomo_model()
    m.more = make(m)
    with pytest.raises(distlp.InputError, match=message):
        pyo.SolverFactory("distlp").solve(m)


def test_pyomo_drops_integrality_with_a_warning(caplog):
    m = pyomo_model()
    m.x[1].domain = pyo.Binary
    pyo.SolverFactory("distlp").solve(m)
    assert (0 <= m.x[1].value <= 1, "integrality is dropped from 1" in caplog.text) == (True, True)


def network():
    n, rng = pypsa.Network(), np.random.default_rng(1)
    n.set_snapshots(pd.date_range("2030-01-01", periods=6, freq="h"))
    n.add("Carrier", "AC")
    n.add("Bus", ["north", "south"], carrier="AC")
    n.add("Line", "tie", bus0="north", bus1="south", x=0.1, r=0.01, s_nom=40, carrier="AC")
    n.add("Generator", "gas", bus="south", p_nom=200, marginal_cost=50 + rng.random(6))
    n.add("Generator", "wind", bus="north", p_nom_extendable=True, capital_cost=70, p_max_pu=rng.uniform(0.2, 1, 6))
    n.add("Load", "town", bus="south", p_set=rng.uniform(50, 100, 6))
    return n


def at_most_wind(n, snapshots):
    n.model.add_constraints(n.model["Generator-p"].loc[snapshots[:2], "wind"].sum() <= 45, name="cap")


@pytest.mark.parametrize("more", [{}, {"extra_functionality": at_most_wind, "snapshots": network().snapshots[1:5]}])
def test_pypsa_takes_one_call(more):
    ours, theirs, more = network(), network(), {"include_objective_constant": False, **more}
    assert optimize(ours, tol=1e-9, **more).status == "optimal"
    theirs.optimize(log_to_console=False, **more)
    assert ours.objective == pytest.approx(theirs.objective)
    for table in (lambda n: n.generators_t.p, lambda n: n.buses_t.marginal_price, lambda n: n.lines_t.p0):
        pd.testing.assert_frame_equal(table(ours), table(theirs), atol=1e-5)


def test_pypsa_gets_every_other_verdict():
    short, endless, options = network(), network(), {"include_objective_constant": False}
    short.generators.loc["gas", "p_nom"] = 1
    endless.generators.loc["wind", "capital_cost"] = -1
    assert [optimize(n, **options).status for n in (short, endless)] == ["primal_infeasible", "dual_infeasible"]
    assert (short.model.termination_condition, endless.model.termination_condition) == ("infeasible", "unbounded")
    assert short.generators_t.p.empty
    with pytest.raises(distlp.InputError, match="solver_name is an option neither"):
        optimize(short, solver_name="highs")


def test_pypsa_checks_the_network_as_its_own_call_does():
    n = network()
    n.add("Load", "lost", bus="nowhere", p_set=5)
    with pytest.raises(ValueError, match="buses which are not defined"):
        optimize(n, include_objective_constant=False)


def test_pypsa_hands_over_its_own_snapshots_of_several_periods():
    seen, options = [], {"multi_investment_periods": True, "include_objective_constant": False}
    options["extra_functionality"] = lambda _, snapshots: seen.append(snapshots)
    ours, theirs = network(), network()
    for n in ours, theirs:
        n.investment_periods = [2030, 2040]
    optimize(ours, tol=1e-8, **options)
    theirs.optimize(log_to_console=False, **options)
    assert (ours.objective, seen[0].name, list(seen[0])) == (
        pytest.approx(theirs.objective),
        seen[1].name,
        list(seen[1]),
    )
