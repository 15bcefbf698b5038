"""The solver's one loop: step, check, judge and restart, for every method, device and team size."""

import math
import time
from collections.abc import Callable
from typing import Protocol

from distlp.methods.restart import RestartRule
from distlp.methods.state import Leg
from distlp.methods.termination.kkt import Check, Measures
from distlp.result import Status
from distlp.system.budget import Budget

SHORTEST_BLOCK, LONGEST_BLOCK = 40, 200
_STEPS_PER_LENGTHENING = 2000
_SLICE_SECONDS = 1.0

Judge = Callable[[Check], Status | None]


class Method(Protocol):
    """What the team does in a step and at a restart. A method keeps its scalars in the leg."""

    restarts: RestartRule
    steps_in_a_check: int
    """1 if the candidate is a step ahead of z."""

    def start(self, leg: Leg) -> Measures:
        """Anchor at the team's `point`, and make that the candidate."""

    def advance(self, leg: Leg, steps: int, then_check: bool) -> Measures | None:
        """A check chooses the candidate, and changes nothing else."""

    def error(self, leg: Leg, measures: Measures) -> float:
        """The figure by whose decay restarts are timed."""

    def rebalance(self, leg: Leg) -> None:
        """Learn from the epoch that is ending. It keeps the candidate and the anchor."""

    def restart(self, leg: Leg) -> float:
        """Anchor at the candidate. Returns the error there."""


class Coordinator:
    def __init__(
        self,
        method: Method,
        leg: Leg,
        judge: Judge,
        budget: Budget,
        before_restart: Callable[[Check], tuple[Status | None, Check]] = lambda check: (None, check),
    ) -> None:
        """`before_restart` may use the team for other steps, if it ends the run or puts the candidate back."""
        self._method, self._leg, self._judge, self._budget = method, leg, judge, budget
        self._before_restart = before_restart
        self._slice = 1

    def run(self) -> tuple[Status, Check]:
        """From the team's `point` if the leg is new, and else from where it was paused."""
        leg, status = self._leg, None
        if leg.stage == "judged":  # a pause does not keep the candidate, and may have cut the verdict short
            measures = self._method.advance(leg, 0, True)
            assert measures is not None
            status = self._record(leg.check.iterations, measures)
        while status is None:
            if leg.stage == "new":
                leg.anchored_at = leg.first_iteration
                status = self._record(leg.first_iteration, self._method.start(leg))
            elif leg.stage == "stepping":
                status = self._record(*self._advance_block())
            elif leg.stage == "judged":
                self._choose_next()
            else:
                status = self._restart()
        return status, leg.check

    def _record(self, iterations: int, measures: Measures) -> Status | None:
        leg = self._leg
        leg.check, leg.stage = Check(iterations, leg.restarts, leg.step, leg.weight, measures), "judged"
        if status := self._judge(leg.check):
            return status
        if status := self._budget.stop_reason(iterations):
            if iterations == leg.first_iteration:
                self._plan_block()
            self._budget.pause(iterations, True)
            return status
        return Status.ITERATION_LIMIT if leg.last_iteration is not None and iterations >= leg.last_iteration else None

    def _choose_next(self) -> None:
        leg = self._leg
        done, error = leg.check.iterations - leg.first_iteration, self._method.error(leg, leg.check.measures)
        age = leg.check.iterations - leg.anchored_at
        if done and self._method.restarts.is_due(error, leg.previous_error, leg.anchor_error, age, done):
            self._method.rebalance(leg)
            leg.stage = "restarting"
        else:
            leg.previous_error = error
            self._plan_block()

    def _restart(self) -> Status | None:
        leg = self._leg
        status, check = self._before_restart(leg.check)
        has_stepped, leg.check = check.iterations > leg.check.iterations, check
        if status:
            return status
        leg.restarts, leg.anchored_at, leg.age = check.restarts + 1, check.iterations, 0
        leg.anchor_error, leg.previous_error = self._method.restart(leg), math.inf
        self._plan_block()
        if has_stepped and (status := self._budget.stop_reason(check.iterations)):
            self._budget.pause(check.iterations, True)
        return status

    def _plan_block(self) -> None:
        """Checks cost about three steps each, and early ones are worth more."""
        leg = self._leg
        lengthenings = (leg.check.iterations - leg.first_iteration) // _STEPS_PER_LENGTHENING
        leg.next_check = leg.check.iterations + min(SHORTEST_BLOCK * (1 + lengthenings), LONGEST_BLOCK)
        leg.stage = "stepping"

    def _advance_block(self) -> tuple[int, Measures]:
        """The block is cut into slices by the clock, to notice a stop in time. That changes no bit."""
        leg, budget = self._leg, self._budget
        at_age_zero = leg.anchored_at + self._method.steps_in_a_check
        last = min(leg.next_check, budget.iterations, math.inf if leg.last_iteration is None else leg.last_iteration)
        while True:
            is_stopping = budget.stop_reason(at_age_zero + leg.age) is not None
            budget.pause(at_age_zero + leg.age, is_stopping)
            left = 0 if is_stopping else max(int(last) - at_age_zero - leg.age, 0)
            steps, began = min(self._slice, left), time.monotonic()
            # The last check may be off the schedule, so the pause must come before it.
            then_check = steps == left and (steps == 0 or last < budget.iterations)
            with budget.stopwatch("stepping"):
                measures = self._method.advance(leg, steps, then_check)
            leg.age += steps
            if measures is not None:
                return at_age_zero + leg.age, measures
            seconds = max(time.monotonic() - began, 1e-6)
            if seconds > _SLICE_SECONDS / 2:
                block = leg.next_check - leg.check.iterations
                budget.meter("stepping to the next check", block - (left - steps), block)
            self._slice = max(1, int(steps * _SLICE_SECONDS / seconds))
