"""The part of the input that one rank starts with, before any of it has gone to its owner."""

from collections import deque
from collections.abc import Iterator
from typing import Any, Protocol

from distlp.messages.errors import InputError
from distlp.model.pieces import Cols, Entries, Indices, Rows
from distlp.storage.spool import Held, Spool


class InputChanged(InputError):
    def __str__(self) -> str:
        return "the input changed while it was being read; run again once it is complete"


class InputSlice(Protocol):
    """`pattern` is read first, and then each of the others once. It lists the entries in the same order."""

    def pattern(self) -> Iterator[tuple[Indices, Indices]]: ...

    def entries(self) -> Iterator[Entries]: ...

    def rows(self) -> Iterator[Rows]: ...

    def cols(self) -> Iterator[Cols]: ...


class DeliveredSlice:
    """Pieces that the caller sent, because workers cannot read its memory or split its MPS file."""

    def __init__(self, spool: Spool) -> None:
        self._spool = spool
        self._held: dict[type, deque[tuple[list[Held], Held | None]]] = {Entries: deque(), Rows: deque(), Cols: deque()}

    def add(self, piece: Entries | Rows | Cols) -> None:
        arrays = [self._spool.put(column) for key, column in vars(piece).items() if key != "name"]
        names = getattr(piece, "name", None)
        self._held[type(piece)].append((arrays, None if names is None else self._spool.put_names(names)))

    def pattern(self) -> Iterator[tuple[Indices, Indices]]:
        return ((self._spool.get(row), self._spool.get(col)) for (row, col, _), _ in self._held[Entries])

    def entries(self) -> Iterator[Entries]:
        return self._drain(Entries)

    def rows(self) -> Iterator[Rows]:
        return self._drain(Rows)

    def cols(self) -> Iterator[Cols]:
        return self._drain(Cols)

    def _drain(self, kind: type) -> Iterator[Any]:
        while self._held[kind]:
            arrays, names = self._held[kind].popleft()
            yield kind(*map(self._spool.get, arrays), *([self._spool.get_names(names)] if names is not None else []))
