"""Short runs on the team's tile with its costs, its bounds or both at zero.

PDHG solves such a problem of feasibility alone much faster than an LP, and ends near where it started.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

from distlp.linalg.tile import Tile
from distlp.linalg.vectors import Field
from distlp.methods import iterates
from distlp.methods.certificates import worker as rays
from distlp.methods.loop import Coordinator, Judge, Method
from distlp.methods.state import Leg, SideRun, TileState
from distlp.methods.termination.criteria import MARGIN, StoppingTest
from distlp.methods.termination.kkt import Check, Measures
from distlp.model.axis import Axis
from distlp.model.tolerances import waiving_factor
from distlp.result import Status
from distlp.runtime.executor import Team
from distlp.system.budget import Budget

_SET_ASIDE = {"main_step": Field.STEP, "main_reach": Field.REACH}


@dataclass(frozen=True)
class SideRuns:
    """If the state has a side run under way, a call takes that one up again."""

    team: Team
    method: Method
    state: TileState
    budget: Budget

    def make_feasible(
        self, snapshot: str, axis: Axis, after: Check, steps: int, test: StoppingTest
    ) -> tuple[bool, Check]:
        """Move the snapshot's x (COLS) or y (ROWS) until it meets the other axis's lines as the test asks.

        Returns whether that was reached, and `after` with the steps counted.
        """

        # Small lines lag behind the norm, and a few more digits cost little here.
        aim = MARGIN * test.tol / (waiving_factor(test.tol) if test.guard else 1)

        def is_met(measures: Measures) -> bool:
            side, found = self.state.side, test.residual(measures, axis.other)
            assert side is not None
            is_last = side.leg.check.iterations == side.leg.last_iteration
            return found <= (MARGIN * test.tol if is_last else aim)

        return self._move(snapshot, axis, after, steps, is_met, is_ray=False)

    def refine_ray(self, snapshot: str, axis: Axis, after: Check, steps: int, share: float) -> Check:
        """Cut its violations to this share. A ray is feasible for the problem with costs and bounds at zero."""

        def is_met(measures: Measures) -> bool:
            side, found = self.state.side, measures.infeasibility(axis.other)
            assert side is not None
            if side.residual is None:
                side.residual = share * found
            return found <= side.residual

        return self._move(snapshot, axis, after, steps, is_met, is_ray=True)[1]

    def _move(
        self, snapshot: str, axis: Axis, after: Check, steps: int, is_met: Callable[[Measures], bool], *, is_ray: bool
    ) -> tuple[bool, Check]:
        def judge(check: Check) -> Status | None:
            if not check.measures.is_finite:
                return Status.NUMERICAL_ERROR
            return Status.OPTIMAL if is_met(check.measures) else None

        status, check = self.run(snapshot, axis, after, steps, judge, is_ray=is_ray)
        self.team.on_tiles(Tile.save, snapshot, [axis])
        return status is Status.OPTIMAL, check

    def run(
        self, snapshot: str | None, axis: Axis, after: Check, steps: int, judge: Judge, *, is_ray: bool = False
    ) -> tuple[Status, Check]:
        """The same with any judge, and from zero if there is no snapshot. The candidate is where it ended."""
        team, state = self.team, self.state
        if state.side is None:
            # With the data at zero, a ray may stray into lines of huge cost or bound. It may also need lines that it
            # does not yet use. So those are frozen in every other refinement. Steps fitted to the rest would make
            # negligible entries count.
            is_confined = is_ray and state.refinements % 2 == 0
            state.refinements += is_ray
            for name, field in _SET_ASIDE.items():
                team.on_tiles(Tile.save, name, list(Axis), field)
            team.on_tiles(Tile.restore, snapshot, [axis], Field.POINT)
            team.on_tiles(Tile.restore, None, [axis.other], Field.POINT)
            weight = state.main.weight if snapshot else state.first_weight
            last = min(after.iterations + steps, state.main.last_iteration or after.iterations + steps)
            state.side = SideRun(Leg(after.iterations, last, after.restarts, weight, fits_steps=not is_confined))
            if is_confined:
                team.on_tiles(rays.freeze_unused_lines, axis)
        team.on_tiles(iterates.zero_data, is_ray or axis is Axis.COLS, is_ray or axis is Axis.ROWS)
        status, end = Coordinator(self.method, state.side.leg, judge, self.budget).run()
        state.side = None
        team.on_tiles(iterates.zero_data, False, False)
        for name, field in _SET_ASIDE.items():
            team.on_tiles(Tile.restore, name, list(Axis), field)
        return status, replace(after, iterations=end.iterations, restarts=end.restarts)

    def save(self, snapshot: str) -> None:
        self.team.on_tiles(Tile.save, snapshot, list(Axis))

    def restore(self, snapshot: str) -> Measures:
        self.team.on_tiles(Tile.restore, snapshot, list(Axis))
        return Measures.from_sums(self.team.on_tiles(iterates.measure), self.state.norms)
