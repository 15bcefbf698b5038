"""A solver for Pyomo. Once this module is imported, it is `SolverFactory("distlp")`."""

from collections.abc import Iterable
from math import inf
from typing import Any

import numpy as np

from distlp.interfaces.calling import (
    bounds_of_constant,
    has_point,
    matrix_of,
    missing,
    note_integers,
    solve_with,
    unsupported,
)
from distlp.messages.errors import InputError
from distlp.options import DEFAULT_TOLERANCE
from distlp.problem import Problem
from distlp.result import Result, Status
from distlp.system.version import __version__

try:
    import pyomo.environ as pyo
    from pyomo.common.collections import ComponentMap
    from pyomo.common.timing import HierarchicalTimer
    from pyomo.contrib.solver.common.base import Availability, LegacySolverWrapper, SolverBase
    from pyomo.contrib.solver.common.factory import SolverFactory
    from pyomo.contrib.solver.common.results import Results, SolutionStatus, TerminationCondition
    from pyomo.contrib.solver.common.solution_loader import SolutionLoader
    from pyomo.contrib.solver.common.util import NoOptimalSolutionError, NoSolutionError
    from pyomo.core.base.component import ActiveComponent
    from pyomo.core.expr import SumExpression, identify_variables
    from pyomo.repn import generate_standard_repn
except ModuleNotFoundError as error:
    raise missing("Pyomo", "pyomo") from error

__all__ = ["DISTLP"]

_CONDITIONS = {
    Status.OPTIMAL: TerminationCondition.convergenceCriteriaSatisfied,
    Status.PRIMAL_INFEASIBLE: TerminationCondition.provenInfeasible,
    Status.DUAL_INFEASIBLE: TerminationCondition.unbounded,
    Status.TIME_LIMIT: TerminationCondition.maxTimeLimit,
    Status.ITERATION_LIMIT: TerminationCondition.iterationLimit,
    Status.INTERRUPTED: TerminationCondition.interrupted,
    Status.NUMERICAL_ERROR: TerminationCondition.error,
}
_KNOWN = pyo.Block, pyo.Constraint, pyo.Objective, pyo.Suffix, pyo.ExternalFunction


class DISTLP(SolverBase):
    """Its `options` are the keywords of `distlp.solve`. After a solve, `result` is the `Result`."""

    result: Result | None = None

    def available(self) -> Any:
        return Availability.FullLicense

    def version(self) -> tuple[int, ...]:
        return tuple(map(int, __version__.split(".")[:3]))

    def solve(self, model: Any, **settings: Any) -> Any:
        config, results = self.config(value=settings, preserve_implicit=True), Results()
        results.solver_name, results.solver_version, results.solver_config = self.name, self.version(), config
        results.timing_info.timer = config.timer or HierarchicalTimer()
        options = {"time_limit": config.time_limit, "threads": config.threads, **config.solver_options.value()}
        lines = _Lines(model, options.get("tol", DEFAULT_TOLERANCE), named=config.symbolic_solver_labels)
        self.result = result = solve_with(lines.problem, options, verbose=bool(config.tee))
        results.termination_condition, results.timing_info.wall_time = _CONDITIONS[result.status], result.total_seconds
        results.solution_loader = _Loader(model, lines, result)
        if has_point(result):
            is_optimal = result.status is Status.OPTIMAL
            results.solution_status = SolutionStatus.optimal if is_optimal else SolutionStatus.unknown
            results.incumbent_objective = result.objective
            results.objective_bound = result.dual_objective if is_optimal else None
        if config.raise_exception_on_nonoptimal_result and result.status is not Status.OPTIMAL:
            raise NoOptimalSolutionError
        if config.load_solutions and has_point(result):
            results.solution_loader.load_solution()
        return results


class _Legacy(LegacySolverWrapper, DISTLP):
    def solve(self, *arguments: Any, **settings: Any) -> Any:
        """Pyomo's wrapper would keep one call's options and limit for all later ones."""
        options, limit = dict(self.options.items()), self.config.time_limit
        try:
            return super().solve(*arguments, **settings)
        finally:
            self.options.reset()
            self.options.set_value(options)
            self.config.time_limit = limit


SolverFactory.register("distlp", doc="distlp, for linear and convex quadratic programs")(DISTLP, _Legacy)


