"""Short runs on the team's tile with its costs, its bounds or both at zero.

PDHG solves such a problem of feasibility alone much faster than an LP, and ends near where it started.
"""

from dataclasses import dataclass, replace

from distlp.algorithm.budget import Budget
from distlp.algorithm.coordinator import Coordinator, Judge, Method
from distlp.algorithm.measures import Check, Measures
from distlp.algorithm.state import Leg, SideRun, TileState
from distlp.backends.interface import Axis
from distlp.result import Status
from distlp.runtime.team import Team
from distlp.shard import iterates
from distlp.shard.part import Field
from distlp.shard.tile import Tile

_SET_ASIDE = {"main_step": Field.STEP, "main_reach": Field.REACH}


@dataclass(frozen=True)
class SideRuns:
    """If the state has a side run under way, a call takes that one up again."""

    team: Team
    method: Method
    state: TileState
    budget: Budget

    def make_feasible(
        self, snapshot: str, axis: Axis, after: Check, steps: int, *, residual: float, is_ray: bool = False
    ) -> tuple[bool, Check]:
        """Move the snapshot's x (COLS) or y (ROWS) until its relative residual is at most `residual`.

        A ray is feasible for the problem with both costs and bounds at zero, and `residual` is then a share
        of its residual at the start. Returns whether that was reached, and `after` with the steps counted.
        """

        def judge(check: Check) -> Status | None:
            measures, side = check.measures, self.state.side
            assert side is not None
            found = measures.primal_residual if axis is Axis.COLS else measures.dual_residual
            if side.residual is None:
                side.residual = residual * found if is_ray else residual
            if not measures.is_finite:
                return Status.NUMERICAL_ERROR
            return Status.OPTIMAL if found <= side.residual else None

        status, check = self.run(snapshot, axis, after, steps, judge, is_ray=is_ray)
        self.team.on_tiles(Tile.save, snapshot, [axis])
        return status is Status.OPTIMAL, check

    def run(
        self, snapshot: str | None, axis: Axis, after: Check, steps: int, judge: Judge, *, is_ray: bool = False
    ) -> tuple[Status, Check]:
        """The same with any judge, and from zero if there is no snapshot. The candidate is where it ended."""
        team, state = self.team, self.state
        if state.side is None:
            for name, field in _SET_ASIDE.items():
                team.on_tiles(Tile.save, name, list(Axis), field)
            team.on_tiles(Tile.restore, snapshot, [axis], Field.POINT)
            team.on_tiles(Tile.restore, None, [axis.other], Field.POINT)
            weight = state.main.weight if snapshot else state.first_weight
            last = min(after.iterations + steps, state.main.last_iteration or after.iterations + steps)
            state.side = SideRun(Leg(after.iterations, last, after.restarts, weight))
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
