"""Repairing a tile's lines that fail the guard, by scaling their terms up or down."""

from distlp.kernels.interface import Array, Product
from distlp.linalg.tile import Tile
from distlp.linalg.vectors import BOUNDS, CANDIDATE, PRECONDITIONER, PRODUCT, Part
from distlp.methods.termination.guard import candidate_products, excess_of
from distlp.model.axis import Axis

_UNMARKED_WEIGHT = 1e-5
"""Lines that are met have this little say, so that no value is moved for the sake of a negligible entry."""
_LEAST_FACTOR = 1e-2
"""A value that is to shrink further than this becomes zero."""


def mark(tile: Tile, axis: Axis, line_tol: float) -> int:
    """Set `product` to the fraction of its terms by which each line is off, or to zero if that is within the slack.

    Returns how many lines are marked.
    """
    xp, marked, kinds = tile.backend.xp, 0, [Product.PLAIN, Product.ABS_SUM]
    for part, (product, magnitude) in candidate_products(tile, axis, kinds, writes=PRODUCT):
        for span, lines in part.chunks():
            excess, datum = excess_of(tile[axis], lines.replaced(product=product[span]))
            terms = magnitude[span]
            violated = xp.flatnonzero((xp.abs(excess) > line_tol * (terms + datum)) & (terms > 0.0))
            lines.product.fill(0.0)
            lines.product[violated] = xp.clip(excess[violated] / terms[violated], -1.0, 1.0)
            marked += violated.size
    return marked


def move(tile: Tile, axis: Axis) -> None:
    """Scale each of the other axis's values by the mean of the factors that its marked lines ask for."""
    xp, marks = tile.backend.xp, PRECONDITIONER | PRODUCT

    def weights(part: Part) -> Array:
        return xp.sqrt(part.vectors.preconditioner) * ((part.vectors.product != 0.0) + _UNMARKED_WEIGHT)

    def requests(part: Part) -> Array:
        return xp.sqrt(part.vectors.preconditioner) * part.vectors.product

    for part, (total,) in tile.A.products(
        axis.other, weights, made_from=marks, kinds=[Product.ABS_SUM], writes=PRODUCT
    ):
        part.vectors.product[...] = total
    reads = BOUNDS | CANDIDATE | PRODUCT
    for part, (asked,) in tile.A.products(
        axis.other, requests, made_from=marks, kinds=[Product.PLAIN], reads=reads, writes=CANDIDATE
    ):
        for span, lines in part.chunks():
            moved, values = xp.flatnonzero(asked[span]), lines.candidate
            factors = 1.0 - xp.sign(values[moved]) * asked[span][moved] / lines.product[moved]
            values[moved] *= xp.where(factors < _LEAST_FACTOR, 0.0, factors)
            if axis is Axis.ROWS:
                tile[Axis.COLS].domain.project(lines, values, out=values)
