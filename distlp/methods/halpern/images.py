"""Fitting the images at a restart, as the distances are fitted, and carrying the slacks over to the next epoch."""

from functools import partial

import numpy as np

from distlp.kernels.interface import Product
from distlp.linalg.tile import Tile
from distlp.linalg.vectors import ANCHOR, BOUNDS, CANDIDATE, DATA, ITERATE, PRODUCT, Part, Vector
from distlp.methods.halpern.fitted_steps import Mixture
from distlp.methods.halpern.vectors import IMAGE, SLACK, SLACK_ANCHOR, STEP, allocate
from distlp.methods.scaling.magnitudes import IDLE_SCALE
from distlp.methods.scaling.pock_chambolle import DISTANCE, SCALE
from distlp.model.axis import Axis
from distlp.model.pieces import Floats


def swap_projection(tile: Tile) -> None:
    """Exchange the candidate's y for what it was before its signs were put right, or the other way round."""
    if metric := tile.metric:
        for part in tile[Axis.ROWS].parts(CANDIDATE, CANDIDATE):
            y, first = part.vectors.candidate, part.lines.start
            lines = metric.rows[first].lines
            y[lines], metric.unprojected[first] = metric.unprojected[first], y[lines]


def measure_images(tile: Tile, steps: int, tau: float, spare_bytes: float) -> None:
    """Put the displacement of each line's product in `STEP`. The candidate's activities must be in `PRODUCT`.

    The candidate's y is left unprojected until `update_images`.
    """
    allocate(tile, spare_bytes)
    of_slacks = _restart_slacks(tile, steps, tau)
    swap_projection(tile)
    for axis in Axis:
        products = partial(tile.A.products, axis, kinds=[Product.PLAIN], writes=STEP, in_place=True)
        for part, (moved,) in products(partial(_move_from, ANCHOR), made_from=CANDIDATE | ANCHOR):
            np.abs(moved, out=part.vectors.step)
        for part, (moved,) in products(partial(_move_from, ITERATE), made_from=CANDIDATE | ITERATE, reads=STEP):
            part.vectors.step[...] += np.multiply(np.abs(moved, out=moved), steps, out=moved)
            if axis is Axis.ROWS and tile.metric:
                part.vectors.step[tile.metric.rows[part.lines.start].lines] = of_slacks[part.lines.start]


def _move_from(base: Vector, part: Part) -> Floats:
    return part[CANDIDATE] - part[base]


def _restart_slacks(tile: Tile, steps: int, tau: float) -> dict[int, Floats]:
    """Make the candidate's slacks their iterate and anchor. Returns the displacements of those in the factor."""
    rows, slacks, displacements = tile[Axis.ROWS], SLACK | SLACK_ANCHOR, {}
    for part in rows.parts(BOUNDS | ITERATE | CANDIDATE | PRODUCT | slacks, slacks):
        lines, y = part.vectors, part.vectors.candidate
        slack = np.where(y == 0.0, lines.product, y * -np.inf)  # a row that has a price is at its bound
        if tile.metric:
            inside, _, _, slack_steps = tile.metric.rows[part.lines.start]
            slack[inside] = lines.slack[inside] - tau * slack_steps * lines.iterate[inside]
        rows.domain.project(lines, slack, out=slack)
        if tile.metric:
            moved = np.abs(slack - lines.slack_anchor) + steps * np.abs(slack - lines.slack)
            displacements[part.lines.start] = moved[inside]
        lines.slack[...] = lines.slack_anchor[...] = slack
    return displacements


def update_images(tile: Tile, mixtures: list[Mixture]) -> Floats:
    """Mix new images by the other axis's factors, once the distances are new.

    Returns the sum of the lines' loads, and that of the energies that they would have under an exact factor.
    """
    swap_projection(tile)
    sums, dot = np.zeros(2), tile.backend.dot
    for space in tile:
        mixture = mixtures[space.axis.other]
        for part in space.parts(DATA | IMAGE | STEP | SCALE | DISTANCE, IMAGE):
            lines, image, work = part.vectors, part.vectors.image, part.vectors.product
            image *= mixture.of_distance
            image += np.multiply(lines.step, mixture.of_displacement, out=work)
            image += np.divide(mixture.of_scale, lines.scale, out=work)
            np.multiply(lines.distance, lines.scale != IDLE_SCALE, out=work)
            owned = slice(part.first_owned, None)
            sums[0] += dot(work[owned], (lines.distance / lines.preconditioner)[owned])
            work *= lines.lower < lines.upper
            sums[1] += 2 * dot(work[owned], image[owned])
    return sums
