"""The two axes of the matrix. A *line* is a row or a column."""

from __future__ import annotations

from enum import IntEnum


class Axis(IntEnum):
    """The rows carry the dual vector y, and the columns the primal vector x."""

    ROWS = 0
    COLS = 1

    @property
    def other(self) -> Axis:
        return Axis(1 - self)

    @property
    def key(self) -> str:
        """The name of the index column in a stored table."""
        return ("row", "col")[self]

    @property
    def solution_table(self) -> str:
        return ("dual", "primal")[self]
