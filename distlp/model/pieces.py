"""The pieces in which an LP travels between files, generators and workers.

A problem is a stream of `Entries`, `Rows` and `Cols` in any order, closed by one `Header`. The header
comes last because an MPS file tells its size only at its end. Pieces are already checked: indices are
in range, nothing is NaN, and infinite bounds are `inf`. Consumers must not write to their arrays.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal, Protocol, TypeAlias

import numpy as np
from numpy.typing import NDArray

from distlp.messages.errors import InputError
from distlp.model.axis import Axis

if TYPE_CHECKING:
    import pyarrow as pa

Floats: TypeAlias = NDArray[np.float64]
Indices: TypeAlias = NDArray[np.int64]
Sense: TypeAlias = Literal["min", "max"]

INFINITE_BOUND = 1e20
PIECE_LENGTH = 1 << 19
"""Records in a piece: long enough to hide Python's overhead, short enough to be no burden on memory."""


@dataclass(frozen=True)
class Header:
    rows: int
    cols: int
    sense: Sense = "min"
    offset: float = 0.0
    name: str = ""

    def length(self, axis: Axis) -> int:
        return (self.rows, self.cols)[axis]

    @property
    def sign(self) -> float:
        """The factor that makes the objective one to minimise."""
        return -1.0 if self.sense == "max" else 1.0


@dataclass(frozen=True)
class Entries:
    """Matrix entries by global, 0-based index."""

    row: Indices
    col: Indices
    value: Floats


@dataclass(frozen=True)
class Rows:
    index: Indices
    lower: Floats
    upper: Floats
    name: pa.Array | None = None


@dataclass(frozen=True)
class Cols:
    index: Indices
    cost: Floats
    lower: Floats
    upper: Floats
    name: pa.Array | None = None


Piece: TypeAlias = Entries | Rows | Cols | Header


class Source(Protocol):
    """Anything that can stream a problem, as often as asked."""

    def pieces(self) -> Iterator[Piece]: ...


class RepeatedEntry(InputError):
    def __init__(self, row: int, col: int) -> None:
        super().__init__(row, col)
        self.row, self.col = row, col

    @classmethod
    def among(cls, row: Indices, col: Indices) -> RepeatedEntry:
        """The first repeat among positions that are known to have one."""
        order = np.lexsort((col, row))
        at = order[np.argmax((np.diff(row[order]) == 0) & (np.diff(col[order]) == 0))]
        return cls(int(row[at]), int(col[at]))

    def __str__(self) -> str:
        return f"the entry (row {self.row}, col {self.col}) is given twice; add the values up or drop one"


def widen_huge_bounds(bounds: Floats) -> Floats:
    """A copy in which every magnitude of `INFINITE_BOUND` or more is infinite."""
    return np.where(np.abs(bounds) >= INFINITE_BOUND, np.copysign(np.inf, bounds), bounds)


def spans(length: int, step: int = PIECE_LENGTH) -> Iterator[slice]:
    """Consecutive slices of at most `step` that cover `range(length)`."""
    return (slice(start, min(start + step, length)) for start in range(0, length, step))
