"""Sending the pieces that a rank has read to the ranks that own them.

All ranks read a piece, exchange, and read the next, so nobody has more than a piece per rank in flight.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

import numpy as np

from distlp.linalg.communicator import Peers
from distlp.model.axis import Axis
from distlp.model.pieces import Cols, Entries, Rows
from distlp.partition.buckets import Selection, partition
from distlp.partition.grid import SHARED, Plan
from distlp.storage.solution import Values

Routed = TypeVar("Routed", Entries, Rows, Cols, Values)
Lines = TypeVar("Lines", Rows, Cols, Values)


def route_entries(pieces: Iterable[Entries], plan: Plan, peers: Peers) -> Iterator[Entries]:
    rows, cols = plan.cuts

    def owners(entries: Entries) -> Iterator[tuple[int, Selection]]:
        bands = rows.band[entries.row >> rows.bins.shift], cols.band[entries.col >> cols.bins.shift]
        return partition(plan.rank_at(Axis.ROWS, *bands), peers.size)

    return _route(pieces, owners, peers)


def route_lines(pieces: Iterable[Lines], axis: Axis, plan: Plan, peers: Peers) -> Iterator[Lines]:
    cut = plan.cuts[axis]

    def owners(lines: Lines) -> Iterator[tuple[int, Selection]]:
        bins = lines.index >> cut.bins.shift
        # Keys from `size` on stand for all ranks of a band.
        keys = np.where(cut.holder == SHARED, peers.size + cut.band, plan.rank_at(axis, cut.band, cut.holder))
        for key, chosen in partition(keys[bins], 2 * peers.size):
            for rank in [key] if key < peers.size else plan.band_ranks(axis, key - peers.size):
                yield rank, chosen

    return _route(pieces, owners, peers)


def select(piece: Routed, chosen: Selection) -> Routed:
    def part(column: Any) -> Any:
        if column is None:
            return None
        if isinstance(column, np.ndarray):
            return column[chosen]
        return column.take(np.arange(len(column))[chosen])  # a slice of names would be sent whole

    return type(piece)(*map(part, vars(piece).values()))


def _route(
    pieces: Iterable[Routed], owners: Callable[[Routed], Iterator[tuple[int, Selection]]], peers: Peers
) -> Iterator[Routed]:
    remaining = iter(pieces)
    if peers.size == 1:
        yield from remaining
        return
    while True:
        piece = next(remaining, None)
        outgoing: list[Any] = [None if piece is None else [] for _ in range(peers.size)]
        if piece is not None:
            for rank, chosen in owners(piece):
                outgoing[rank].append(select(piece, chosen))
        incoming = peers.exchange(outgoing)
        if all(message is None for message in incoming):
            return
        for message in incoming:
            yield from message or []
