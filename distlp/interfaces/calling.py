"""Calling `solve` with options that came through another package."""

import inspect
from collections.abc import Mapping
from typing import Any

from distlp.api import solve
from distlp.errors import InputError
from distlp.problem import Problem
from distlp.result import Progress, Result, Status

KEYWORDS = frozenset(inspect.signature(solve).parameters) - {"problem"}


def solve_with(problem: Problem, options: Mapping[str, Any], *, verbose: bool) -> Result:
    if unknown := sorted(options.keys() - KEYWORDS):
        raise InputError(f"{unknown[0]} is not an option of distlp; choose among {', '.join(sorted(KEYWORDS))}")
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


def missing(package: str, extra: str) -> ImportError:
    return ImportError(f"this interface needs {package}; install it, or distlp with its `{extra}` extra")
