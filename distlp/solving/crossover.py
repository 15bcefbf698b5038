"""From a first-order optimum to a vertex and its basis, by HiGHS."""

import numpy as np

from distlp.algorithm.budget import Budget
from distlp.io.arrays import Arrays
from distlp.pieces import Floats
from distlp.result import Basis
from distlp.solving.highs import finishes, highs_with, sign_of, solution_of

_STATUS_NAMES = np.array(["lower", "basic", "upper", "zero", "lower"])  # by HighsBasisStatus


def find_vertex(
    problem: Arrays, x: Floats, y: Floats, tol: float, budget: Budget
) -> tuple[Floats, Floats, Basis] | None:
    """x, y and the basis. None if HiGHS is stopped, or reaches no optimal vertex."""
    from highspy import HighsModelStatus, HighsStatus

    sign, strict = sign_of(problem.header), min(max(tol / 10, 1e-10), 1e-7)
    tolerances = {"primal_feasibility_tolerance": strict, "dual_feasibility_tolerance": strict}
    if not (highs := highs_with(problem, budget, solver="simplex", presolve="off", **tolerances)):
        return None
    y = sign * y
    x, reduced_costs = _complementary(x, sign * problem.c - problem.A.T @ y, problem.col_lower, problem.col_upper)
    activities, y = _complementary(problem.A @ x, y, problem.row_lower, problem.row_upper)
    start = solution_of(x, reduced_costs, y, activities)

    def cross_over() -> None:
        if not problem.nnz or highs.crossover(start) == HighsStatus.kError:
            highs.setSolution(start)
        highs.run()  # simplex removes what the tolerance of the point has left

    solved = HighsModelStatus.kOptimal, HighsModelStatus.kModelEmpty
    if not finishes(cross_over, budget, "crossover") or highs.getModelStatus() not in solved:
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
