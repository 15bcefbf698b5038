"""Which of a tile's lines may move soon.

Each moving line is expected to stay within its *reach*: its distance, times a factor for its axis. That gives an
interval for each reduced cost and each activity. A column is set aside if all of its interval holds it at its bound,
and a row if it has no price and none of its interval violates it.
"""

from collections.abc import Sequence

import numpy as np

from distlp.kernels.cpu import resting
from distlp.kernels.cpu.backend import CpuBackend
from distlp.kernels.interface import Product
from distlp.linalg.tile import Tile
from distlp.linalg.vectors import BOUNDS, CANDIDATE, COST, NONE, Part
from distlp.methods.scaling.pock_chambolle import DISTANCE
from distlp.model.axis import Axis
from distlp.model.pieces import Floats
from distlp.transforms.selection import Kept


def choose(tile: Tile, reaches: Sequence[float], moving_rows: Kept | None) -> list[Kept]:
    """`moving_rows` are those that have been moving, if not all have.

    The rows are chosen after the columns, so that no column comes back without the rows that would stop it.
    """
    columns = _choose(tile, Axis.COLS, reaches[Axis.ROWS], moving_rows)
    return [_choose(tile, Axis.ROWS, reaches[Axis.COLS], columns), columns]


def _choose(tile: Tile, axis: Axis, reach: float, across: Kept | None) -> Kept:
    backend, kept = tile.backend, Kept()
    assert isinstance(backend, CpuBackend)
    threads = backend.strategy.threads

    def centres_and_radii(part: Part) -> tuple[Floats, Floats]:
        found = np.empty(part.length), np.empty(part.length)
        moves = across.marks(part) if across else np.ones(part.length, bool)
        arguments = axis is Axis.ROWS, part.vectors.operands, part[DISTANCE], reach, moves
        backend.on_threads(resting.intervals, threads, *arguments, *found)
        return found

    for part, (centre, radius) in tile.A.products(
        axis,
        centres_and_radii,
        made_from=BOUNDS | CANDIDATE | DISTANCE,
        kinds=[Product.PLAIN, Product.ABS_SUM],
        reads=COST | BOUNDS | CANDIDATE,
        writes=CANDIDATE if axis is Axis.ROWS else NONE,
    ):
        moves, lines = np.empty(part.length, bool), part.vectors.operands._replace(product=centre)
        backend.on_threads(resting.mark_moving, threads, axis is Axis.COLS, lines, radius, moves)
        kept.add(part, moves)
    return kept
