"""A tile's share of fitting each line's step size to how far that line travels.

For any positive reaches w and v, the steps `w / |A|'v` and `v / |A|w` keep the scaled norm of A at most 1
(Schur's test), so no choice can make the iteration diverge. Of all choices, the distances to the optimum
make the initial error least, and recent travel is the guess for those. This comes once in many steps, so it is
plain array code for any device.
"""

from typing import NamedTuple

import numpy as np

from distlp.kernels.interface import Product
from distlp.linalg.tile import Tile
from distlp.linalg.vectors import Field
from distlp.model.axis import Axis
from distlp.model.pieces import Floats

_TRAVEL = Field.POINT
_LONGEST_STEP = 1e160
"""A shorter step is always safe, and the squares of a check must not overflow."""


class Mixture(NamedTuple):
    """The factors by which a line's new distance is made of its old one, its displacement and its scale."""

    of_distance: float
    of_displacement: float
    of_scale: float


def derive_steps(tile: Tile) -> None:
    xp = tile.backend.xp
    for axis in Axis:
        for part in tile.multiplied(
            axis, Field.REACH, reads=Field.REACH | Field.UNIT, writes=Field.STEP, kind=Product.ABS_SUM
        ):
            load = part.vectors.product
            load += (load == 0.0) / part.vectors.unit  # an empty line counts as one scaled entry of 1
            xp.divide(part.vectors.reach, load, out=part.vectors.step)
            xp.minimum(part.vectors.step, _LONGEST_STEP, out=part.vectors.step)


def measure_displacement(tile: Tile, age: int) -> Floats:
    """Replace z by each line's distance from the anchor, plus how far `age` more steps like the last would go.

    Returns [axis, (travel, unit)]: their sums over the lines, each weighted by its share of the matrix.
    """
    xp, sums = tile.backend.xp, np.zeros((2, 2))
    reads = Field.STEP | Field.POINT | Field.ANCHOR | Field.CANDIDATE | Field.UNIT | Field.REACH
    for axis in Axis:
        for part in tile.parts(axis, reads, _TRAVEL):
            vectors, travel, work = part.vectors, part[_TRAVEL], part.vectors.product
            xp.abs(xp.subtract(vectors.candidate, vectors.point, out=travel), out=travel)
            travel *= age
            travel += xp.abs(xp.subtract(vectors.candidate, vectors.anchor, out=work), out=work)
            load, counted = xp.divide(vectors.reach, vectors.step, out=work), slice(part.counted_from, None)
            sums[axis] += [tile.backend.dot(load[counted], each[counted]) for each in (travel, vectors.unit)]
    return sums


def update_distances(tile: Tile, mixtures: list[Mixture]) -> None:
    """Mix each axis's new distances from its displacements, and derive the preconditioner from them."""
    xp = tile.backend.xp
    for axis, (of_reach, of_travel, of_unit) in zip(Axis, mixtures, strict=True):
        for part in tile.parts(axis, _TRAVEL | Field.UNIT | Field.REACH, Field.REACH):
            reach, work = part.vectors.reach, part.vectors.product
            reach *= of_reach
            reach += xp.multiply(part[_TRAVEL], of_travel, out=work)
            reach += xp.multiply(part.vectors.unit, of_unit, out=work)
    derive_steps(tile)
