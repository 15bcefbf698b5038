"""A rank's tile of a problem: two spaces, and the operator between them."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from distlp.kernels.interface import Backend, Sum
from distlp.linalg.communicator import Ranks
from distlp.linalg.operator import Operator, StoredMatrix
from distlp.linalg.snapshots import Snapshots
from distlp.linalg.space import Space
from distlp.linalg.vectors import NONE, Part
from distlp.model.axis import Axis
from distlp.model.pieces import Floats


@dataclass
class Tile:
    backend: Backend
    spaces: dict[Axis, Space]
    major_axis: Axis
    """The axis that may be streamed, in panels. The other, the *minor* one, is a single part in memory."""
    A: Operator
    entries: int
    snapshots: Snapshots
    ranks: Ranks
    metric: Any = None
    """What a method's steps need beyond vectors, or None."""
    set_aside: Floats = field(default_factory=lambda: np.zeros(len(Sum)))
    """What the lines that it lacks, and that stand still, would add to the sums of a check."""
    copied_bytes: float = 0.0
    """If it is a copy of part of another tile, what it has taken of the memory that a factor could have."""

    @classmethod
    def of_stored_matrix(
        cls, backend: Backend, *, major: Space, minor: Space, entries: int, snapshots: Snapshots, ranks: Ranks
    ) -> "Tile":
        spaces = {space.axis: space for space in (major, minor)}
        return cls(backend, spaces, major.axis, StoredMatrix(backend, major, minor), entries, snapshots, ranks)

    def __getitem__(self, axis: Axis) -> Space:
        return self.spaces[axis]

    def __iter__(self) -> Iterator[Space]:
        """The rows' space, and then the columns'."""
        return (self.spaces[axis] for axis in Axis)

    @property
    def minor_part(self) -> Part:
        return next(self[self.major_axis.other].parts(NONE))
