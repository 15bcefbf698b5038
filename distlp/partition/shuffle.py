"""Sending the pieces that a rank has read to the ranks that own them.

All ranks read a piece, exchange, and read the next, so nobody has more than a piece per rank in flight.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

import numpy as np

from distlp.linalg.communicator import World
from distlp.model.axis import Axis
from distlp.model.pieces import Cols, Entries, Rows
from distlp.partition.buckets import Selection, group_by_key
from distlp.partition.grid import SHARED, Partition
from distlp.storage.solution import Values

Routed = TypeVar("Routed", Entries, Rows, Cols, Values)
Lines = TypeVar("Lines", Rows, Cols, Values)


def route_entries(pieces: Iterable[Entries], partition: Partition, world: World) -> Iterator[Entries]:
    rows, cols = partition.axes

    def owners(entries: Entries) -> Iterator[tuple[int, Selection]]:
        bands = rows.band[entries.row >> rows.bins.shift], cols.band[entries.col >> cols.bins.shift]
        return group_by_key(partition.rank_at(Axis.ROWS, *bands), world.size)

    return _route(pieces, owners, world)


def route_lines(pieces: Iterable[Lines], axis: Axis, partition: Partition, world: World) -> Iterator[Lines]:
    split = partition.axes[axis]

    def owners(lines: Lines) -> Iterator[tuple[int, Selection]]:
        bins = lines.index >> split.bins.shift
        # Keys from `size` on stand for all ranks of a band.
        keys = np.where(
            split.private_to == SHARED, world.size + split.band, partition.rank_at(axis, split.band, split.private_to)
        )
        for key, chosen in group_by_key(keys[bins], 2 * world.size):
            for rank in [key] if key < world.size else partition.band_ranks(axis, key - world.size):
                yield rank, chosen

    return _route(pieces, owners, world)


def select(piece: Routed, chosen: Selection) -> Routed:
    def part(column: Any) -> Any:
        if column is None:
            return None
        if isinstance(column, np.ndarray):
            return column[chosen]
        return column.take(np.arange(len(column))[chosen])  # a slice of names would be sent whole

    return type(piece)(*map(part, vars(piece).values()))


def _route(
    pieces: Iterable[Routed], owners: Callable[[Routed], Iterator[tuple[int, Selection]]], world: World
) -> Iterator[Routed]:
    remaining = iter(pieces)
    if world.size == 1:
        yield from remaining
        return
    while True:
        piece = next(remaining, None)
        outgoing: list[Any] = [None if piece is None else [] for _ in range(world.size)]
        if piece is not None:
            for rank, chosen in owners(piece):
                outgoing[rank].append(select(piece, chosen))
        incoming = world.all_to_all(outgoing)
        if all(message is None for message in incoming):
            return
        for message in incoming:
            yield from message or []
