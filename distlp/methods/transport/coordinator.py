"""The rounds of a transport, from its coarsest level to the problem itself."""

import logging
from collections.abc import Callable
from dataclasses import replace
from operator import add

from distlp.messages.progress import Phase
from distlp.methods.driver import Context
from distlp.methods.loop import Outcome
from distlp.methods.state import MetricPlan, WorkingSetState
from distlp.methods.termination.criteria import StoppingTest
from distlp.methods.termination.kkt import IterationStats, KktResiduals
from distlp.methods.transport import worker
from distlp.methods.transport.plans import Plan
from distlp.methods.transport.worker import Assignment, Bounds, PairSet
from distlp.methods.working_set.rounds import FIRST_ROUND, ROUND_GROWTH, Rounds, on_working_sets
from distlp.methods.working_set.sizing import ProblemSize
from distlp.model.norms import Norms
from distlp.model.pieces import Floats
from distlp.result import Status
from distlp.runtime.executor import first

logger = logging.getLogger(__name__)

PER_POINT, _UNGUIDED_PER_POINT, _FEWEST_PAIRS = 4, 10, 10_000
_COARSE_GAIN, _LOOSEST = 5.0, 0.1
"""A coarse level ends when its gap is so many times less than at its start. More would be lost in refining."""
_PROGRESS, _PATIENCE, _OF_OUTSIDE = 0.7, 3, 0.3
"""A round stalls if the gap misses the first fraction of its best, and pairs outside make up the last of it."""
_LONG_ROUND, _CLOSING, _LEAST_DROPPING = 400, 6, 0.01
"""Beyond so many steps, a round's factor drops less by this power of its length, down to this fraction.
What is dropped holds back the moves across a large cloud, and more steps do not make up for that."""
_NOISE, _NOISE_OF_COSTS = 1e-13, 1e-15
_MOST_CENTRINGS = 3
_NEVER = StoppingTest(1e-300, 1e-300, guard=False)
"""A round takes all its steps, as only the bounds can tell how good its point is."""


