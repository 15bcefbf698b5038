"""A rank's edges of a distributed graph, in batches that may wait in scratch."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from distlp.kernels.cpu.numbering import numbered
from distlp.linalg.collectives import all_reduce
from distlp.model.pieces import Indices
from distlp.partition.homes import Homes
from distlp.storage.spool import Held, Spool

ID_BITS = 40
ID_MASK = (1 << ID_BITS) - 1
"""A vertex's *label* has its id in these bits, and the logarithm of its weight above them."""


class Edges(NamedTuple):
    """A batch lists each of its vertices once, so that a value crosses the network once for all their edges."""

    labels: Indices
    first: NDArray[np.int32]
    """Each edge's two ends, as places among the labels."""
    second: NDArray[np.int32]
    weight: NDArray[Any]

    @classmethod
    def between(cls, homes: Homes, first: Indices, second: Indices, weight: NDArray[Any]) -> "Edges":
        labels, ends = numbered(np.concatenate([first, second]))
        if (order := homes.order_of(labels & ID_MASK)) is not None:
            places = np.empty(order.size, np.int32)
            places[order] = np.arange(order.size, dtype=np.int32)
            labels, ends = labels.take(order), places.take(ends)
        return cls(labels, ends[: first.size], ends[first.size :], weight)

    @property
    def ids(self) -> Indices:
        return self.labels & ID_MASK


class EdgeStore:
    def __init__(self, homes: Homes, spool: Spool) -> None:
        self.homes, self._spool, self._batches = homes, spool, list[list[Held]]()

    def add(self, edges: Edges) -> None:
        self._batches.append([self._spool.put(array) for array in edges])

    def __iter__(self) -> Iterator[Edges]:
        """All ranks go through their batches together, and one that has run out gets empty ones."""
        nothing: list[Held] = [np.empty(0, kind) for kind in (np.int64, np.int32, np.int32, np.int64)]
        missing = all_reduce(self.homes.links, len(self._batches), max) - len(self._batches)
        return (Edges(*map(self._spool.get, batch)) for batch in [*self._batches, *[nothing] * missing])

    def close(self) -> None:
        self._batches = []
        self._spool.close()


def log_of(values: NDArray[Any]) -> NDArray[np.int32]:
    """About 8 log2(values), and 0 below 1."""
    logs = values.astype(np.float32).view(np.int32)
    logs >>= 20
    logs -= 127 << 3
    return np.maximum(logs, 0, out=logs)


def hash_of(ids: Indices, bits: int) -> Indices:
    mixed = ids.view(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    mixed ^= mixed >> np.uint64(32)
    mixed *= np.uint64(0xD6E8FEB86659FD93)
    return (mixed >> np.uint64(64 - bits)).view(np.int64)
