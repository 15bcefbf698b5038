"""Finding each line's scale on a tile, and the preconditioner that follows from it."""

import math
from functools import partial
from operator import itemgetter
from typing import Any

import numpy as np

from distlp.kernels.interface import Array, Product
from distlp.linalg.space import Space
from distlp.linalg.tile import Tile
from distlp.linalg.vectors import (
    ANCHOR,
    DATA,
    NONE,
    PRECONDITIONER,
    PRODUCT,
    LocalVectors,
    Part,
    Vector,
    VectorSet,
    named,
)
from distlp.methods.scaling.magnitudes import EXPONENTS, FAR, IDLE_SCALE, ROUNDED_ZERO, exponents_of, unblocked_costs
from distlp.methods.scaling.pock_chambolle import DISTANCE, SCALE, derive_preconditioner
from distlp.model.axis import Axis
from distlp.model.pieces import Floats, Indices

_FLOOR, _PREVIOUS = named("floor"), named("previous_scale")
_PULL = 0.3
"""How far a line's scale moves towards what its bound or cost suggests, as a fraction of the way in logarithms."""
_FARTHEST_PULL = 33
"""A bound or cost that is further from the typical one than this many powers of two suggests nothing."""
_LARGEST_SCALE = 1e80
"""A line that lies wholly in the tail of a Gaussian would otherwise overflow."""


def begin(tile: Tile) -> None:
    """Set all scales to 1. The anchor is not in use yet, so its memory is borrowed until `finish`."""
    for space in tile:
        space.allocate(PRECONDITIONER, SCALE, _FLOOR)
        space.rename(ANCHOR, _PREVIOUS)
        for part in space.parts(NONE, SCALE | _PREVIOUS):
            part.vectors.scale.fill(1.0)
            part.vectors.previous_scale.fill(1.0)


def range_of_maxima(tile: Tile, axis: Axis) -> tuple[float, float]:
    """The least and the greatest of the lines' largest entries, while all scales are 1. Empty lines do not count."""
    xp, least, greatest = tile.backend.xp, math.inf, 0.0
    for part in tile.A.multiply(axis, SCALE, kind=Product.ABS_MAX):
        for _, lines in part.chunks():
            least = min(least, float(xp.where(lines.product > 0.0, lines.product, xp.inf).min()))
            greatest = max(greatest, float(lines.product.max()))
    return least, greatest


def normalise(tile: Tile, axis: Axis) -> None:
    """Scale each line so that its largest entry is 1."""
    xp = tile.backend.xp
    for part in tile.A.multiply(axis, SCALE, reads=SCALE, writes=SCALE, kind=Product.ABS_MAX):
        for _, lines in part.chunks():
            lines.scale[...] = xp.where(
                lines.product > 0.0, 1.0 / xp.maximum(lines.product, 1 / _LARGEST_SCALE), lines.scale
            )


def set_floors(tile: Tile, axis: Axis, negligible: float) -> bool:
    """Have `centre` leave out scaled entries below this size, where they are over two thirds of a line.

    A lone one stays in, since it may be a real entry that joins two parts in very different units.
    Returns whether any is left out.
    """

    def floors_of(part: Part) -> Array:
        return negligible / part[SCALE]

    has_floors = False
    for part, (vote,) in tile.A.products(
        axis, itemgetter(SCALE), made_from=SCALE, kinds=[Product.VOTE], reads=SCALE, writes=_FLOOR, floors_of=floors_of
    ):
        for span, lines in part.chunks():
            lines.floor[...] = (vote[span] < 0.0) * negligible / lines.scale
            has_floors |= bool(lines.floor.any())
    return has_floors


def centre(tile: Tile, axis: Axis, root: Product, *, has_floors: bool) -> float:
    """Scale each line so that a mean of its entries is 1. Returns the largest factor between this and the last time.

    With p the root's power, it is Lehmer's mean `(sum |a|^2p / sum |a|^p)^(1/p)`. That is close to the geometric
    mean, which finds the units, but an entry has the less say the smaller it is.
    """
    xp, change = tile.backend.xp, 1.0

    def sums(kind: Product, reads: VectorSet, writes: VectorSet) -> Any:
        floors_of = partial(_root, xp, kind, _FLOOR) if has_floors else itemgetter(_FLOOR)
        return tile.A.products(
            axis,
            partial(_root, xp, kind, SCALE),
            made_from=SCALE,
            kinds=[kind],
            reads=reads | _FLOOR,
            writes=writes,
            floors_of=floors_of,
        )

    for part, (of_roots,) in sums(root, NONE, PRODUCT):
        part.vectors.product[...] = of_roots
    for part, (of_squares,) in sums(Product(root - 1), PRODUCT | SCALE | _PREVIOUS, SCALE | _PREVIOUS):
        for span, lines in part.chunks():
            scales = lines.product / of_squares[span]
            for _ in range(root.square_roots):
                scales *= scales
            xp.minimum(scales, _LARGEST_SCALE, out=scales)
            is_found = lines.product > 0.0  # an empty line keeps its scale
            factors = xp.where(is_found, scales / lines.previous_scale, 1.0)
            change = max(change, float(factors.max()), 1 / max(float(factors.min()), 1e-300))
            lines.scale[...] = lines.previous_scale[...] = xp.where(is_found, scales, lines.scale)
    return change


def _root(xp: Any, kind: Product, vector: Vector, part: Part) -> Array:
    root = xp.sqrt(part[vector])
    for _ in range(kind.square_roots - 1):
        xp.sqrt(root, out=root)
    return root


