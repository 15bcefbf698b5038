"""What a rank needs of the other ranks, in MPI's terms. `runtime.transports` supplies it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

from distlp.kernels.interface import Array
from distlp.options import Device


class Communicator(Protocol):
    def all_reduce(self, vector: Array, *, largest: bool = False) -> None:
        """Replace `vector` on every member by the members' sum, or their maximum."""


@dataclass
class Traffic:
    """What a rank's all-reduces have cost so far."""

    bytes_sent: float = 0.0
    seconds: float = 0.0


class World(Protocol):
    rank: int
    size: int
    traffic: Traffic

    def all_to_all(self, outgoing: Sequence[Any]) -> list[Any]:
        """Send `outgoing[r]` to each rank r; return what each rank sent here. All ranks call it together."""

    def communicator(self, ranks: Sequence[int], device: Device) -> Communicator:
        """A communicator among `ranks`, which all call this together."""


class SingleRank:
    """The `World`, and every `Communicator`, of a single process."""

    def __init__(self) -> None:
        self.rank, self.size, self.traffic = 0, 1, Traffic()

    def all_to_all(self, outgoing: Sequence[Any]) -> list[Any]:
        return list(outgoing)

    def communicator(self, ranks: Sequence[int], device: Device) -> Communicator:
        return self

    def all_reduce(self, vector: Array, *, largest: bool = False) -> None:
        """The sum over one member is what it already has."""
