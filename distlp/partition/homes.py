"""Arrays that are spread over the ranks in equal stretches, and that any rank can read and add to."""

from collections.abc import Iterable, Iterator
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from distlp.linalg.collectives import all_gather, all_reduce
from distlp.linalg.communicator import Links
from distlp.linalg.routing import Batch, Columns, ask, deliver, selected, sort_by_key
from distlp.model.pieces import Indices, spans

Piece = TypeVar("Piece")


class Homes:
    """Each id below `count` has a home rank, and a place in that rank's arrays. All ranks call the methods together."""

    def __init__(self, links: Links, count: int) -> None:
        self.links, self.count, self.stretch = links, count, max(-(-count // links.size), 1)
        self.first = min(links.rank * self.stretch, count)
        self.length = min(self.stretch, count - self.first)
        self._place_type = np.int32 if self.stretch < 2**31 else np.int64

    def own_ids(self) -> Indices:
        return np.arange(self.first, self.first + self.length)

    def order_of(self, ids: Indices) -> Indices | None:
        """The order that groups these ids by home, in which they are quickest to send. None if they are in it."""
        return sort_by_key(self._addressed(ids)[0], self.links.size)[0] if self.links.size > 1 else None

    def fetch(self, array: NDArray[Any], ids: Indices) -> NDArray[Any]:
        return array.take(ids) if self.links.size == 1 else ask(self.links, ids, self._addressed, array.take)

    def send(self, pieces: Iterable[Columns]) -> Iterator[Columns]:
        """Send records to the homes of the ids in their first column, which arrives as their places."""
        return filter(None, self.send_in_rounds(pieces))

    def send_in_rounds(self, pieces: Iterable[Columns]) -> Iterator[Columns | None]:
        """Like `send`, with None for a round in which nothing arrives, so that all ranks stay in step."""
        if self.links.size == 1:
            return iter(pieces)
        return deliver(self.links, (self._addressed(*each) for piece in pieces for each in _short(piece)))

    def add(self, array: Indices, ids: Indices, amounts: Indices) -> None:
        for place, amount in self.send([[ids, amounts]]):
            np.add.at(array, place, amount)

    def in_step(self, pieces: Iterable[Piece], nothing: Piece) -> Iterator[Piece]:
        """The pieces, and then `nothing` for as long as another rank has any."""
        remaining = iter(pieces)
        while all_reduce(self.links, (piece := next(remaining, nothing)) is not nothing):
            yield piece

    def sum_before(self, own: int) -> tuple[int, int]:
        """The sum of the lower ranks' numbers, and that of all."""
        numbers = all_gather(self.links, own)
        return sum(numbers[: self.links.rank]), sum(numbers)

    def _addressed(self, ids: Indices, *columns: Any) -> Batch:
        from distlp.kernels.cpu.grouping import plain, split_ids

        ranks, places = np.empty(ids.size, np.int32), np.empty(ids.size, self._place_type)
        split_ids(plain(ids, np.int64), self.stretch, ranks, places)
        return ranks, [places, *columns]


class Lookup:
    """Ids that may repeat. Each crosses the network once, so that the home of a long line is not swamped."""

    def __init__(self, homes: Homes, ids: Indices) -> None:
        self._homes, self._ids, self._numbers = homes, ids, None
        if homes.links.size > 1:
            from distlp.kernels.cpu.numbering import numbered

            self._ids, self._numbers = numbered(ids)

    def fetch(self, array: NDArray[Any]) -> NDArray[Any]:
        found = self._homes.fetch(array, self._ids)
        return found if self._numbers is None else found.take(self._numbers)

    def add(self, arrays: Iterable[NDArray[Any]], amounts: Columns) -> None:
        """Add to each of the arrays its own amounts."""
        if self._numbers is not None:
            amounts = [np.bincount(self._numbers, each, self._ids.size) for each in amounts]
        for place, *arrived in self._homes.send([[self._ids, *amounts]]):
            for array, amount in zip(arrays, arrived, strict=True):
                np.add.at(array, place, amount)


def _short(records: Columns) -> list[Columns]:
    parts = list(spans(records[0].size))
    return [records] if len(parts) == 1 else [[selected(column, span) for column in records] for span in parts]
