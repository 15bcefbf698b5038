"""Calling `solve` with options that came through another package."""

import logging
from collections.abc import Collection, Mapping, Sequence
from itertools import chain
from operator import itemgetter
from typing import Any

import numpy as np

from distlp.api import solve, with_defaults
from distlp.messages.errors import InputError
from distlp.problem import Problem, without_objective
from distlp.result import Progress, Result, Status

logger = logging.getLogger(__name__)

KEYWORDS = frozenset(with_defaults({}))
_OF_THE_FIRST_SOLVE = ("out", "checkpoint", "checkpoint_every", "warm_start", "crossover")


def solve_with(problem: Problem, options: Mapping[str, Any], *, verbose: bool) -> Result:
    """Other packages say "unbounded" only of a feasible problem, so after an improving ray that is tested too."""
    with_defaults(options)  # which names an unknown one
    result = _solve(problem, options, verbose)
    if result.status is not Status.DUAL_INFEASIBLE:
        return result
    again = {name: value for name, value in options.items() if name not in _OF_THE_FIRST_SOLVE}
    for name, used in (("time_limit", result.total_seconds), ("iteration_limit", result.iterations)):
        if again.get(name) is not None:
            again[name] = max(again[name] - used, 0)
    feasibility = _solve(without_objective(problem), again, verbose)
    return feasibility if feasibility.status is Status.PRIMAL_INFEASIBLE else result


def _solve(problem: Problem, options: Mapping[str, Any], verbose: bool) -> Result:
    if not verbose:
        return solve(problem, **options)
    from distlp.display.showing import showing

    with showing(quiet=False) as display:

        def show(progress: Progress) -> object:
            display.check(progress)
            return (callback := options.get("callback")) and callback(progress)

        shown: dict[str, Any] = {**options, "callback": show}
        return solve(problem, **shown)


def has_point(result: Result) -> bool:
    """An optimum, or the best point before a limit."""
    return result.objective is not None and result.status is not Status.NUMERICAL_ERROR


def note_integers(count: int) -> None:
    if count:
        logger.warning("integrality is dropped from %d variables: this solves the relaxation", count)


def unsupported(part: str) -> InputError:
    return InputError(f"the model has {part}, which distlp does not solve; use another solver")


def bounds_of_constant(lower: float, upper: float, allowance: float) -> tuple[float, float]:
    """Those of a row without entries. Moving its constants into them has left rounding, which must prove nothing."""
    return (min(lower, 0.0), max(upper, 0.0)) if max(lower, -upper) <= allowance else (lower, upper)


def matrix_of(rows: Sequence[tuple[Collection[int], Collection[float]]], cols: int) -> Any:
    """From each row's columns and values."""
    from scipy.sparse import csr_array

    starts = np.cumsum([0, *(len(values) for _, values in rows)])
    indices = np.fromiter(chain.from_iterable(map(itemgetter(0), rows)), int)
    values = np.fromiter(chain.from_iterable(map(itemgetter(1), rows)), float)
    return csr_array((values, indices, starts), (len(rows), cols))


def missing(package: str, extra: str) -> ImportError:
    return ImportError(f"this interface needs {package}; install it, or distlp with its `{extra}` extra")