class TransportMethod(Rounds):
    tables = worker.TABLES

    def __init__(
        self,
        context: Context,
        assignment: Assignment,
        typical_cost: float,
        fits: Callable[[float, int], bool],
        metric_for: Callable[[float, int], MetricPlan],
    ) -> None:
        """`metric_for` takes what `fits` does, since a factor gets the memory that the present set leaves."""
        super().__init__(context, ProblemSize(0, 0, 0), assignment.device, fits)
        self._levels, self._metric_for = assignment.levels, metric_for
        self._least_scale = _NOISE_OF_COSTS * typical_cost * float(assignment.clouds.masses[0].sum())

    def start(self, plan: Plan | None, potentials: Floats | None) -> None:
        """A start that the user gives takes the place of the coarse levels, if it is as good as they would be."""
        if potentials is not None:
            self._start_at(0, plan, potentials)
            if not self._levels.coarsest or self._residuals(self._price()).gap <= _LOOSEST:
                return
            logger.info("the warm start is far from the optimum, so coarser problems take its place")
        self._start_at(self._levels.coarsest, None, None)

    def _start_at(self, level: int, plan: Plan | None, potentials: Floats | None) -> None:
        self._open(level, IterationStats.before_start())
        self.reopen()
        with self._budget.stopwatch(Phase.PRICING):
            on_working_sets(self._executor, first, PairSet.start, plan, potentials)

    def reopen(self) -> None:
        self._note_size(self._state.level)
        on_working_sets(self._executor, first, PairSet.go_to, self._state.level)

    def run(self) -> tuple[Status, IterationStats, Plan, Floats]:
        """After a stop, the point goes straight to the finest level, so that there is always a plan."""
        while True:
            status, stats = self._run_rounds(self._state.last)
            if not (level := self._state.level):
                assert status is not None
                plan, cost, potentials = on_working_sets(self._executor, first, PairSet.answer)
                kkt = self._residuals(self._bounds._replace(upper=min(cost, self._bounds.upper)))
                # Cancelling the plan's cycles may close a gap that a stop has left open.
                status = Status.OPTIMAL if kkt.gap <= self._test.gap_tol else status
                return status, replace(stats, kkt=kkt), plan, potentials
            self._open(level - 1 if status is Status.OPTIMAL else 0, stats)
            with self._budget.stopwatch(Phase.PRICING):
                on_working_sets(self._executor, first, PairSet.refine, self._state.level)

    def _open(self, level: int, after: IterationStats) -> None:
        self._note_size(level)
        per_point = max(_UNGUIDED_PER_POINT if level == self._levels.coarsest else 0, _FEWEST_PAIRS // self._size.rows)
        per_point = per_point if self._has_room(per_point) else 0
        self._context.state.working_set = WorkingSetState(
            per_row=max(per_point, PER_POINT),
            inner_tol=0.0,
            round_steps=FIRST_ROUND,
            stalls=0,
            primal_weight=None,
            norms=Norms(0.0, 0.0),
            last=after,
            level=level,
        )

    def _note_size(self, level: int) -> None:
        sources, targets = self._levels.shape_of(level)
        self._size = ProblemSize(sources + targets, sources * targets, 2 * sources * targets)
        if level:
            self._budget.meter(f"starting from {sources:,} by {targets:,} points", 0, None)

    def _has_room(self, per_point: int) -> bool:
        return self._fits(pairs_for(self._size.rows, per_point) / self._executor.size, per_point)

    def _price(self) -> Bounds:
        state, tol, self.passes = self._state, self._test.gap_tol, self.passes + 1
        with self._budget.stopwatch(Phase.PRICING):
            bounds = on_working_sets(self._executor, first, PairSet.price, state.per_row, tol)
            # Rounding excuses a gap only if the potentials have to be so large.
            may_centre = state.centrings < _MOST_CENTRINGS and bounds.upper - bounds.lower > tol * abs(bounds.upper)
            is_excused = bounds.upper - bounds.lower <= _NOISE * bounds.terms
            if may_centre and is_excused and on_working_sets(self._executor, min, PairSet.centre):
                state.centrings += 1
                return bounds._replace(terms=0.0)
        return bounds

    def _price_or_prove(self, before: IterationStats) -> Outcome:
        state = self._state
        self._bounds = bounds = self._price()
        stats = replace(state.last, kkt=self._residuals(bounds))
        logger.debug("level %d, step %d: %s, gap %.1e", state.level, stats.iterations, bounds, stats.kkt.gap)
        if not state.level:  # a coarse problem's bounds are none of ours
            self._context.observe(stats)
        return None, stats

    def _residuals(self, bounds: Bounds) -> KktResiduals:
        """An optimum that rounding cannot tell from zero is held to that rounding."""
        error, noise = max(bounds.upper - bounds.lower, 0.0), _NOISE * bounds.terms + self._least_scale
        scale = max(abs(bounds.upper), noise / self._test.gap_tol if error <= noise else 0.0) or error
        gap = error / scale if scale else 0.0
        return replace(
            KktResiduals.filled(0.0),
            objective=bounds.upper,
            dual_objective=min(bounds.lower, bounds.upper),
            gap=gap,
            column_gap=error,
            objective_size=scale,
            outside_improvement=bounds.missing,
        )

    def _verdict(self, state: WorkingSetState, stats: IterationStats, stop: Status | None) -> Outcome:
        tol = self._test.gap_tol
        if state.level:
            state.inner_tol = state.inner_tol or min(stats.kkt.gap / _COARSE_GAIN, _LOOSEST)
            if stop:
                return stop, stats
            tol = max(state.inner_tol, tol / 2)
        is_broken = state.inner_status is Status.NUMERICAL_ERROR
        return Status.OPTIMAL if stats.kkt.gap <= tol else Status.NUMERICAL_ERROR if is_broken else stop, stats

    def _renew(self, stats: IterationStats) -> bool:
        state, kkt = self._state, stats.kkt
        growth = ROUND_GROWTH if state.rounds else 1.0
        if kkt.gap < _PROGRESS * state.best_error:
            state.best_error, state.stalls = kkt.gap, 0
        elif kkt.outside_improvement > _OF_OUTSIDE * kkt.column_gap:
            state.stalls += 1
            growth = growth if state.stalls > _PATIENCE else 1.0  # other pairs help more than further steps
        state.round_steps *= growth
        if state.stalls >= _PATIENCE and self._has_room(2 * state.per_row):
            state.per_row, state.stalls = 2 * state.per_row, 0
        with self._budget.stopwatch(Phase.SELECTING):
            pairs = on_working_sets(self._executor, add, PairSet.renew, state.per_row, keeps_all=not state.rounds)
        if not self._fits(pairs / self._executor.size, state.per_row):  # where costs tie, the pairs in use pile up
            state.per_row = 1
        self.restrict(pairs)
        return True

    def _solve_restricted(self) -> None:
        state = self._state
        dropping = max(min(_LONG_ROUND / state.round_steps, 1.0) ** _CLOSING, _LEAST_DROPPING)
        self._take_steps(_NEVER, replace(self._metric_for(self._columns_per_rank, state.per_row), dropping=dropping))
        state.primal_weight = state.last.primal_weight


def pairs_for(points: int, per_point: int) -> float:
    """About the most that a set has: those listed, as many that are kept, and those in use."""
    return points * (2 * per_point + 4)
