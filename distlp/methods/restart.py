"""When to make the candidate the new anchor."""

from dataclasses import dataclass


@dataclass(frozen=True)
class RestartRule:
    sufficient_decay: float
    necessary_decay: float
    longest_epoch: float
    """An epoch ends once it makes up this fraction of all steps so far."""

    def is_due(self, *, error: float, previous_error: float, anchor_error: float, age: int, iterations: int) -> bool:
        """PDLP's three criteria. The anchor was set `age` steps ago, and `previous_error` is the last check's."""
        sufficient = error <= self.sufficient_decay * anchor_error
        stalled = previous_error < error <= self.necessary_decay * anchor_error
        return sufficient or stalled or age >= self.longest_epoch * iterations
