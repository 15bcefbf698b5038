"""From a first-order optimum to a vertex and its basis, by HiGHS.

Its crossover holds the GIL and cannot be stopped, so it runs in a process of its own.
"""

import logging
from dataclasses import replace
from typing import Any

import numpy as np

from distlp.model.arrays import Arrays
from distlp.model.pieces import Floats
from distlp.result import Basis
from distlp.system.budget import Budget
from distlp.system.children import Child, Parent
from distlp.transforms.highs import finishes, highs_with, solution_of

logger = logging.getLogger(__name__)

_STATUS_NAMES = np.array(["lower", "basic", "upper", "zero", "lower"])  # by HighsBasisStatus
_NOISE, _ROUNDING = 1e-6, 1e-11
"""The noise in the first-order point relative to its largest value, and in a vertex relative to its typical one."""


Vertex = tuple[Floats, Floats, Basis]


def find_vertex(
    problem: Arrays, x: Floats, y: Floats, scales: list[Floats], tol: float, budget: Budget
) -> Vertex | None:
    """x, y and the basis. None if HiGHS is stopped, fails, or reaches no optimal vertex."""
    child, answers = Child(_send_vertex, problem, x, y, scales, tol), list[Vertex | ChildProcessError | None]()

    def wait() -> None:
        try:
            answers.extend(child.answers())
        except ChildProcessError as error:
            answers.append(error)

    answer = answers[0] if finishes(wait, child.kill, budget, "crossover") and answers else None
    if isinstance(answer, ChildProcessError):
        logger.warning("crossover's process failed (%s)", answer)
        return None
    return answer


def _send_vertex(parent: Parent, *arguments: Any) -> None:
    parent.send(_cross_over_scaled(*arguments))


def _cross_over_scaled(problem: Arrays, x: Floats, y: Floats, scales: list[Floats], tol: float) -> Vertex | None:
    """HiGHS's tolerances are absolute, so it gets the LP in units in which x and y are about 1.

    They are powers of two, which change no digit.
    """
    from scipy.sparse import diags_array

    rows, cols = (np.exp2(np.round(np.log2(each))) for each in scales)
    of_x, of_y = _typical(x / cols), _typical(y / rows)
    scaled = replace(
        problem,
        c=problem.c * cols / of_y,
        A=(diags_array(rows) @ problem.A @ diags_array(cols)).tocsr(),
        row_lower=problem.row_lower * rows / of_x,
        row_upper=problem.row_upper * rows / of_x,
        col_lower=problem.col_lower / cols / of_x,
        col_upper=problem.col_upper / cols / of_x,
    )
    if (vertex := _cross_over(scaled, x / cols / of_x, y / rows / of_y, tol)) is None:
        return None
    # The guard would take the rounding of a zero for a line that is wholly violated.
    x, y = (np.where(np.abs(each) < _ROUNDING, 0.0, each) for each in vertex[:2])
    return np.clip(x, scaled.col_lower, scaled.col_upper) * cols * of_x, y * rows * of_y, vertex[2]


def _typical(vector: Floats) -> float:
    """The median magnitude without the noise, as a power of two."""
    sizes = np.abs(vector)
    sizes = sizes[sizes > _NOISE * sizes.max(initial=0.0)]
    return float(np.exp2(np.round(np.log2(np.median(sizes))))) if sizes.size else 1.0


def _cross_over(problem: Arrays, x: Floats, y: Floats, tol: float) -> Vertex | None:
    from highspy import HighsModelStatus, HighsStatus

    sign, strict = problem.header.sign, min(max(tol / 10, 1e-10), 1e-9)
    tolerances = {"primal_feasibility_tolerance": strict, "dual_feasibility_tolerance": strict}
    if not (highs := highs_with(problem, solver="simplex", presolve="off", **tolerances)):
        return None
    y = sign * y
    x, reduced_costs = _complementary(x, sign * problem.c - problem.A.T @ y, problem.col_lower, problem.col_upper)
    activities, y = _complementary(problem.A @ x, y, problem.row_lower, problem.row_upper)
    start = solution_of(x, reduced_costs, y, activities)

    if not problem.nnz or highs.crossover(start) == HighsStatus.kError:
        highs.setSolution(start)
    highs.run()  # simplex removes what the tolerance of the point has left
    if highs.getModelStatus() not in (HighsModelStatus.kOptimal, HighsModelStatus.kModelEmpty):
        return None
    solution, basis = highs.getSolution(), highs.getBasis()
    cols, rows = (_STATUS_NAMES[np.array(each, int)] for each in (basis.col_status, basis.row_status))
    if (rows.size, cols.size) != problem.A.shape:
        return None
    return np.array(solution.col_value), sign * np.array(solution.row_dual), Basis(cols, rows)


def _complementary(value: Floats, multiplier: Floats, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
    """Crossover needs each line at the bound that its multiplier prices, or that multiplier at zero."""
    value, bound = np.clip(value, lower, upper), np.where(multiplier > 0, lower, upper)
    at_bound = np.abs(value - bound) <= np.abs(multiplier)
    return np.where(at_bound, bound, value), np.where(at_bound, multiplier, 0.0)
