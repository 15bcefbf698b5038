"""The stopping test, on the original problem."""

from dataclasses import dataclass

from distlp.algorithm.measures import Check, Measures, add_up
from distlp.backends.interface import Sum
from distlp.options import GUARD_FACTOR
from distlp.result import Status
from distlp.runtime.team import Team
from distlp.shard import iterates

MARGIN = 0.999
"""Stop a little inside the tolerance, so that the test still holds when summed in another order."""


@dataclass(frozen=True)
class StoppingTest:
    tol: float
    gap_tol: float
    guard: bool

    def error(self, measures: Measures) -> float:
        """The residuals and the gap as one figure, to be held against `tol`."""
        return max(measures.primal_residual, measures.dual_residual, measures.gap * self.tol / self.gap_tol)

    def passes_norms(self, measures: Measures) -> bool:
        return self.error(measures) <= MARGIN * self.tol

    def improves(self, check: Check, best: Check | None) -> bool:
        """The error does not fall steadily, so a run that is cut short goes back to its best check."""
        return check.measures.is_finite and (best is None or self.error(check.measures) < self.error(best.measures))

    def verdict(self, team: Team, measures: Measures) -> Status | None:
        """`measures` are of the team's current candidate."""
        if not measures.is_finite:
            return Status.NUMERICAL_ERROR
        if not self.passes_norms(measures):
            return None
        if self.guard and add_up(team.on_tiles(iterates.guard, GUARD_FACTOR * MARGIN * self.tol))[Sum.GUARD_FAILURES]:
            return None
        return Status.OPTIMAL
