"""What a shard needs of the other shards. The runtime supplies it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

from distlp.kernels.interface import Array
from distlp.options import Device


class Group(Protocol):
    def all_reduce(self, vector: Array, *, largest: bool = False) -> None:
        """Replace `vector` on every member by the members' sum, or their maximum."""


@dataclass
class Traffic:
    """Of a rank's all-reduces so far."""

    bytes_sent: float = 0.0
    seconds: float = 0.0


class Peers(Protocol):
    rank: int
    size: int
    traffic: "Traffic"

    def exchange(self, outgoing: Sequence[Any]) -> list[Any]:
        """Send `outgoing[r]` to each rank r; return what each rank sent here. All ranks call it together."""

    def group(self, ranks: Sequence[int], device: Device) -> Group:
        """Join the group of `ranks`, which all call this together."""


class Alone:
    """The peers, and the groups, of a team of one."""

    rank = 0
    size = 1
    traffic = Traffic()

    def exchange(self, outgoing: Sequence[Any]) -> list[Any]:
        return list(outgoing)

    def group(self, ranks: Sequence[int], device: Device) -> Group:
        return self

    def all_reduce(self, vector: Array, *, largest: bool = False) -> None:
        """The sum over one member is what it already has."""
