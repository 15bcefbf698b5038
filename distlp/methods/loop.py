"""The solver's one loop, for every method, device and number of ranks."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar, Protocol, TypeAlias

from distlp.linalg.vectors import Vector
from distlp.messages.progress import Phase
from distlp.methods.restart import RestartRule
from distlp.methods.state import RunState
from distlp.methods.termination.kkt import Check, Measures
from distlp.model.norms import Norms
from distlp.result import Status
from distlp.runtime.executor import Team
from distlp.system.budget import STOPS, Budget

SHORTEST_INTERVAL, LONGEST_INTERVAL = 40, 200
"""The number of steps between two checks grows from the one to the other."""
_STEPS_PER_LENGTHENING = 2000
_SLICE_SECONDS = 1.0

Outcome: TypeAlias = tuple[Status | None, Check]
"""A status if the run is to end, and the statistics of the candidate."""
Checkpoint: TypeAlias = Callable[[int, bool], None]
"""Offers to write a checkpoint at this iteration, and says whether the run is about to stop."""


class Method(Protocol):
    """What a step and a restart are. An instance serves one run, and keeps its scalars in that run's state."""

    State: ClassVar[type]
    vectors: ClassVar[tuple[Vector, ...]]
    """Those that it keeps beside the ones that every space has."""
    metric: ClassVar[tuple[Vector, ...]]
    """The vectors from which its steps take their lengths."""
    restart_rule: ClassVar[RestartRule]
    steps_in_a_check: ClassVar[int]
    """1 if a check's candidate is a step ahead of the iterate, and else 0."""

    def __init__(self, team: Team, norms: Norms, budget: Budget, run: RunState) -> None: ...

    def start(self) -> Measures:
        """Make the iterate, projected, both the anchor and the candidate."""

    def advance(self, steps: int, *, then_check: bool) -> Measures | None:
        """Take steps. A check then chooses and measures the candidate, and changes nothing else."""

    def error(self, measures: Measures) -> float:
        """The figure by whose decay restarts are timed."""

    def adapt(self) -> None:
        """Update the primal weight and the preconditioner from the epoch that ends. It may use up the iterate."""

    def restart(self) -> float:
        """Make the candidate the anchor and the iterate. Returns the error there."""


def no_checkpoint(iterations: int, is_last: bool) -> None:
    """For a run that is not to be resumed."""


@dataclass
class Loop:
    method: Method
    state: RunState
    test_termination: Callable[[Check], Outcome]
    budget: Budget
    checkpoint: Checkpoint = no_checkpoint
    subproblems: Sequence[Callable[[Check], Outcome | None]] = ()
    """Before a restart, the first of these that is due is solved. The others answer None."""
    _slice: int = 1

    def run(self) -> tuple[Status, Check]:
        """A new run starts from the tiles' iterate. Any other goes on from where its checkpoint was written."""
        status = self._restart() if self.state.is_restarting else None if self.state.next_check else self._start()
        while status is None:
            check = self._advance_to_next_check()
            if status := self._termination(check) or self._limit():
                break
            if self._restart_is_due():
                self.method.adapt()
                status = self._restart()
            else:
                self._schedule_check()
        return status, self.state.check

    def _start(self) -> Status | None:
        state = self.state
        state.anchored_at = state.first_iteration
        status = self._termination(self._stats(state.first_iteration, self.method.start()))
        state.previous_error = self.method.error(state.check.measures)
        self._schedule_check()
        return status or self._limit()

    def _termination(self, check: Check) -> Status | None:
        self.state.check = check
        status, self.state.check = self.test_termination(check)
        return status

    def _limit(self) -> Status | None:
        """A checkpoint does not hold the candidate, so a run that resumes from this one repeats the check."""
        iterations, last = self.state.check.iterations, self.state.last_iteration
        if stop := self.budget.stop_reason(iterations):
            self.checkpoint(iterations, True)
            return stop
        return Status.ITERATION_LIMIT if last is not None and iterations >= last else None

    def _restart_is_due(self) -> bool:
        state, iterations = self.state, self.state.check.iterations
        error, previous = self.method.error(state.check.measures), state.previous_error
        state.previous_error = error
        return self.method.restart_rule.is_due(
            error=error,
            previous_error=previous,
            anchor_error=state.anchor_error,
            age=iterations - state.anchored_at,
            iterations=iterations - state.first_iteration,
        )

    def _restart(self) -> Status | None:
        state, before = self.state, self.state.check
        status, check = next(filter(None, (solve(before) for solve in self.subproblems)), (None, before))
        state.is_restarting = status in STOPS
        if state.is_restarting:  # a resumed run solves the subproblem again from its start
            self.checkpoint(before.iterations, True)
        state.check = check
        if status:
            return status
        state.restarts, state.anchored_at, state.age = check.restarts + 1, check.iterations, 0
        state.anchor_error, state.previous_error = self.method.restart(), math.inf
        self._schedule_check()
        if check.iterations > before.iterations and (status := self.budget.stop_reason(check.iterations)):
            self.checkpoint(check.iterations, True)
        return status

    def _schedule_check(self) -> None:
        """Checks cost about three steps each, and early ones are worth more."""
        state = self.state
        lengthenings = (state.check.iterations - state.first_iteration) // _STEPS_PER_LENGTHENING
        state.next_check = state.check.iterations + min(SHORTEST_INTERVAL * (1 + lengthenings), LONGEST_INTERVAL)

    def _advance_to_next_check(self) -> Check:
        """The steps are cut into slices by the clock, to notice a stop in time. That changes no bit."""
        state, budget = self.state, self.budget
        at_age_zero = state.anchored_at + self.method.steps_in_a_check
        last = min(
            state.next_check, budget.iterations, math.inf if state.last_iteration is None else state.last_iteration
        )
        while True:
            is_stopping = budget.stop_reason(at_age_zero + state.age) is not None
            self.checkpoint(at_age_zero + state.age, is_stopping)
            left = 0 if is_stopping else max(int(last) - at_age_zero - state.age, 0)
            steps, began = min(self._slice, left), time.monotonic()
            # The last check may be off the schedule, so the checkpoint must come before it.
            then_check = steps == left and (steps == 0 or last < budget.iterations)
            with budget.stopwatch(Phase.STEPPING):
                measures = self.method.advance(steps, then_check=then_check)
            state.age += steps
            if measures is not None:
                return self._stats(at_age_zero + state.age, measures)
            seconds = max(time.monotonic() - began, 1e-6)
            if seconds > _SLICE_SECONDS / 2:
                interval = state.next_check - state.check.iterations
                budget.meter("stepping to the next check", interval - (left - steps), interval)
            self._slice = max(1, int(steps * _SLICE_SECONDS / seconds))

    def _stats(self, iterations: int, measures: Measures) -> Check:
        return Check(iterations, self.state.restarts, self.state.step_size, self.state.primal_weight, measures)
