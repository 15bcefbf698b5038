"""Giving up on an interrupt or the time limit, before there is any point to return."""

import time

from distlp.algorithm.budget import Budget
from distlp.progress import Meter
from distlp.result import Status

_GRACE_SECONDS = 2.0
"""Loading may overrun the time limit by this much, so that a small problem always gets a point."""


class Stopped(BaseException):
    """Like `KeyboardInterrupt`, it must pass the handlers of errors."""

    def __init__(self, status: Status) -> None:
        self.status = status


class Lookout:
    """Raises `Stopped` from the meter and from waits, except while the iteration looks out for itself."""

    def __init__(self, budget: Budget, meter: Meter) -> None:
        self._budget, self._meter = budget, meter
        self.is_on_duty = True

    def watch(self) -> None:
        if self.is_on_duty and self._budget.interrupt.is_set():
            raise Stopped(Status.INTERRUPTED)
        if self.is_on_duty and time.monotonic() > self._budget.deadline + _GRACE_SECONDS:
            raise Stopped(Status.TIME_LIMIT)

    def meter(self, phase: str, done: float, total: float | None) -> None:
        self.watch()
        self._meter(phase, done, total)
