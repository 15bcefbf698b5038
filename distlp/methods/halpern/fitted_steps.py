"""Fitting a tile's preconditioner at a restart: how far a line has just moved suggests how far it has to go."""

import math
from typing import NamedTuple

import numpy as np

from distlp.linalg.tile import Tile
from distlp.linalg.vectors import ANCHOR, CANDIDATE, ITERATE, PRECONDITIONER, named
from distlp.methods.scaling.pock_chambolle import DISTANCE, SCALE, derive_preconditioner
from distlp.model.pieces import Floats

_DISPLACEMENT = named("displacement")


class Mixture(NamedTuple):
    """The factors by which a line's new distance is made of its old one, its displacement and its scale."""

    of_distance: float
    of_displacement: float
    of_scale: float


def mixture(mean_displacement: float, new: float, least: float) -> Mixture:
    """A displacement counts relative to its axis's mean. The ratio of the two means is the primal weight's business.

    It makes up the fraction `new` of the guess. A still line keeps the fraction `least` of its scale.
    """
    if not 1e-290 < mean_displacement < math.inf:
        return Mixture(of_distance=1.0, of_displacement=0.0, of_scale=0.0)
    return Mixture(of_distance=1 - new, of_displacement=new / mean_displacement, of_scale=new * least)


def measure_displacement(tile: Tile, steps: int) -> Floats:
    """Find how far each line is from the anchor, plus how far so many more steps like the last would take it.

    That takes the iterate's memory until `update_distances`. Returns, for each axis, the sums of the displacements and
    of the scales, with each line weighted by its part of the matrix.
    """
    xp, sums = tile.backend.xp, np.zeros((2, 2))
    for space in tile:
        for part in space.parts(PRECONDITIONER | ITERATE | ANCHOR | CANDIDATE | SCALE | DISTANCE, ITERATE):
            lines, work = part.vectors, part.vectors.product
            moved = xp.abs(xp.subtract(lines.candidate, lines.iterate, out=lines.iterate), out=lines.iterate)
            moved *= steps
            moved += xp.abs(xp.subtract(lines.candidate, lines.anchor, out=work), out=work)
            load, owned = xp.divide(lines.distance, lines.preconditioner, out=work), slice(part.first_owned, None)
            sums[space.axis] += [tile.backend.dot(load[owned], each[owned]) for each in (moved, lines.scale)]
        space.rename(ITERATE, _DISPLACEMENT)
    return sums


def update_distances(tile: Tile, mixtures: list[Mixture] | None) -> None:
    """Mix new distances, by each axis's factors, and derive the preconditioner from them. None changes neither."""
    xp = tile.backend.xp
    for space, mixture in zip(tile, mixtures or (), strict=False):
        for part in space.parts(_DISPLACEMENT | SCALE | DISTANCE, DISTANCE):
            lines, distance, work = part.vectors, part.vectors.distance, part.vectors.product
            distance *= mixture.of_distance
            distance += xp.multiply(lines.displacement, mixture.of_displacement, out=work)
            distance += xp.multiply(lines.scale, mixture.of_scale, out=work)
    for space in tile:
        space.rename(_DISPLACEMENT, ITERATE)
    if mixtures:
        derive_preconditioner(tile)
