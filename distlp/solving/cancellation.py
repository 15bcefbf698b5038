"""Giving up on an interrupt or the time limit, before there is any point to return."""

import time

from distlp.messages.progress import Meter
from distlp.result import Status
from distlp.system.budget import Budget

_GRACE_SECONDS, _SHORT_LIMIT = 2.0, 5.0
"""Loading may overrun a short time limit, so that a small problem always gets a point."""


class Stopped(BaseException):
    """Like `KeyboardInterrupt`, it must pass the handlers of errors."""

    def __init__(self, status: Status) -> None:
        self.status = status


class Cancellation:
    """Raises `Stopped` from the meter and from waits, except while the iteration looks out for itself."""

    def __init__(self, budget: Budget, meter: Meter) -> None:
        self._budget, self._meter = budget, meter
        self._latest = max(budget.deadline, min(budget.deadline + _GRACE_SECONDS, time.monotonic() + _SHORT_LIMIT))
        self.is_enabled = True

    def watch(self) -> None:
        if self.is_enabled and self._budget.interrupt.is_set():
            raise Stopped(Status.INTERRUPTED)
        if self.is_enabled and time.monotonic() > self._latest:
            raise Stopped(Status.TIME_LIMIT)

    def meter(self, phase: str, done: float, total: float | None) -> None:
        self.watch()
        self._meter(phase, done, total)
