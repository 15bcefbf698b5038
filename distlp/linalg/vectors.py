"""The parts that a tile is made of."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from enum import Flag, auto

import numpy as np

from distlp.kernels.interface import Array, Backend, Matrix, Vectors
from distlp.model.pieces import Floats, spans

_NO_VECTORS = Vectors(*[None] * len(Vectors._fields))

STATE_VECTORS = len(Vectors._fields) - Vectors._fields.index("point")


class Field(Flag):
    """The members of `Vectors`, and the matrix."""

    NONE = 0
    COST = auto()
    LOWER = auto()
    UPPER = auto()
    STEP = auto()
    POINT = auto()
    ANCHOR = auto()
    CANDIDATE = auto()
    PRODUCT = auto()
    UNIT = auto()
    REACH = auto()
    MATRIX = auto()
    BOUNDS = LOWER | UPPER
    DATA = COST | LOWER | UPPER | STEP


@dataclass
class Part:
    """A run of one axis's lines: a panel of the major axis, or all of the minor one."""

    lines: slice
    shared: int
    """How many of its first lines other ranks keep too."""
    counted_from: int
    """The first line that this rank answers for."""
    vectors: Vectors = _NO_VECTORS
    matrix: Matrix = None

    @property
    def length(self) -> int:
        return int(self.lines.stop - self.lines.start)

    def __getitem__(self, field: Field) -> Array:
        return self.vectors[field.value.bit_length() - 1]

    def chunks(self, first: int = 0) -> Iterator[tuple[slice, Vectors]]:
        """The lines from `first` on, a few at a time to keep temporaries small."""
        for piece in spans(self.length - first):
            span = slice(first + piece.start, first + piece.stop)
            yield span, Vectors(*(vector[span] if vector.size == self.length else vector for vector in self.vectors))


def resident_part(backend: Backend, frame: Part, data: list[Floats]) -> Part:
    """The frame with vectors that stay on the device. `data` are the cost, lower and upper bound."""
    cost, lower = backend.to_device(data[0]), backend.to_device(data[1])
    upper = lower if np.array_equal(data[1], data[2]) else backend.to_device(data[2])
    state = (backend.xp.zeros(frame.length) for _ in range(STATE_VECTORS))
    return replace(frame, vectors=Vectors(cost, lower, upper, backend.xp.ones(1), *state))