def count_data(tile: Tile, axis: Axis) -> Floats:
    """How many of the axis's scaled bounds or costs have each binary exponent."""
    xp, counts = tile.backend.xp, np.zeros(EXPONENTS)
    for part in tile[axis].parts(DATA | SCALE):
        for _, lines in part.chunks(part.first_owned):
            found = xp.bincount(exponents_of(_scaled_data(tile[axis], lines)), minlength=EXPONENTS)
            counts += tile.backend.to_host(found)
    counts[0] = 0
    return counts


def pull(tile: Tile, axis: Axis, typical: float) -> None:
    """Move each scale towards that at which the line's bound or cost is the `typical` one.

    Entries compare a line only with its neighbours. Bounds and costs compare it with all others at once.
    """
    xp = tile.backend.xp
    for part in tile[axis].parts(DATA | SCALE, SCALE):
        for _, lines in part.chunks():
            data = _scaled_data(tile[axis], lines)
            distance = xp.log2(xp.where(data > 0.0, data / typical, 1.0))
            distance *= xp.maximum(1.0 - (distance / _FARTHEST_PULL) ** 2, 0.0) ** 2  # Tukey's biweight
            lines.scale[...] *= xp.exp2(-_PULL * distance)


def _scaled_data(space: Space, lines: LocalVectors) -> Array:
    data = _data(space, lines)
    return lines.scale * space.xp.where(data > ROUNDED_ZERO, data, 0.0)


def _data(space: Space, lines: LocalVectors) -> Array:
    return space.domain.magnitude(lines) if space.axis is Axis.ROWS else space.xp.abs(lines.cost)


def lift(tile: Tile, axis: Axis, typical: list[float]) -> bool:
    """Raise the scales that only outsized lines hold down, if the line's own bound or cost is tiny for it.

    A line is *outsized* if its bound or cost is far above the `typical` one of its axis, and so plays no part.
    Returns whether any scale was raised.
    """
    xp, has_lifted = tile.backend.xp, False

    def near_scales(part: Part) -> Array:
        scales = part[SCALE].copy()
        for span, lines in part.chunks():
            data = xp.abs(lines.cost) if axis is Axis.ROWS else xp.minimum(*tile[Axis.ROWS].domain.bound_sizes(lines))
            scales[span] *= data * lines.scale <= FAR * typical[axis.other]
        return scales

    used = DATA | SCALE
    for part, (largest,) in tile.A.products(
        axis, near_scales, made_from=used, kinds=[Product.ABS_MAX], reads=used, writes=SCALE
    ):
        for span, lines in part.chunks():
            data = _data(tile[axis], lines) / typical[axis]
            size = xp.maximum(largest[span], data)
            is_held_down = (size * lines.scale < 1 / FAR) & (data > 0.0)
            lines.scale[...] = xp.where(is_held_down, xp.minimum(1.0 / size, _LARGEST_SCALE), lines.scale)
            has_lifted |= bool(is_held_down.any())
    return has_lifted


def equilibrate(tile: Tile) -> float:
    """Divide every row and column by the root of its largest entry. Returns how far from 1 any was."""
    xp, norm = tile.backend.xp, Product.ABS_MAX

    def rescale(axis: Axis, part: Part) -> float:
        norms, scale = part.vectors.product, part[SCALE]
        if part.length and float(norms.min()) == 0.0:
            _mark_idle_lines(tile[axis], part)
        norms *= scale
        norms += norms == 0.0  # an empty line keeps its scale
        distance = max(float(norms.max()) - 1.0, 1.0 - float(norms.min())) if norms.size else 0.0
        scale /= xp.sqrt(norms, out=norms)
        xp.minimum(scale, _LARGEST_SCALE, out=scale)
        return distance

    # The minor scale changes last, so that both axes see the other's old scale.
    (minor,) = tile.A.multiply(tile.major_axis.other, SCALE, kind=norm)
    major = tile.A.multiply(tile.major_axis, SCALE, reads=DATA | SCALE, writes=SCALE, kind=norm)
    distances = [rescale(tile.major_axis, part) for part in major]
    return max([rescale(tile.major_axis.other, minor), *distances])


def _mark_idle_lines(space: Space, part: Part) -> None:
    """Nothing relates an empty line's units to the others'. If it has an optimum, one long step takes it there."""
    for _, lines in part.chunks():
        if space.axis is Axis.ROWS:
            has_optimum = space.domain.project(lines, 0.0) == 0.0
        else:
            has_optimum = unblocked_costs(space, lines) == 0.0
        lines.scale[...] = space.xp.where((lines.product == 0.0) & has_optimum, IDLE_SCALE, lines.scale)


def finish(tile: Tile) -> None:
    """Derive the first preconditioner, expecting each line to move by its scale."""
    for space in tile:
        space.rename(_PREVIOUS, ANCHOR)
        space.rename(_FLOOR, DISTANCE)
        for part in space.parts(SCALE, DISTANCE):
            part.vectors.distance[...] = part.vectors.scale
    derive_preconditioner(tile)


def scales_of(tile: Tile, axis: Axis) -> list[tuple[Indices, Floats]]:
    """Global indices and scales on the host, part by part. An idle line's is given as 1."""
    found = []
    for part in tile[axis].parts(SCALE):
        scales, lines = tile.backend.to_host(part[SCALE]), np.arange(part.lines.start, part.lines.stop)
        found.append((tile[axis].global_indices(lines), np.where(scales == IDLE_SCALE, 1.0, scales)))
    return found
