"""The solver's one loop, for every method, device and number of ranks."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar, Protocol, TypeAlias

from distlp.linalg.vectors import Vector
from distlp.messages.progress import Phase
from distlp.methods.restart import RestartRule
from distlp.methods.state import DIAGONAL, MetricPlan, RunState
from distlp.methods.termination.kkt import IterationStats, KktResiduals
from distlp.model.norms import Norms
from distlp.result import Status
from distlp.runtime.executor import Executor
from distlp.system.budget import STOPS, Budget

_SECONDS_PER_CALL = 1.0

Outcome: TypeAlias = tuple[Status | None, IterationStats]
"""A status if the run is to end, and the statistics of the candidate."""


class Checkpoint(Protocol):
    def __call__(self, iterations: int, *, is_last: bool) -> None:
        """Write a checkpoint if one is due, or if this `is_last` chance because the run is about to stop."""


class Method(Protocol):
    """What a step and a restart are. An instance serves one run, and keeps its scalars in that run's state."""

    State: ClassVar[type]
    vectors: ClassVar[tuple[Vector, ...]]
    """The vectors that the method keeps beside those that every space has."""
    metric: ClassVar[tuple[Vector, ...]]
    """The vectors from which its steps take their lengths."""
    steps_in_a_check: ClassVar[int]
    """1 if a check's candidate is a step ahead of the iterate, and else 0."""

    def __init__(
        self, executor: Executor, norms: Norms, budget: Budget, run: RunState, plan: MetricPlan = DIAGONAL
    ) -> None: ...

    @property
    def restart_rule(self) -> RestartRule:
        """That of the present epoch."""

    def start(self) -> KktResiduals:
        """Make the iterate, projected, both the anchor and the candidate."""

    def advance(self, steps: int, *, then_check: bool) -> KktResiduals | None:
        """Take steps. A check then chooses and measures the candidate, and changes nothing else."""

    def error(self, kkt: KktResiduals) -> float:
        """The figure by whose decay restarts are timed."""

    def adapt(self) -> None:
        """Update the primal weight and the preconditioner from the epoch that ends. It may use up the iterate."""

    def restart(self) -> None:
        """Make the candidate the anchor and the iterate."""

    def begin_epoch(self) -> float:
        """Make ready for steps from there, on tiles that may have changed since. Returns the error at the anchor."""


def no_checkpoint(iterations: int, *, is_last: bool) -> None:
    """The `Checkpoint` of a run that is not to be resumed."""


@dataclass
class Loop:
    method: Method
    state: RunState
    test_termination: Callable[[IterationStats], Outcome]
    budget: Budget
    checkpoint: Checkpoint = no_checkpoint
    subproblems: Sequence[Callable[[IterationStats], Outcome | None]] = ()
    """Before a restart, the first of these that is due is solved. The others answer None."""
    review: Callable[[], None] = lambda: None
    """It may give the run other tiles between two epochs."""
    _steps_per_call: int = 1

    def run(self) -> tuple[Status, IterationStats]:
        """Iterate until a status is reached, from the tiles' iterate or from where a checkpoint was written."""
        status = None
        if not self.state.next_check:
            status = self._start()
        elif self.state.is_restarting:
            status = self._restart()
        while status is None:
            stats = self._advance_to_next_check()
            if status := self._termination(stats) or self._limit():
                break
            if self._restart_is_due():
                self.method.adapt()
                status = self._restart()
            else:
                self._schedule_check()
        return status, self.state.stats

    def _start(self) -> Status | None:
        state = self.state
        state.anchored_at = state.first_iteration
        status = self._termination(self._stats(state.first_iteration, self.method.start()))
        state.previous_error = self.method.error(state.stats.kkt)
        self._schedule_check()
        return status or self._limit()

    def _termination(self, stats: IterationStats) -> Status | None:
        self.state.stats = stats
        status, self.state.stats = self.test_termination(stats)
        return status

    def _limit(self) -> Status | None:
        """The limit that ends the run, if any. A checkpoint lacks the candidate, so a resumed run repeats the check."""
        iterations, last = self.state.stats.iterations, self.state.last_iteration
        if stop := self.budget.stop_reason(iterations):
            self.checkpoint(iterations, is_last=True)
            return stop
        return Status.ITERATION_LIMIT if last is not None and iterations >= last else None

    def _restart_is_due(self) -> bool:
        state, iterations = self.state, self.state.stats.iterations
        error, previous = self.method.error(state.stats.kkt), state.previous_error
        state.previous_error = error
        return self.method.restart_rule.is_due(
            error=error,
            previous_error=previous,
            anchor_error=state.anchor_error,
            age=iterations - state.anchored_at,
            iterations=iterations - state.first_iteration,
        )

    def _restart(self) -> Status | None:
        state, before = self.state, self.state.stats
        status, stats = next(filter(None, (solve(before) for solve in self.subproblems)), (None, before))
        state.is_restarting = status in STOPS
        if state.is_restarting:  # a resumed run solves the subproblem again from its start
            self.checkpoint(before.iterations, is_last=True)
        state.stats = stats
        if status:
            return status
        state.restarts, state.anchored_at, state.age = stats.restarts + 1, stats.iterations, 0
        self.method.restart()
        self.review()
        state.anchor_error, state.previous_error = self.method.begin_epoch(), math.inf
        self._schedule_check()
        if stats.iterations > before.iterations and (status := self.budget.stop_reason(stats.iterations)):
            self.checkpoint(stats.iterations, is_last=True)
        return status

    def _schedule_check(self) -> None:
        iterations = self.state.stats.iterations
        self.state.next_check = iterations + self.method.restart_rule.check_interval(
            iterations - self.state.first_iteration
        )

    def _advance_to_next_check(self) -> IterationStats:
        """The steps are taken about a second's worth to a call, to notice a stop in time. That changes no bit."""
        state, budget = self.state, self.budget
        at_age_zero = state.anchored_at + self.method.steps_in_a_check
        last = min(
            state.next_check, budget.iterations, math.inf if state.last_iteration is None else state.last_iteration
        )
        while True:
            is_stopping = budget.stop_reason(at_age_zero + state.age) is not None
            self.checkpoint(at_age_zero + state.age, is_last=is_stopping)
            left = 0 if is_stopping else max(int(last) - at_age_zero - state.age, 0)
            steps, began = min(self._steps_per_call, left), time.monotonic()
            # The last check may be off the schedule, so the checkpoint must come before it.
            then_check = steps == left and (steps == 0 or last < budget.iterations)
            with budget.stopwatch(Phase.STEPPING):
                kkt = self.method.advance(steps, then_check=then_check)
            state.age += steps
            if kkt is not None:
                return self._stats(at_age_zero + state.age, kkt)
            seconds = max(time.monotonic() - began, 1e-6)
            if seconds > _SECONDS_PER_CALL / 2:
                interval = state.next_check - state.stats.iterations
                budget.meter("stepping to the next check", interval - (left - steps), interval)
            self._steps_per_call = max(1, int(steps * _SECONDS_PER_CALL / seconds))

    def _stats(self, iterations: int, kkt: KktResiduals) -> IterationStats:
        return IterationStats(iterations, self.state.restarts, self.state.step_size, self.state.primal_weight, kkt)
