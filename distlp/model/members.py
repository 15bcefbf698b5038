"""The members of a batch: problems that share a matrix, and differ in their costs or bounds."""

from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from distlp.messages.errors import InputError
from distlp.model import checking
from distlp.model.axis import Axis
from distlp.model.pieces import Floats, Header

AXIS_OF = {
    "c": Axis.COLS,
    "row_lower": Axis.ROWS,
    "row_upper": Axis.ROWS,
    "col_lower": Axis.COLS,
    "col_upper": Axis.COLS,
}
Member: TypeAlias = dict[str, Floats]
"""Its own vectors, by the names of `AXIS_OF`."""


@dataclass(frozen=True)
class Members:
    arrays: dict[str, Floats]
    """Each has a row for each member."""

    @classmethod
    def checked(cls, **given: Any) -> "Members":
        """A vector, or a single row, serves all members."""
        arrays = {name: _checked(name, value) for name, value in given.items() if value is not None}
        counts = {name: len(array) for name, array in arrays.items() if array.ndim == 2}
        if not counts:
            raise InputError(f"a batch needs members; give one of {', '.join(AXIS_OF)} with a row for each")
        (first, count), *others = [each for each in counts.items() if each[1] != 1] or counts.items()
        for name, other in others:
            if other != count:
                raise InputError(f"{first} has {count} members and {name} has {other}; give both a row for each member")
        return cls._spread(arrays, count)

    @classmethod
    def _spread(cls, arrays: dict[str, Floats], count: int) -> "Members":
        return cls({name: np.broadcast_to(array, (count, array.shape[-1])) for name, array in arrays.items()})

    def _stored(self) -> dict[str, Floats]:
        return {name: array if array.strides[0] else array[:1] for name, array in self.arrays.items()}

    def __reduce__(self) -> tuple[Any, ...]:
        """A row that serves all members is sent once."""
        return self._spread, (self._stored(), len(self))

    @property
    def nbytes(self) -> int:
        return sum(each.nbytes for each in self._stored().values())

    def __len__(self) -> int:
        return len(next(iter(self.arrays.values())))

    def __getitem__(self, number: int) -> Member:
        return {name: array[number] for name, array in self.arrays.items()}

    def between(self, first: int, end: int) -> "Members":
        return Members({name: array[first:end] for name, array in self.arrays.items()})

    def check(self, header: Header) -> None:
        for name, array in self.arrays.items():
            axis = AXIS_OF[name]
            if array.shape[1] != header.length(axis):
                raise InputError(
                    f"{name} has {array.shape[1]} values for each member and the problem has {header.length(axis)} "
                    f"{'rows' if axis is Axis.ROWS else 'columns'}; give an array of members by those"
                )
            if header.cones and axis is Axis.ROWS:
                raise InputError(f"{name} cannot vary in a batch with cones; solve those problems one by one")


def _checked(name: str, value: Any) -> Floats:
    array = checking.numbers(name, value) if name == "c" else checking.bounds_as_numbers(name, value)
    if array.ndim not in (1, 2):
        raise InputError(f"{name} has shape {array.shape}; give an array with a row for each member")
    return checking.all_finite(name, array) if name == "c" else checking.all_bounds(name, array)


def difference(one: Member, other: Member) -> float:
    """The mean square of the entries' relative changes, in the vector where that is largest. It is at most 1.

    Entries that are zero in both, or absent bounds, do not count.
    """

    def mean_square(first: Floats, second: Floats) -> float:
        with np.errstate(invalid="ignore"):
            changes = np.nan_to_num((first - second) / (np.abs(first) + np.abs(second)), nan=1.0) * (first != second)
        counted = (first != second) | ((first != 0.0) & np.isfinite(first))
        return float(np.square(changes).sum()) / max(int(counted.sum()), 1)

    return max(mean_square(one[name], other[name]) for name in one)