class _Lines:
    """A model's active constraints, the variables in them that are not fixed, and the problem that they make."""

    def __init__(self, model: Any, tol: float, *, named: bool) -> None:
        if not model.is_constructed():
            raise InputError("the model is abstract; solve what its create_instance returns")
        for component in model.component_objects(active=True):
            is_unknown = isinstance(component, ActiveComponent) and component.ctype not in _KNOWN
            if is_unknown and (not component.is_indexed() or any(each.active for each in component.values())):
                raise unsupported(f"the {component.ctype.__name__} {component.name!r}")
        objective, *others = [*model.component_data_objects(pyo.Objective, active=True)] or [None]
        if others:
            raise unsupported("several active objectives")
        self.columns, self._tol = ComponentMap(), tol
        self.constraints = list(model.component_data_objects(pyo.Constraint, active=True))
        terms = generate_standard_repn(0 if objective is None else objective.expr, quadratic=True)
        if terms.nonlinear_expr is not None:
            raise unsupported("an objective that is neither linear nor quadratic")
        costs, pairs = self._numbers(terms.linear_vars), [self._numbers(pair) for pair in terms.quadratic_vars]
        rows = [self._row(each) for each in self.constraints]
        for each in self.constraints if objective is None else [objective, *self.constraints]:
            # A variable whose coefficients happen to be zero needs a value too.
            self._numbers(identify_variables(each.expr, include_fixed=False))
        note_integers(sum(not each.is_continuous() for each in self.columns))
        self.problem = Problem(
            matrix_of([(costs, terms.linear_coefs)], count := len(self.columns)).toarray()[0],
            matrix_of([row[:2] for row in rows], count),
            *np.reshape([row[2:] for row in rows], (-1, 2)).T,
            *np.reshape([_bounds(*each.bounds) for each in self.columns], (-1, 2)).T,
            Q=_symmetric(pairs, terms.quadratic_coefs, count),
            sense="max" if objective is not None and objective.sense == pyo.maximize else "min",
            offset=terms.constant,
            row_names=[each.name for each in self.constraints] if named else None,
            col_names=[each.name for each in self.columns] if named else None,
        )

    def _numbers(self, variables: Iterable[Any]) -> list[int]:
        return [self.columns.setdefault(each, len(self.columns)) for each in variables]

    def _row(self, constraint: Any) -> tuple[Any, ...]:
        lower, body, upper = constraint.to_bounded_expression(evaluate_bounds=True)
        if (terms := generate_standard_repn(body, quadratic=False)).nonlinear_expr is not None:
            raise unsupported(f"the nonlinear constraint {constraint.name!r}")
        lower, upper = (bound - terms.constant for bound in _bounds(lower, upper))
        if not terms.linear_vars:  # its variables may be fixed at an earlier answer, which met it only to `tol`
            parts = body.args if isinstance(body, SumExpression) else [body]
            size = sum(abs(generate_standard_repn(each).constant) for each in parts)
            lower, upper = bounds_of_constant(lower, upper, self._tol * size)
        return self._numbers(terms.linear_vars), terms.linear_coefs, lower, upper


def _bounds(lower: float | None, upper: float | None) -> tuple[float, float]:
    return -inf if lower is None else lower, inf if upper is None else upper


def _symmetric(pairs: list[list[int]], coefficients: Any, size: int) -> Any:
    from scipy.sparse import coo_array

    half = coo_array((np.array(coefficients, float), np.array(pairs, int).reshape(-1, 2).T), (size, size))
    return half + half.T


class _Loader(SolutionLoader):
    def __init__(self, model: Any, lines: _Lines, result: Result) -> None:
        self._pyomo_model, self._result = model, result
        self._variables, self._constraints = list(lines.columns), lines.constraints

    def get_number_of_solutions(self) -> int:
        return int(has_point(self._result))

    def get_vars(self, vars_to_load: Any = None) -> Any:
        return self._values("x", self._variables, vars_to_load)

    def get_reduced_costs(self, vars_to_load: Any = None) -> Any:
        return self._values("reduced_costs", self._variables, vars_to_load)

    def get_duals(self, cons_to_load: Any = None) -> dict[Any, float]:
        return dict(self._values("y", self._constraints, cons_to_load).items())

    def load_import_suffixes(self) -> None:
        """Pyomo asks for them whatever the status. Those of an earlier solve must go."""
        if has_point(self._result):
            super().load_import_suffixes()
        else:
            self._collect_and_clear_import_suffixes()

    def _values(self, vector: str, lines: list[Any], wanted: Any) -> Any:
        if not has_point(self._result):
            raise NoSolutionError(self._result.message)
        found = ComponentMap(zip(lines, getattr(self._result, vector).tolist(), strict=True))
        return found if wanted is None else ComponentMap((each, found[each]) for each in wanted if each in found)
