"""When to make the candidate the new anchor."""

from dataclasses import dataclass


@dataclass(frozen=True)
class RestartRule:
    sufficient_decay: float
    necessary_decay: float
    longest_epoch: float
    """As a share of all steps so far."""

    def is_due(self, *, error: float, previous_error: float, anchor_error: float, age: int, iterations: int) -> bool:
        """The errors are those now, at the previous check, and at the anchor, `age` steps ago."""
        sufficient = error <= self.sufficient_decay * anchor_error
        stalled = previous_error < error <= self.necessary_decay * anchor_error
        return sufficient or stalled or age >= self.longest_epoch * iterations
