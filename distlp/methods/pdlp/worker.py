"""A tile's share of classic PDLP: plain PDHG steps of adaptive size, and their running average.

This method keeps its first scaling, so the two vectors that rescaling needs serve it otherwise.
"""

import math
from typing import NamedTuple

import numpy as np

from distlp.kernels.interface import StepSizes, Sum
from distlp.linalg.communicator import Group
from distlp.linalg.tile import Tile
from distlp.linalg.vectors import Field
from distlp.methods import iterates
from distlp.model.axis import Axis
from distlp.model.pieces import Floats

AVERAGE = Field.REACH
_ACTIVITY = Field.UNIT  # A x, on the rows
_LARGEST_STEP = 1e12


class AdaptiveStep(NamedTuple):
    size: float
    attempts: int
    averaged: float
    """The sum of the step sizes in the average."""


def restart(tile: Tile) -> None:
    """z, its average and z0 become the candidate."""
    iterates.restart(tile)
    for axis in Axis:
        for part in tile.parts(axis, Field.POINT, AVERAGE):
            part[AVERAGE][...] = part.vectors.point
    for part in tile.multiplied(Axis.ROWS, Field.POINT, writes=_ACTIVITY):
        part[_ACTIVITY][...] = part.vectors.product


def take_steps(tile: Tile, everyone: Group, pace: AdaptiveStep, weight: float, count: int) -> AdaptiveStep:
    """A step that turns out too long is dropped, but counts. All ranks return the same."""
    for _ in range(count):
        limit = _try_step(tile, everyone, StepSizes(pace.size / weight, pace.size * weight), weight)
        if pace.size <= limit:
            pace = pace._replace(averaged=pace.averaged + pace.size)
            _accept(tile, pace.size / pace.averaged)
        k = pace.attempts + 2
        step = min((1 - k**-0.3) * limit, (1 + k**-0.6) * pace.size, _LARGEST_STEP)
        pace = AdaptiveStep(step, pace.attempts + 1, pace.averaged)
    return pace


def _try_step(tile: Tile, everyone: Group, sizes: StepSizes, weight: float) -> float:
    """Make T(z) the candidate. Returns the longest step that this move shows to be safe."""
    backend, before = tile.backend, 0.0
    reads, writes = Field.DATA | Field.POINT, Field.CANDIDATE | Field.PRODUCT
    for part in tile.multiplied(Axis.COLS, Field.POINT, reads=reads, writes=writes):
        backend.propose(Axis.COLS, part.vectors, sizes, part.counted_from)
    for part in tile.multiplied(Axis.ROWS, Field.PRODUCT, reads=reads | _ACTIVITY, writes=writes):
        backend.propose(Axis.ROWS, part.vectors, sizes, part.counted_from)
        counted = slice(part.counted_from, None)
        before += backend.dot((part.vectors.candidate - part.vectors.point)[counted], part[_ACTIVITY][counted])
    sums = backend.take_sums()
    # |dz|^2 in the weighted norm, and 2 dy'A dx = dy'A (2 x+ - x) - dy'A x
    totals = np.array([weight * sums[Sum.PRIMAL_MOVE] + sums[Sum.DUAL_MOVE] / weight, sums[Sum.COUPLING] - before])
    everyone.all_reduce(totals)
    return float(totals[0] / abs(totals[1])) if totals[0] > 0 and abs(totals[1]) > 0 else math.inf


def _accept(tile: Tile, share: float) -> None:
    for axis in Axis:
        rows = _ACTIVITY if axis is Axis.ROWS else Field.NONE
        for part in tile.parts(axis, Field.CANDIDATE | Field.PRODUCT | AVERAGE | rows, Field.POINT | AVERAGE | rows):
            point, work, average, activity = part.vectors.point, part.vectors.product, part[AVERAGE], part[_ACTIVITY]
            point[...] = part.vectors.candidate
            if axis is Axis.ROWS:
                activity += work
                activity *= 0.5
            tile.backend.xp.subtract(point, average, out=work)
            work *= share
            average += work


def measure(tile: Tile, field: Field) -> Floats:
    """Make z or its average the candidate, and measure it."""
    iterates.project(tile, field)
    return iterates.measure(tile)


def squared_displacement(tile: Tile) -> Floats:
    """By axis: from the anchor to the candidate, in the scaled space."""
    sums = np.zeros(2)
    for axis in Axis:
        for part in tile.parts(axis, Field.STEP | Field.ANCHOR | Field.CANDIDATE):
            counted = slice(part.counted_from, None)
            travel = part.vectors.candidate[counted] - part.vectors.anchor[counted]
            sums[axis] += tile.backend.dot(travel, travel / part.vectors.step[counted])
    return sums
