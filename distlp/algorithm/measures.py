"""What a check tells the coordinator about T(z)."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, fields

from distlp.backends.interface import Sum
from distlp.pieces import Floats

_TINY = 1e-30


@dataclass(frozen=True)
class Norms:
    """Of the row bounds b and of the costs c."""

    bounds: float
    costs: float
    constant: float = 0.0
    """What presolve has taken out of the objective."""


@dataclass(frozen=True)
class Measures:
    """Objectives are those of the minimisation, without the offset. Residuals and gaps are relative."""

    objective: float
    dual_objective: float
    primal_residual: float
    dual_residual: float
    gap: float
    row_gap: float
    """The rows' part of the gap, with its sign. The rest is the columns'."""
    scaled_primal_residual: float
    scaled_dual_residual: float
    primal_move_squared: float
    dual_move_squared: float
    coupling: float

    @classmethod
    def from_sums(cls, shares: Iterable[Floats | None], norms: Norms) -> Measures:
        sums = add_up(shares)
        primal, dual = sums[Sum.PRIMAL_OBJECTIVE] + norms.constant, sums[Sum.DUAL_OBJECTIVE] + norms.constant
        size = 1 + abs(primal) + abs(dual)
        return cls(
            objective=primal,
            dual_objective=dual,
            primal_residual=math.sqrt(sums[Sum.PRIMAL_RESIDUAL]) / (1 + norms.bounds),
            dual_residual=math.sqrt(sums[Sum.DUAL_RESIDUAL]) / (1 + norms.costs),
            gap=abs(primal - dual) / size,
            row_gap=sums[Sum.ROW_GAP] / size,
            scaled_primal_residual=math.sqrt(sums[Sum.SCALED_PRIMAL_RESIDUAL]),
            scaled_dual_residual=math.sqrt(sums[Sum.SCALED_DUAL_RESIDUAL]),
            primal_move_squared=sums[Sum.PRIMAL_MOVE],
            dual_move_squared=sums[Sum.DUAL_MOVE],
            coupling=sums[Sum.COUPLING],
        )

    @property
    def error(self) -> float:
        """The least tolerance at which the PDLP test passes."""
        return max(self.primal_residual, self.dual_residual, self.gap)

    @property
    def imbalance(self) -> float:
        """The error of the rows over that of the columns, each with its part of the gap."""
        column_gap = math.copysign(self.gap, self.objective - self.dual_objective) - self.row_gap
        rows, columns = max(self.primal_residual, abs(self.row_gap)), max(self.dual_residual, abs(column_gap))
        return (rows + _TINY) / (columns + _TINY)

    @property
    def is_finite(self) -> bool:
        return all(map(math.isfinite, vars(self).values()))

    def fixed_point_error(self, step: float, weight: float) -> float:
        # |T(z) - z| in PDHG's own norm: sqrt(omega |dx|^2 + |dy|^2 / omega + 2 eta dy'A dx)
        square = weight * self.primal_move_squared + self.dual_move_squared / weight + 2 * step * self.coupling
        return math.sqrt(max(square, 0.0))

    def kkt_error(self, weight: float) -> float:
        """In the scaled space, and absolute."""
        root, gap = math.sqrt(weight), self.objective - self.dual_objective
        return math.hypot(self.scaled_primal_residual * root, self.scaled_dual_residual / root, gap)


@dataclass(frozen=True)
class Check:
    """The state of a run at one check. The team's candidate is the point that was measured."""

    iterations: int
    restarts: int
    step: float
    weight: float
    measures: Measures

    @classmethod
    def before_start(cls) -> Check:
        return cls(0, 0, 0.0, 0.0, Measures(*[math.nan] * len(fields(Measures))))


def add_up(shares: Iterable[Floats | None]) -> list[float]:
    """The ranks' sums, added in rank order so that a run repeats bit for bit."""
    columns = zip(*(share.tolist() for share in shares if share is not None), strict=True)
    return [sum(column) for column in columns]
