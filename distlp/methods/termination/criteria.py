"""The stopping test, and which point is the best so far. docs/accuracy.md gives the reasons."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum

from distlp.linalg.tile import Tile
from distlp.methods.termination.guard import Tally, tally
from distlp.methods.termination.kkt import Check, Measures, add_up
from distlp.model.axis import Axis
from distlp.model.pieces import Floats
from distlp.model.tolerances import GUARD_FACTOR, NEGLIGIBLE_SHARE, ZERO_OBJECTIVE, objective_floors, waiving_factor
from distlp.runtime.executor import Team

MARGIN = 0.999
"""Stop a little inside the tolerance, so that the test still holds when summed in another order."""
_OUTSIDE_GAIN = 2.0
"""The gain from columns outside a working set is a generous estimate, so it may be this many times the gap."""
_LARGEST_GAP = 0.1
"""The most that a gap counts against a point. Near the origin it is small only because nothing is met."""


class Lines(IntEnum):
    """What the guard finds, from best to worst."""

    MET = 0
    EXCUSED = 1  # some are violated, but next to no money passes through them
    UNPRICED = 2  # the same, but too many of them have no price to tell by
    VIOLATED = 3

    @property
    def passes(self) -> bool:
        return self <= Lines.EXCUSED


@dataclass(frozen=True)
class StoppingTest:
    """Errors are to be held against `tol`. Those of the objective are converted from `gap_tol`."""

    tol: float
    gap_tol: float
    guard: bool

    def holds(self, team: Team, measures: Measures, worst: Lines = Lines.EXCUSED) -> bool:
        """`measures` are of the team's current candidate."""
        return measures.is_finite and self.passes_norms(measures) and self.lines(team, measures) <= worst

    def passes_norms(self, measures: Measures) -> bool:
        return self.error(measures) <= MARGIN * self.tol

    def error(self, measures: Measures) -> float:
        return self._guarded(self._pdlp_error(measures), max(*self._unit_free_errors(measures)))

    def residual(self, measures: Measures, axis: Axis) -> float:
        """The part of the error that is the rows' or the columns'."""
        pdlp = measures.primal_residual if axis is Axis.ROWS else measures.dual_residual
        return self._guarded(pdlp, self._unit_free_errors(measures)[axis])

    def gap(self, measures: Measures) -> float:
        """The part of the error that is the objective's."""
        return self._guarded(self._pdlp_gap(measures), self._unit_free_errors(measures)[-1])

    def is_settled(self, measures: Measures) -> bool:
        """Whether the columns outside a working set have next to nothing to offer."""
        scale = self.objective_scale(measures) if self.guard else _pdlp_scale(measures)
        return not measures.has_costs or measures.outside_gain <= _OUTSIDE_GAIN * self.gap_tol * scale

    def objective_scale(self, measures: Measures, axis: Axis | None = None) -> float:
        """What the objective's error is relative to, or the money that the violated lines of one axis carry."""
        if not measures.has_costs:
            return 0.0
        of_cancelling, of_zero = objective_floors(self.gap_tol)
        if measures.objective_size > ZERO_OBJECTIVE * measures.objective_error:
            return max(measures.objective_size, of_cancelling * measures.objective_terms)
        # The data alone may overstate what is noticeable. So an error in y, which breaks columns and moves the dual
        # objective, passes for noise only beside a substantial x; and the other way round.
        is_in_y = abs(measures.dual_objective) > abs(measures.objective) if axis is None else axis is Axis.COLS
        expected = measures.expected_objective * (measures.primal_presence if is_in_y else measures.dual_presence)
        return max(measures.objective_size, of_zero * (measures.objective_terms + expected))

    def improves(self, check: Check, best: Check | None) -> bool:
        """The error does not fall steadily, so a run that is cut short goes back to its best check."""
        return check.measures.is_finite and (best is None or self.merit(check.measures) < self.merit(best.measures))

    def merit(self, measures: Measures) -> float:
        """The lower, the better the point. It does not depend on the units, with or without the guard."""
        rows, columns, gap = self._unit_free_errors(measures)
        return rows + columns + min(gap, _LARGEST_GAP)

    def _guarded(self, pdlp: float, unit_free: float) -> float:
        """Some units put PDLP's test out of reach, so it is waived where the other holds by a wide margin."""
        return max(unit_free, min(pdlp, waiving_factor(self.tol) * unit_free)) if self.guard else pdlp

    def _pdlp_error(self, measures: Measures) -> float:
        return max(measures.primal_residual, measures.dual_residual, self._pdlp_gap(measures))

    def _pdlp_gap(self, measures: Measures) -> float:
        outside = measures.outside_gain / _OUTSIDE_GAIN / _pdlp_scale(measures)
        return max(measures.gap, outside) * self.tol / self.gap_tol

    def _unit_free_errors(self, measures: Measures) -> tuple[float, float, float]:
        """Of the rows, the columns and the objective. Without costs, any point that meets the rows is optimal."""
        if not measures.has_costs:
            return measures.primal_infeasibility, 0.0, 0.0
        error = max(measures.objective_error, measures.outside_gain / _OUTSIDE_GAIN)
        scale = self.objective_scale(measures)
        gap = error / scale if scale else math.inf if error else 0.0
        return measures.primal_infeasibility, measures.dual_infeasibility, gap * self.tol / self.gap_tol

    def lines(self, team: Team, measures: Measures, count: Callable[[Tile, Axis, float], Floats] = tally) -> Lines:
        """Hold each row and column of the candidate against its own size."""
        worst, slack = Lines.MET, self.slack(measures)
        for axis in self.guarded_axes(measures):
            sums = add_up(team.on_tiles(count, axis, slack))
            scale = min(self.objective_scale(measures), self.objective_scale(measures, axis))
            worst = max(worst, _judge_lines(sums, scale, slack / GUARD_FACTOR))
            if worst is Lines.VIOLATED:
                break
        return worst

    def guarded_axes(self, measures: Measures) -> list[Axis]:
        return [] if not self.guard else list(Axis) if measures.has_costs else [Axis.ROWS]

    def slack(self, measures: Measures) -> float:
        """The share of its size by which a line may be violated."""
        is_waived = self._pdlp_error(measures) > MARGIN * self.tol
        return GUARD_FACTOR * MARGIN * self.tol / (waiving_factor(self.tol) if is_waived else 1)


def _pdlp_scale(measures: Measures) -> float:
    return 1 + abs(measures.objective) + abs(measures.dual_objective)


def _judge_lines(sums: list[float], objective_scale: float, tol: float) -> Lines:
    """A line whose terms all tend to zero is never met on its own scale. Such lines must carry next to nothing."""
    if not sums[Tally.VIOLATED]:
        return Lines.MET
    turnover = max(sums[Tally.TURNOVER], objective_scale) or math.inf
    carried, of_data = sums[Tally.VIOLATED_TURNOVER] / turnover, sums[Tally.VIOLATED_DATA] / turnover
    if not (carried <= tol and of_data <= NEGLIGIBLE_SHARE) or sums[Tally.UNPRICED_DATA]:
        return Lines.VIOLATED
    # A line without a price counts as an average one.
    return Lines.EXCUSED if carried + sums[Tally.UNPRICED] / sums[Tally.LINES] <= tol else Lines.UNPRICED
