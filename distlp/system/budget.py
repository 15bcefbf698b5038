"""The limits that end a run before it converges, and who watches it meanwhile."""

import math
import threading
import time
from dataclasses import dataclass, field

from distlp.messages.progress import Meter, Stopwatch, no_meter
from distlp.result import Status

STOPS = (Status.INTERRUPTED, Status.ITERATION_LIMIT, Status.TIME_LIMIT)


@dataclass(frozen=True)
class Budget:
    deadline: float = math.inf
    """When to stop, on the clock of `time.monotonic`."""
    iterations: float = math.inf
    interrupt: threading.Event = field(default_factory=threading.Event)
    meter: Meter = no_meter
    """It is told how the work between two checks goes, which on a giant problem takes minutes."""
    stopwatch: Stopwatch = field(default_factory=Stopwatch)

    def stop_reason(self, iterations: int = -1) -> Status | None:
        if self.interrupt.is_set():
            return Status.INTERRUPTED
        if iterations >= self.iterations:
            return Status.ITERATION_LIMIT
        return Status.TIME_LIMIT if time.monotonic() >= self.deadline else None
