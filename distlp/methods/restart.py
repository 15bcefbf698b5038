"""When to make the candidate the new anchor."""

from dataclasses import dataclass
from typing import Protocol


class RestartRule(Protocol):
    def is_due(self, *, error: float, previous_error: float, anchor_error: float, age: int, iterations: int) -> bool:
        """`previous_error` is infinite at an epoch's first check, and `anchor_error` all through the first epoch."""


@dataclass(frozen=True)
class ErrorDecay:
    """PDLP's three criteria."""

    sufficient_decay: float
    necessary_decay: float
    longest_epoch: float
    """An epoch ends once it makes up this fraction of all steps so far."""

    def is_due(self, *, error: float, previous_error: float, anchor_error: float, age: int, iterations: int) -> bool:
        sufficient = error <= self.sufficient_decay * anchor_error
        stalled = previous_error < error <= self.necessary_decay * anchor_error
        return sufficient or stalled or age >= self.longest_epoch * iterations
