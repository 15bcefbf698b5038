"""Sorting arriving records into buckets, compactly, until a panel is built from each."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from distlp.linalg.routing import sort_by_key
from distlp.model.pieces import Indices
from distlp.storage.spool import Held, Spool


def squeezed(values: NDArray[Any]) -> NDArray[Any]:
    """`values`, or a single one if they are all equal."""
    constant = values.size > 1 and values[0] == values[-1] and values.min() == values.max()
    return values[:1].copy() if constant else values


@dataclass
class _Batch:
    starts: Indices
    columns: list[Held]
    """The records, sorted by bucket. A constant column has length 1."""


class Buckets:
    """Records are sorted a batch at a time, so that each bucket's part of a write is not too small."""

    def __init__(self, count: int, spool: Spool, batch_length: int) -> None:
        self._count, self._spool = count, spool
        self._batch_length = batch_length if count > 1 else 0
        self._waiting: list[list[NDArray[Any]]] = []
        self._batches: list[_Batch] = []

    def add(self, keys: NDArray[Any], columns: Sequence[NDArray[Any]]) -> None:
        if keys.size:
            self._waiting.append([keys, *map(squeezed, columns)])
        if sum(chunk[0].size for chunk in self._waiting) >= self._batch_length:
            self._flush()

    def _flush(self) -> None:
        if not self._waiting:
            return
        lengths = [chunk[0].size for chunk in self._waiting]
        keys, *columns = (_joined(list(parts), lengths) for parts in zip(*self._waiting, strict=True))
        self._waiting = []
        order, starts = sort_by_key(np.broadcast_to(keys, sum(lengths)), self._count)
        held = [
            self._spool.put(column if order is None or column.size == 1 else column.take(order)) for column in columns
        ]
        self._batches.append(_Batch(starts, held))

    def counts(self) -> Indices:
        """How many records each bucket has."""
        self._flush()
        return np.diff(sum((batch.starts for batch in self._batches), np.zeros(self._count + 1, np.int64)))

    def take(self, buckets: range, dtypes: Sequence[Any]) -> list[NDArray[Any]]:
        """The columns of some buckets; a constant one is a read-only view that takes no memory.

        Take the buckets in order: a batch is dropped with its last records.
        """
        self._flush()
        spans = [(batch, slice(*batch.starts[[buckets.start, buckets.stop]].tolist())) for batch in self._batches]
        spans = [(batch, span) for batch, span in spans if span.start < span.stop]
        self._batches = [batch for batch in self._batches if batch.starts[buckets.stop] < batch.starts[-1]]
        total, columns = sum(span.stop - span.start for _, span in spans), []
        for number, dtype in enumerate(dtypes):
            value = _common_value([batch.columns[number] for batch, _ in spans])
            columns.append(np.empty(total, dtype) if value is None else np.broadcast_to(dtype(value), total))
        filled = 0
        spans.reverse()
        while spans:
            batch, span = spans.pop()
            target = slice(filled, filled := filled + span.stop - span.start)
            for column, held in zip(columns, batch.columns, strict=True):
                if column.flags.writeable:
                    column[target] = held if held.size == 1 else self._spool.get(held, span)
        return columns


def _common_value(parts: list[Any]) -> Any:
    values = {part[0] if part.size == 1 else None for part in parts}
    return values.pop() if len(values) == 1 else None


def _joined(parts: list[NDArray[Any]], lengths: list[int]) -> NDArray[Any]:
    if len(parts) == 1 or _common_value(parts) is not None:
        return parts[0]
    return np.concatenate([np.broadcast_to(part, length) for part, length in zip(parts, lengths, strict=True)])


def runs_within(costs: NDArray[Any], largest: float, breaks: Sequence[int] = ()) -> list[range]:
    """Join neighbours into runs that cost at most `largest`, or are single. A run also starts at each of `breaks`."""
    starts, filled = [], 0.0
    for number, cost in enumerate(costs.tolist()):
        if number in (0, *breaks) or filled + cost > largest:
            starts.append(number)
            filled = 0.0
        filled += cost
    return [range(*ends) for ends in pairwise([*starts, len(costs)])]
