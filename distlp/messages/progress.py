"""How long-running work tells where it stands, and where its time went."""

import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from enum import StrEnum
from typing import Protocol


class Meter(Protocol):
    def __call__(self, phase: str, done: float, total: float | None) -> None:
        """`done` of `total` is finished in `phase` ("reading", "loading", ...); `total` may be unknown."""


def no_meter(phase: str, done: float, total: float | None) -> None:
    """The meter of a caller that shows nothing."""


class Phase(StrEnum):
    """What a solve's time is booked to. The values are the keys of `phases` in its history."""

    STARTING = "starting"
    LOADING = "loading"
    PRESOLVE = "presolve"
    SCALING = "scaling"
    STEPPING = "stepping"
    RESTARTS = "restarts and verdicts"
    PRICING = "pricing"
    SELECTING = "selecting columns"
    CHECKPOINTS = "checkpoints"
    RECOVERING = "recovering"
    CROSSOVER = "crossover"
    WRITING = "writing"


class Stopwatch:
    """Seconds by phase. The time of a phase within another counts only for the inner one."""

    def __init__(self) -> None:
        self.seconds: dict[str, float] = defaultdict(float)
        self._running: list[str] = []
        self._since = 0.0

    @contextmanager
    def __call__(self, phase: Phase) -> Iterator[None]:
        self._book()
        self._running.append(phase.value)
        try:
            yield
        finally:
            self._book()
            self._running.pop()

    def _book(self) -> None:
        now = time.monotonic()
        if self._running:
            self.seconds[self._running[-1]] += now - self._since
        self._since = now
