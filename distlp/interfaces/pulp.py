"""A solver for PuLP: `model.solve(DISTLP(tol=1e-6))`."""

from collections.abc import Mapping
from itertools import count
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
from distlp.problem import Problem
from distlp.result import Result, Status

try:
    import pulp
except ModuleNotFoundError as error:
    raise missing("PuLP", "pulp") from error

__all__ = ["DISTLP"]

_STATUSES = {
    Status.OPTIMAL: (pulp.LpStatusOptimal, pulp.LpSolutionOptimal),
    Status.PRIMAL_INFEASIBLE: (pulp.LpStatusInfeasible, pulp.LpSolutionInfeasible),
    Status.DUAL_INFEASIBLE: (pulp.LpStatusUnbounded, pulp.LpSolutionUnbounded),
    Status.NUMERICAL_ERROR: (pulp.LpStatusUndefined, pulp.LpSolutionNoSolutionFound),
}
_STOPPED = pulp.LpStatusNotSolved, pulp.LpSolutionNoSolutionFound
_ROUNDING = 1e-9
"""By how much a constraint without variables may miss. PuLP keeps only the sum of its constants, and so no scale."""


class DISTLP(pulp.LpSolver):
    """It takes PuLP's `mip`, `msg`, `timeLimit`, `gapRel` and `warmStart`, and the keywords of `distlp.solve`.

    After a solve, the model's `solverModel` is the `Result`.
    """

    name = "DISTLP"

    def __init__(self, mip: bool = True, msg: bool = True, timeLimit: float | None = None, **options: Any) -> None:
        if not isinstance(more := options.pop("options", None) or {}, Mapping):
            raise InputError(f"options is {more!r}; give distlp's options as keywords, as in DISTLP(tol=1e-6)")
        if options.pop("keepFiles", False):
            raise InputError("keepFiles has no files to keep; use the model's writeMPS")
        super().__init__(mip=mip, msg=msg, timeLimit=timeLimit, **{**more, **options})

    def available(self) -> bool:
        return True

    def copy(self) -> "DISTLP":
        return DISTLP(self.mip, self.msg, self.timeLimit, **self.optionsDict)

    def actualSolve(self, lp: Any, **more: Any) -> int:
        if lp.sos1 or lp.sos2:
            raise unsupported("special ordered sets")
        variables, constraints = lp.variables(), lp.constraints()
        note_integers(self.mip and sum(each.cat == pulp.LpInteger for each in variables))
        options = {"time_limit": self.timeLimit, **self.optionsDict, **more}
        if gap := options.pop("gapRel", None):  # zero is how PuLP's users ask for no gap beyond the tolerance
            options["gap_tol"] = gap
        if options.pop("warmStart", False):
            options["warm_start"] = [each.varValue or 0.0 for each in variables], [c.pi or 0.0 for c in constraints]
        lp.solverModel = result = solve_with(_problem_of(lp, variables, constraints), options, verbose=self.msg)
        _assign(result, variables, constraints)
        lp.assignStatus(*_STATUSES.get(result.status, _STOPPED))
        return lp.status


def _problem_of(lp: Any, variables: list[Any], constraints: list[Any]) -> Problem:
    unnamed = count(1)  # as PuLP numbers them
    column = {id(each): number for number, each in enumerate(variables)}.__getitem__
    objective, *rows = (([*map(column, map(id, each.keys()))], each.values()) for each in (lp.objective, *constraints))
    row_lower, row_upper = np.reshape([_bounds(each) for each in constraints], (-1, 2)).T
    return Problem(
        matrix_of([objective], len(variables)).toarray()[0],
        matrix_of(rows, len(variables)),
        row_lower,
        row_upper,
        [-inf if each.lowBound is None else each.lowBound for each in variables],
        [inf if each.upBound is None else each.upBound for each in variables],
        sense="max" if lp.sense == pulp.LpMaximize else "min",
        offset=lp.objective.constant,
        name=lp.name,
        row_names=[each.name or f"_C{next(unnamed)}" for each in constraints],
        col_names=[each.name for each in variables],
    )


def _bounds(constraint: Any) -> tuple[float, float]:
    lower = -inf if constraint.sense == pulp.LpConstraintLE else -constraint.constant
    upper = inf if constraint.sense == pulp.LpConstraintGE else -constraint.constant
    return (lower, upper) if any(constraint.values()) else bounds_of_constant(lower, upper, _ROUNDING)


def _assign(result: Result, variables: list[Any], constraints: list[Any]) -> None:
    """The signs are those of CBC, PuLP's own solver. Without a point, no value of an earlier solve stays."""
    x, reduced_costs, y, activities = (
        [vector.tolist() for vector in (result.x, result.reduced_costs, result.y, result.activities)]
        if has_point(result)
        else [[None] * len(lines) for lines in (variables, variables, constraints, constraints)]
    )
    for variable, value, reduced_cost in zip(variables, x, reduced_costs, strict=True):
        variable.varValue, variable.dj = value, reduced_cost
    for constraint, dual, activity in zip(constraints, y, activities, strict=True):
        constraint.pi, constraint.slack = dual, None if activity is None else -constraint.constant - activity
