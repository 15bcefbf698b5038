"""A tile's share of the iteration: start, advance, check, restart."""

from collections.abc import Iterable
from enum import Enum, auto
from functools import partial
from typing import Any

from distlp.kernels.interface import StepSizes, Vectors
from distlp.linalg.tile import Tile
from distlp.linalg.vectors import Field
from distlp.model.axis import Axis
from distlp.model.pieces import Floats

_MEASURED = Field.DATA | Field.POINT | Field.CANDIDATE


class Snapshot(Enum):
    """The copies of vectors that a solve may put aside, on the host or in scratch."""

    BEST = auto()
    UNREPAIRED = auto()
    IMPROVING_RAY = auto()
    MOVED = auto()  # the point or ray that a subproblem works on
    MAIN_CANDIDATE = auto()  # this and the rest are the main run's, while a subproblem is solved
    MAIN_ANCHOR = auto()
    MAIN_PRECONDITIONER = auto()
    MAIN_DISTANCE = auto()


def save(tile: Tile, snapshot: Snapshot, vector: Field = Field.CANDIDATE, *, axes: Iterable[Axis] = Axis) -> None:
    for axis in axes:
        for part in tile.parts(axis, vector):
            tile.snapshots.put(snapshot, axis, part, tile.backend.to_host(part[vector]))


def restore(
    tile: Tile, snapshot: Snapshot | None, vector: Field = Field.CANDIDATE, *, axes: Iterable[Axis] = Axis
) -> None:
    """No snapshot stands for zero."""
    for axis in axes:
        for part in tile.parts(axis, Field.NONE, vector):
            part[vector][...] = tile.backend.to_device(tile.snapshots.get(snapshot, axis, part)) if snapshot else 0.0


def start(tile: Tile) -> Floats:
    """Anchor at `point`, which at first is zero. Returns the sums that measure it."""
    project(tile)
    restart(tile)
    return measure(tile)


def project(tile: Tile, field: Field = Field.POINT) -> None:
    """Make the candidate the point nearest to `field` that has x within its bounds and y of allowed signs."""
    xp = tile.backend.xp
    for axis in Axis:
        for part in tile.parts(axis, Field.BOUNDS | field, Field.CANDIDATE):
            vectors = part.vectors
            lower, upper = vectors.lower, vectors.upper
            if axis is Axis.ROWS:  # y is positive only against a lower bound, and negative against an upper
                lower, upper = xp.where(xp.isfinite(upper), -xp.inf, 0.0), xp.where(xp.isfinite(lower), xp.inf, 0.0)
            xp.maximum(part[field], lower, out=vectors.candidate)
            xp.minimum(vectors.candidate, upper, out=vectors.candidate)


def restart(tile: Tile) -> None:
    """z and z0 become the candidate."""
    for axis in Axis:
        for part in tile.parts(axis, Field.CANDIDATE, Field.POINT | Field.ANCHOR):
            part.vectors.point[...] = part.vectors.candidate
            part.vectors.anchor[...] = part.vectors.candidate


def advance(tile: Tile, sizes: StepSizes, ages: range, *, then_check: bool) -> Floats | None:
    if ages:
        tile.take_steps(sizes, ages)
    return check(tile, sizes) if then_check else None


def check(tile: Tile, sizes: StepSizes) -> Floats:
    """Make T(z) the candidate, leaving z as it is. Returns this tile's share of the sums."""
    for axis, by in ((Axis.COLS, Field.POINT), (Axis.ROWS, Field.PRODUCT)):
        reads, writes = Field.DATA | Field.POINT, Field.CANDIDATE | Field.PRODUCT
        for part in tile.multiplied(axis, by, reads=reads, writes=writes):
            tile.backend.propose(axis, part.vectors, sizes, part.counted_from)
    return measure(tile)


def measure(tile: Tile) -> Floats:
    """Afterwards `product` holds the candidate's A x and A'y."""
    for axis in Axis:
        for part in tile.multiplied(axis, Field.CANDIDATE, reads=_MEASURED, writes=Field.PRODUCT):
            tile.backend.measure(axis, part.vectors, part.counted_from)
    return tile.backend.take_sums()


def zero_data(tile: Tile, costs: bool, bounds: bool) -> None:
    """With neither, the tile is again as it was loaded."""
    tile.alter(partial(_zeroed, tile.backend.xp, costs, bounds) if costs or bounds else None)


def _zeroed(xp: Any, costs: bool, bounds: bool, vectors: Vectors) -> Vectors:
    """With the costs, or every finite bound, or both at zero."""
    if bounds:
        lower, upper = (xp.where(xp.isfinite(bound), 0.0, bound) for bound in (vectors.lower, vectors.upper))
        vectors = vectors._replace(lower=lower, upper=upper)
    return vectors._replace(cost=xp.zeros(1)) if costs else vectors
