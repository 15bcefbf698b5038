"""A tile's share of finding each line's unit from the matrix, and the step sizes that follow from it."""

from operator import itemgetter
from typing import Any

import numpy as np

from distlp.backends.interface import Axis, Product
from distlp.pieces import Floats
from distlp.shard.part import Field, Part
from distlp.shard.rescaling import derive_steps
from distlp.shard.tile import Tile

_SCALE = Field.UNIT


def reset(tile: Tile) -> None:
    tile.widen_steps()
    for axis in Axis:
        for part in tile.parts(axis, Field.NONE, _SCALE):
            part[_SCALE].fill(1.0)


def centre(tile: Tile, axis: Axis) -> float:
    """Scale each line so that its largest and least entry multiply to 1. Returns the root of their widest ratio."""
    xp, kinds, spread = tile.backend.xp, (Product.ABS_MAX, Product.INVERSE_MAX), 1.0
    for part, (largest, inverse) in tile.products(axis, itemgetter(_SCALE), _SCALE, Field.NONE, kinds, writes=_SCALE):
        largest += largest == 0.0  # an empty line gets the scale 1
        inverse += inverse == 0.0
        xp.sqrt(largest, out=largest)
        xp.sqrt(inverse, out=inverse)
        xp.divide(inverse, largest, out=part[_SCALE])
        largest *= inverse
        spread = max(spread, float(largest.max()) if largest.size else 1.0)
    return spread


def equilibrate(tile: Tile) -> float:
    """Divide every row and column by the root of its largest entry. Returns how far from 1 any was."""
    xp, norm = tile.backend.xp, Product.ABS_MAX

    def rescale(part: Part) -> float:
        norms, scale = part.vectors.product, part[_SCALE]
        norms *= scale
        norms += norms == 0.0  # an empty line keeps its scale
        distance = max(float(norms.max()) - 1.0, 1.0 - float(norms.min())) if norms.size else 0.0
        scale /= xp.sqrt(norms, out=norms)
        return distance

    # The minor scale changes last, so that both axes see the other's old scale.
    (minor,) = tile.multiplied(tile.major.other, _SCALE, kind=norm)
    distances = [rescale(part) for part in tile.multiplied(tile.major, _SCALE, reads=_SCALE, writes=_SCALE, kind=norm)]
    return max([rescale(minor), *distances])


def adopt(tile: Tile) -> Floats:
    """Expect each line to travel by its unit. Returns [axis, (plain, scaled)]: the squared norms of b and of c."""
    for axis in Axis:
        for part in tile.parts(axis, _SCALE, Field.REACH):
            part.vectors.reach[...] = part[_SCALE]
    derive_steps(tile)
    squares = np.zeros((2, 2))
    for axis in Axis:
        for part in tile.parts(axis, Field.DATA):
            squares[axis] += squared_data(tile.backend.xp, axis, part)
    return squares


def squared_data(xp: Any, axis: Axis, part: Part) -> tuple[float, float]:
    """The part's share of the squared norm of b or c: plain, and scaled by `step`. It overwrites `product`."""
    vectors, work = part.vectors, part.vectors.product
    if axis is Axis.COLS:
        work[...] = vectors.cost
        work *= work
    else:
        work.fill(0.0)
        for bound in (vectors.lower, vectors.upper):
            xp.maximum(work, xp.where(xp.isfinite(bound), bound, 0.0) ** 2, out=work)
    plain = float(work[part.counted_from :].sum())
    work *= vectors.step
    return plain, float(work[part.counted_from :].sum())
