"""A rank's edges of a distributed graph, in batches that may wait in scratch."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from distlp.kernels.cpu.edges import ID_MASK, hash_keys
from distlp.kernels.cpu.grouping import plain
from distlp.kernels.cpu.numbering import numbered
from distlp.linalg.collectives import all_reduce
from distlp.model.pieces import Indices
from distlp.partition.homes import Homes
from distlp.storage.spool import Held, Spool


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
    hash_keys(plain(ids, np.int64), bits, hashes := np.empty(ids.size, np.int64))
    return hashes
