"""Presolve and postsolve by HiGHS. They only supply a start: the stopping test is applied on the original problem."""

from __future__ import annotations

import logging
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from distlp.model.arrays import Arrays
from distlp.model.norms import Norms
from distlp.model.pieces import Floats, Header
from distlp.system.budget import Budget
from distlp.transforms.highs import ENTRY_BYTES, finishes, highs_with, norms_of, solution_of

logger = logging.getLogger(__name__)

AUTO_BYTES = ENTRY_BYTES * 10_000_000
"""Larger problems are not loaded whole unless presolve is asked for."""
_FEWEST_ENTRIES = 50_000
_LEAST_REMOVABLE = 0.15


def looks_worthwhile(problem: Arrays) -> bool:
    """Presolve and a second loading cost as much as several hundred steps, so much must be plainly removable."""
    lengths = np.diff(problem.A.indptr)
    fixed = problem.col_lower == problem.col_upper
    free = np.isinf(problem.row_lower) & np.isinf(problem.row_upper)
    substitutions = (lengths == 2) & (problem.row_lower == problem.row_upper)  # each takes a row and a column
    removable = fixed.sum() + (free | (lengths <= 1)).sum() + 2 * substitutions.sum()
    return bool(problem.nnz >= _FEWEST_ENTRIES and removable >= _LEAST_REMOVABLE * sum(problem.A.shape))


@dataclass(frozen=True)
class Reduction:
    problem: Arrays
    """The reduced problem, as a minimisation."""
    norms: Norms
    """The original's, so that the stopping test means nearly the same on both."""
    _highs: Any
    _sign: float

    @classmethod
    def of(cls, original: Arrays, budget: Budget) -> Reduction | None:
        """Presolve. It gives None if nothing is removed or there is no optimum: the proof has to be on the original."""
        from highspy import HighsPresolveStatus
        from scipy.sparse import csc_array

        # For this solver, HiGHS leaves out the reductions that can only be undone with a basis.
        # It looks at the clock, and so can be cancelled, only if it starts with a finite limit.
        if not (highs := highs_with(original, solver="pdlp", time_limit=1e30)):
            return None
        if not finishes(highs.presolve, lambda: highs.setOptionValue("time_limit", 1e-9), budget, "presolving"):
            return None
        if highs.getModelPresolveStatus() not in (HighsPresolveStatus.kReduced, HighsPresolveStatus.kReducedToEmpty):
            return None
        lp = highs.getPresolvedLp()
        matrix, shape = lp.a_matrix_, (lp.num_row_, lp.num_col_)
        starts = np.array(matrix.start_[: lp.num_col_ + 1] if lp.num_col_ else [0], np.int32)
        A = csc_array((np.array(matrix.value_, float), np.array(matrix.index_, np.int32), starts), shape).tocsr()
        c, *bounds = (
            np.array(v, float) for v in (lp.col_cost_, lp.row_lower_, lp.row_upper_, lp.col_lower_, lp.col_upper_)
        )
        problem = Arrays(Header(*shape, name="after presolve"), c, A, *bounds)
        return cls(problem, replace(norms_of(original), constant=lp.offset_), highs, original.header.sign)

    def postsolve(self, primal: tuple[Floats, Floats], dual: tuple[Floats, Floats]) -> tuple[Floats, Floats] | None:
        """The original's y and x, from the reduced problem's values and their companions."""
        from highspy import HighsStatus

        if self._highs.postsolve(solution_of(*primal, *dual)) != HighsStatus.kError:
            solution = self._highs.getSolution()
            x, y = np.array(solution.col_value, float), self._sign * np.array(solution.row_dual, float)
            if np.isfinite(x).all() and np.isfinite(y).all():
                return y, x
        logger.warning("postsolve failed; solving the original problem from the start")
        return None
