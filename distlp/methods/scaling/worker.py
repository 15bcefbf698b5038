"""A tile's share of finding each line's unit from the matrix, and the step sizes that follow from it."""

import math
from functools import partial
from operator import itemgetter
from typing import Any

import numpy as np

from distlp.kernels.interface import Array, Product, Vectors
from distlp.linalg.tile import Tile
from distlp.linalg.vectors import Field, Part
from distlp.methods.halpern.fitted_steps import derive_steps
from distlp.methods.scaling.magnitudes import (
    EXPONENTS,
    FAR,
    IDLE_UNIT,
    ROUNDED_ZERO,
    exponents_of,
    least_bound,
    unblocked_costs,
)
from distlp.model.axis import Axis
from distlp.model.pieces import Floats, Indices

_SCALE, _FLOOR, _LAST = Field.UNIT, Field.REACH, Field.ANCHOR
"""Reaches and anchors are not in use until the iteration starts."""
_PULL = 0.3
"""How far a line's unit moves towards what its bound or cost suggests, as a share of the way in logarithms."""
_FARTHEST_PULL = 33
"""A bound or cost that is further from the typical one than this many powers of two suggests nothing."""
_LARGEST_UNIT = 1e80
"""A line that lies wholly in the tail of a Gaussian would otherwise overflow."""


def reset(tile: Tile) -> None:
    tile.widen_steps()
    for axis in Axis:
        for part in tile.parts(axis, Field.NONE, _SCALE | _LAST):
            part[_SCALE].fill(1.0)
            part[_LAST].fill(1.0)


def range_of_maxima(tile: Tile, axis: Axis) -> tuple[float, float]:
    """The least and the greatest of the lines' largest entries, while all units are 1. Empty lines do not count."""
    xp, least, greatest = tile.backend.xp, math.inf, 0.0
    for part in tile.multiplied(axis, _SCALE, kind=Product.ABS_MAX):
        for _, lines in part.chunks():
            least = min(least, float(xp.where(lines.product > 0.0, lines.product, xp.inf).min()))
            greatest = max(greatest, float(lines.product.max()))
    return least, greatest


def normalise(tile: Tile, axis: Axis) -> None:
    """Scale each line so that its largest entry is 1."""
    xp = tile.backend.xp
    for part in tile.multiplied(axis, _SCALE, reads=_SCALE, writes=_SCALE, kind=Product.ABS_MAX):
        for _, lines in part.chunks():
            lines.unit[...] = xp.where(
                lines.product > 0.0, 1.0 / xp.maximum(lines.product, 1 / _LARGEST_UNIT), lines.unit
            )


def set_floors(tile: Tile, axis: Axis, negligible: float) -> bool:
    """Have `centre` leave out scaled entries below this size, where they are over two thirds of a line.

    A lone one stays in, since it may be a real entry that joins two parts in very different units.
    Returns whether any is left out.
    """

    def floors_of(part: Part) -> Array:
        return negligible / part[_SCALE]

    has_floors = False
    for part, (vote,) in tile.products(axis, itemgetter(_SCALE), _SCALE, _SCALE, [Product.VOTE], _FLOOR, floors_of):
        for span, lines in part.chunks():
            lines.reach[...] = (vote[span] < 0.0) * negligible / lines.unit
            has_floors |= bool(lines.reach.any())
    return has_floors


def centre(tile: Tile, axis: Axis, root: Product, has_floors: bool) -> float:
    """Scale each line so that a mean of its entries is 1. Returns the largest factor between this and the last time.

    With p the root's power, it is Lehmer's mean `(sum |a|^2p / sum |a|^p)^(1/p)`. That is close to the geometric
    mean, which finds the units, but an entry has the less say the smaller it is.
    """
    xp, change = tile.backend.xp, 1.0

    def sums(kind: Product, reads: Field, writes: Field) -> Any:
        floors_of = partial(_root, xp, kind, _FLOOR) if has_floors else itemgetter(_FLOOR)
        return tile.products(axis, partial(_root, xp, kind, _SCALE), _SCALE, reads | _FLOOR, [kind], writes, floors_of)

    for part, (of_roots,) in sums(root, Field.NONE, Field.PRODUCT):
        part.vectors.product[...] = of_roots
    for part, (of_squares,) in sums(Product(root - 1), Field.PRODUCT | _SCALE | _LAST, _SCALE | _LAST):
        for span, lines in part.chunks():
            units = lines.product / of_squares[span]
            for _ in range(root.square_roots):
                units *= units
            xp.minimum(units, _LARGEST_UNIT, out=units)
            is_found = lines.product > 0.0  # an empty line keeps its scale
            factors = xp.where(is_found, units / lines.anchor, 1.0)
            change = max(change, float(factors.max()), 1 / max(float(factors.min()), 1e-300))
            lines.unit[...] = lines.anchor[...] = xp.where(is_found, units, lines.unit)
    return change


