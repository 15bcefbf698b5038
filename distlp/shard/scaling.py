"""A tile's share of finding each line's unit from the matrix, and the step sizes that follow from it."""

from typing import Any

import numpy as np

from distlp.backends.interface import Array, Axis, Product, Vectors
from distlp.pieces import Floats
from distlp.shard.magnitudes import EXPONENTS, IDLE_UNIT, ROUNDED_ZERO, exponents_of, least_bound
from distlp.shard.part import Field, Part
from distlp.shard.rescaling import derive_steps
from distlp.shard.tile import Tile

_SCALE = Field.UNIT
_PULL = 0.3
"""How far a line's unit moves towards what its bound or cost suggests, as a share of the way in logarithms."""
_FARTHEST_PULL = 33
"""A bound or cost that is further from the typical one than this many powers of two suggests nothing."""


def reset(tile: Tile) -> None:
    tile.widen_steps()
    for axis in Axis:
        for part in tile.parts(axis, Field.NONE, _SCALE):
            part[_SCALE].fill(1.0)


def centre(tile: Tile, axis: Axis, root: Product) -> float:
    """Scale each line so that a mean of its entries is 1. Returns the largest factor by which a unit changed.

    With p the root's power, it is Lehmer's mean `(sum |a|^2p / sum |a|^p)^(1/p)`. That is close to the geometric
    mean, which finds the units, but an entry has the less say the smaller it is, and a negligible one has none.
    """
    xp, change = tile.backend.xp, 1.0

    def sums(kind: Product, reads: Field, writes: Field) -> Any:
        def roots(part: Part) -> Array:
            vector = xp.sqrt(part[_SCALE])
            for _ in range(kind.square_roots - 1):
                xp.sqrt(vector, out=vector)
            return vector

        return tile.products(axis, roots, _SCALE, reads, [kind], writes)

    for part, (of_roots,) in sums(root, Field.NONE, Field.PRODUCT):
        part.vectors.product[...] = of_roots
    for part, (of_squares,) in sums(Product(root - 1), Field.PRODUCT | _SCALE, _SCALE):
        for span, lines in part.chunks():
            scale = lines.product / of_squares[span]
            for _ in range(root.square_roots):
                scale *= scale
            scale = xp.where(lines.product > 0.0, scale, lines.unit)  # an empty line keeps its scale
            factors = scale / lines.unit
            change = max(change, float(factors.max()), 1 / max(float(factors.min()), 1e-300))
            lines.unit[...] = scale
    return change


def count_data(tile: Tile, axis: Axis) -> Floats:
    """How many of the axis's scaled bounds or costs have each binary exponent."""
    xp, counts = tile.backend.xp, np.zeros(EXPONENTS)
    for part in tile.parts(axis, Field.DATA | _SCALE):
        for _, lines in part.chunks(part.counted_from):
            counts += np.bincount(
                exponents_of(tile.backend.to_host(_scaled_data(xp, axis, lines))), minlength=EXPONENTS
            )
    counts[0] = 0
    return counts


def seed(tile: Tile, typical: float) -> None:
    """Give each row that has a bound the unit at which that is the `typical` one."""
    xp = tile.backend.xp
    for part in tile.parts(Axis.ROWS, Field.DATA | _SCALE, _SCALE):
        for _, lines in part.chunks():
            data = least_bound(xp, lines)
            lines.unit[...] = xp.where(data > 0.0, typical / data, 1.0)


def pull(tile: Tile, axis: Axis, typical: float) -> None:
    """Move each unit towards that at which the line's bound or cost is the `typical` one.

    Entries compare a line only with its neighbours. Bounds and costs compare it with all others at once.
    """
    xp = tile.backend.xp
    for part in tile.parts(axis, Field.DATA | _SCALE, _SCALE):
        for _, lines in part.chunks():
            data = _scaled_data(xp, axis, lines)
            distance = xp.log2(xp.where(data > 0.0, data / typical, 1.0))
            distance *= xp.maximum(1.0 - (distance / _FARTHEST_PULL) ** 2, 0.0) ** 2  # Tukey's biweight
            lines.unit[...] *= xp.exp2(-_PULL * distance)


def _scaled_data(xp: Any, axis: Axis, lines: Vectors) -> Array:
    data = least_bound(xp, lines) if axis is Axis.ROWS else xp.abs(lines.cost)
    return lines.unit * xp.where(data > ROUNDED_ZERO, data, 0.0)


def equilibrate(tile: Tile) -> float:
    """Divide every row and column by the root of its largest entry. Returns how far from 1 any was."""
    xp, norm = tile.backend.xp, Product.ABS_MAX

    def rescale(axis: Axis, part: Part) -> float:
        norms, scale = part.vectors.product, part[_SCALE]
        if part.length and float(norms.min()) == 0.0:
            _set_idle_lines_aside(xp, axis, part)
        norms *= scale
        norms += norms == 0.0  # an empty line keeps its scale
        distance = max(float(norms.max()) - 1.0, 1.0 - float(norms.min())) if norms.size else 0.0
        scale /= xp.sqrt(norms, out=norms)
        return distance

    # The minor scale changes last, so that both axes see the other's old scale.
    (minor,) = tile.multiplied(tile.major.other, _SCALE, kind=norm)
    major = tile.multiplied(tile.major, _SCALE, reads=Field.DATA | _SCALE, writes=_SCALE, kind=norm)
    distances = [rescale(tile.major, part) for part in major]
    return max([rescale(tile.major.other, minor), *distances])


def _set_idle_lines_aside(xp: Any, axis: Axis, part: Part) -> None:
    """Nothing relates an empty line's units to the others'. If it has an optimum, one long step takes it there."""
    for _, lines in part.chunks():
        if axis is Axis.ROWS:
            has_optimum = (lines.lower <= 0.0) & (lines.upper >= 0.0)
        else:
            has_optimum = (lines.cost == 0.0) | xp.isfinite(xp.where(lines.cost > 0.0, lines.lower, lines.upper))
        lines.unit[...] = xp.where((lines.product == 0.0) & has_optimum, IDLE_UNIT, lines.unit)


def adopt(tile: Tile) -> None:
    """Expect each line to travel by its unit."""
    for axis in Axis:
        for part in tile.parts(axis, _SCALE, Field.REACH):
            part.vectors.reach[...] = part[_SCALE]
    derive_steps(tile)
