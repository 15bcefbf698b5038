"""Classic PDLP on a tile: plain PDHG steps of adaptive size, and their running average."""

import math
from dataclasses import dataclass

import numpy as np

from distlp.kernels.interface import StepSizes, Sum
from distlp.linalg.tile import Tile
from distlp.linalg.vectors import ANCHOR, CANDIDATE, DATA, ITERATE, NONE, PRECONDITIONER, PRODUCT, Vector, named
from distlp.methods import iterates
from distlp.methods.scaling.pock_chambolle import DISTANCE, SCALE
from distlp.model.axis import Axis
from distlp.model.pieces import Floats

AVERAGE = named("average")
ACTIVITY = named("activity")
"""A x, on the rows."""
_LARGEST_STEP = 1e12


@dataclass
class PdlpState:
    steps_tried: int = 0
    step_size_sum: float = 0.0
    """The total weight of the steps in the average."""


def start(tile: Tile) -> None:
    """This method keeps its first preconditioner, so it takes over the memory of the vectors that made that."""
    for space in tile:
        if SCALE in space:
            space.rename(SCALE, ACTIVITY)
            space.rename(DISTANCE, AVERAGE)
    iterates.project(tile)
    restart(tile)


def restart(tile: Tile) -> None:
    """z, its average and z0 become the candidate."""
    iterates.restart(tile)
    for axis in Axis:
        for part in tile[axis].parts(ITERATE, AVERAGE):
            part[AVERAGE][...] = part.vectors.iterate
    for part in tile.A.multiply(Axis.ROWS, ITERATE, writes=ACTIVITY):
        part[ACTIVITY][...] = part.vectors.product


def take_steps(tile: Tile, size: float, state: PdlpState, weight: float, count: int) -> tuple[float, PdlpState]:
    """A step that turns out too long is dropped, but counts. All ranks return the same next size and state."""
    for _ in range(count):
        limit = _try_step(tile, StepSizes(size / weight, size * weight), weight)
        if size <= limit:
            state.step_size_sum += size
            _accept(tile, size / state.step_size_sum)
        state.steps_tried += 1
        k = state.steps_tried + 1
        size = min((1 - k**-0.3) * limit, (1 + k**-0.6) * size, _LARGEST_STEP)
    return size, state


def _try_step(tile: Tile, sizes: StepSizes, weight: float) -> float:
    """Make T(z) the candidate. Returns the longest step that this move shows to be safe."""
    backend, before = tile.backend, 0.0
    reads, writes = DATA | ITERATE, CANDIDATE | PRODUCT
    for part in tile.A.multiply(Axis.COLS, ITERATE, reads=reads, writes=writes):
        backend.propose(Axis.COLS, part.vectors.operands, sizes, part.first_owned)
    for part in tile.A.multiply(Axis.ROWS, PRODUCT, reads=reads | ACTIVITY, writes=writes):
        backend.propose(Axis.ROWS, part.vectors.operands, sizes, part.first_owned)
        owned = slice(part.first_owned, None)
        before += backend.dot((part.vectors.candidate - part.vectors.iterate)[owned], part[ACTIVITY][owned])
    sums = backend.take_sums()
    # |dz|^2 in the weighted norm, and 2 dy'A dx = dy'A (2 x+ - x) - dy'A x
    totals = np.array([weight * sums[Sum.PRIMAL_MOVE] + sums[Sum.DUAL_MOVE] / weight, sums[Sum.COUPLING] - before])
    tile.ranks.communicator.all_reduce(totals)
    return float(totals[0] / abs(totals[1])) if totals[0] > 0 and abs(totals[1]) > 0 else math.inf


def _accept(tile: Tile, fraction: float) -> None:
    for axis in Axis:
        rows = ACTIVITY if axis is Axis.ROWS else NONE
        for part in tile[axis].parts(CANDIDATE | PRODUCT | AVERAGE | rows, ITERATE | AVERAGE | rows):
            iterate, work, average, activity = part.vectors.iterate, part.vectors.product, part[AVERAGE], part[ACTIVITY]
            iterate[...] = part.vectors.candidate
            if axis is Axis.ROWS:
                activity += work
                activity *= 0.5
            tile.backend.xp.subtract(iterate, average, out=work)
            work *= fraction
            average += work


def measure(tile: Tile, vector: Vector) -> Floats:
    """Make z or its average the candidate, and measure it."""
    iterates.project(tile, vector)
    return iterates.measure(tile)


def squared_displacement(tile: Tile) -> Floats:
    """For each axis, the squared distance from the anchor to the candidate, in the scaled space."""
    sums = np.zeros(2)
    for axis in Axis:
        for part in tile[axis].parts(PRECONDITIONER | ANCHOR | CANDIDATE):
            owned = slice(part.first_owned, None)
            moved = part.vectors.candidate[owned] - part.vectors.anchor[owned]
            sums[axis] += tile.backend.dot(moved, moved / part.vectors.preconditioner[owned])
    return sums