def _root(xp: Any, kind: Product, field: Field, part: Part) -> Array:
    vector = xp.sqrt(part[field])
    for _ in range(kind.square_roots - 1):
        xp.sqrt(vector, out=vector)
    return vector


def count_data(tile: Tile, axis: Axis) -> Floats:
    """How many of the axis's scaled bounds or costs have each binary exponent."""
    xp, counts = tile.backend.xp, np.zeros(EXPONENTS)
    for part in tile.parts(axis, Field.DATA | _SCALE):
        for _, lines in part.chunks(part.counted_from):
            found = xp.bincount(exponents_of(_scaled_data(xp, axis, lines)), minlength=EXPONENTS)
            counts += tile.backend.to_host(found)
    counts[0] = 0
    return counts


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
    data = _data(xp, axis, lines)
    return lines.unit * xp.where(data > ROUNDED_ZERO, data, 0.0)


def _data(xp: Any, axis: Axis, lines: Vectors) -> Array:
    return least_bound(xp, lines) if axis is Axis.ROWS else xp.abs(lines.cost)


def lift(tile: Tile, axis: Axis, typical: list[float]) -> bool:
    """Raise the units that only distant lines hold down, if the line's own bound or cost is tiny for it.

    A line is *distant* if its bound or cost is far above the `typical` one of its axis, and so plays no part.
    Returns whether any unit was raised.
    """
    xp, has_lifted = tile.backend.xp, False

    def near_units(part: Part) -> Array:
        units = part[_SCALE].copy()
        for span, lines in part.chunks():
            data = xp.abs(lines.cost) if axis is Axis.ROWS else xp.minimum(xp.abs(lines.lower), xp.abs(lines.upper))
            units[span] *= data * lines.unit <= FAR * typical[axis.other]
        return units

    fields = Field.DATA | _SCALE
    for part, (largest,) in tile.products(axis, near_units, fields, fields, [Product.ABS_MAX], _SCALE):
        for span, lines in part.chunks():
            data = _data(xp, axis, lines) / typical[axis]
            size = xp.maximum(largest[span], data)
            is_held_down = (size * lines.unit < 1 / FAR) & (data > 0.0)
            lines.unit[...] = xp.where(is_held_down, xp.minimum(1.0 / size, _LARGEST_UNIT), lines.unit)
            has_lifted |= bool(is_held_down.any())
    return has_lifted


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
        xp.minimum(scale, _LARGEST_UNIT, out=scale)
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
            has_optimum = unblocked_costs(xp, lines) == 0.0
        lines.unit[...] = xp.where((lines.product == 0.0) & has_optimum, IDLE_UNIT, lines.unit)


def adopt(tile: Tile) -> None:
    """Expect each line to travel by its unit."""
    for axis in Axis:
        for part in tile.parts(axis, _SCALE, Field.REACH):
            part.vectors.reach[...] = part[_SCALE]
    derive_steps(tile)


def units_of(tile: Tile, axis: Axis) -> list[tuple[Indices, Floats]]:
    """Global indices and units on the host, part by part. An idle line's is given as 1."""
    found = []
    for part in tile.parts(axis, _SCALE):
        units, lines = tile.backend.to_host(part[_SCALE]), np.arange(part.lines.start, part.lines.stop)
        found.append((tile.global_indices[axis](lines), np.where(units == IDLE_UNIT, 1.0, units)))
    return found
