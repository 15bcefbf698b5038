"""Cutting the matrix into an R x C grid of tiles, one to a rank.

The rows are cut into R bands and the columns into C; rank `r * C + c` has the entries in both bands.
A bin of rows that only one tile touches is private to it. The others are shared: every rank of the band
keeps a copy and they all-reduce its products, which is all the traffic there is. Columns likewise.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from distlp.messages.errors import InputError
from distlp.model.axis import Axis
from distlp.model.pieces import Indices
from distlp.partition.histogram import Bins, Histogram

SHARED = -1
_LINE_WORK = 3
"""What updating a row or column costs, in matrix entries."""
_IMBALANCE_ALLOWED = 1.5


@dataclass(frozen=True)
class AxisPartition:
    bins: Bins
    band: Indices
    """Each bin's band."""
    private_to: Indices
    """Each bin's one rank, as a position within the band, or `SHARED`."""
    entries: Indices
    """The count of entries for each bin and each position within its band."""

    def lines_by_band(self, bands: int, private_to: int) -> Indices:
        lines = np.zeros(bands, np.int64)
        np.add.at(lines, self.band, self.bins.sizes * (self.private_to == private_to))
        return lines


@dataclass(frozen=True)
class Partition:
    grid: tuple[int, int]
    axes: tuple[AxisPartition, AxisPartition]
    by_columns: bool = False
    """Store by columns whatever the shape, as pricing needs."""

    def place(self, rank: int, axis: Axis) -> tuple[int, int]:
        """The rank's band on this axis, and its position within that band."""
        coordinates = divmod(rank, self.grid[1])
        return coordinates[axis], coordinates[axis.other]

    def rank_at(self, axis: Axis, band: Indices, position: Indices) -> Indices:
        return band * self.grid[1] + position if axis is Axis.ROWS else position * self.grid[1] + band

    def band_ranks(self, axis: Axis, band: int) -> list[int]:
        return self.rank_at(axis, np.array(band), np.arange(self.grid[axis.other])).tolist()

    def shared_lines(self, axis: Axis) -> Indices:
        """How many shared lines each rank has."""
        lines = self.axes[axis].lines_by_band(self.grid[axis], SHARED)
        return self._by_rank(axis, np.repeat(lines[:, None], self.grid[axis.other], axis=1))

    def lines(self, axis: Axis) -> Indices:
        """How many lines each rank has, shared and private together."""
        split, bands = self.axes[axis], self.grid[axis]
        private = [split.lines_by_band(bands, position) for position in range(self.grid[axis.other])]
        return self.shared_lines(axis) + self._by_rank(axis, np.stack(private, axis=1))

    @property
    def entries(self) -> Indices:
        """How many entries each rank has."""
        entries = np.zeros(self.grid, np.int64)
        np.add.at(entries, self.axes[Axis.ROWS].band, self.axes[Axis.ROWS].entries)
        return entries.ravel()

    @property
    def bytes_per_step(self) -> Indices:
        """What each rank sends in a step: an all-reduce over g ranks moves 2 (g - 1) / g of the vector."""
        sent = [self.shared_lines(axis) * 16 * (1 - 1 / self.grid[axis.other]) for axis in Axis]
        return np.rint(sent[0] + sent[1]).astype(np.int64)

    @property
    def major(self) -> Axis:
        """The axis with the longer vectors, by whose lines every tile is stored and swept."""
        tall = self.lines(Axis.ROWS).sum() > self.lines(Axis.COLS).sum()
        return Axis.ROWS if tall and not self.by_columns else Axis.COLS

    @property
    def heaviest_work(self) -> int:
        return int((self.entries + _LINE_WORK * (self.lines(Axis.ROWS) + self.lines(Axis.COLS))).max())

    @staticmethod
    def _by_rank(axis: Axis, by_band_and_position: Indices) -> Indices:
        return (by_band_and_position if axis is Axis.ROWS else by_band_and_position.T).ravel()


def check_grid(grid: tuple[int, int] | None, workers: int) -> None:
    if grid is not None and grid[0] * grid[1] != workers:
        raise InputError(
            f"a {grid[0]}x{grid[1]} grid needs {grid[0] * grid[1]} workers and there are {workers}; "
            "change the grid or the number of workers"
        )


def choose_partition(histogram: Histogram, workers: int, grid: tuple[int, int] | None = None) -> Partition:
    """The grid with the least traffic, among those that do not leave one rank most of the work."""
    check_grid(grid, workers)
    grids = [grid] if grid else [(r, workers // r) for r in range(1, workers + 1) if workers % r == 0]
    partitions = [_partition(histogram, shape) for shape in grids]
    lightest = min(partition.heaviest_work for partition in partitions)
    balanced = [partition for partition in partitions if partition.heaviest_work <= _IMBALANCE_ALLOWED * lightest]
    return min(balanced, key=lambda partition: (partition.bytes_per_step.sum(), partition.heaviest_work))


def _partition(histogram: Histogram, grid: tuple[int, int]) -> Partition:
    bins = (histogram.rows, histogram.cols)
    cell_bins = np.divmod(histogram.cells, max(histogram.cols.count, 1))
    bands = [_bands(bins[axis], cell_bins[axis], histogram.counts, grid[axis]) for axis in Axis]
    axes = []
    for axis in Axis:
        positions = grid[axis.other]
        entries = np.zeros((bins[axis].count, positions), np.int64)
        np.add.at(entries, (cell_bins[axis], bands[axis.other][cell_bins[axis.other]]), histogram.counts)
        tiles = np.count_nonzero(entries, axis=1)
        dealt = np.arange(bins[axis].count) % positions  # empty lines need a home too
        private_to = np.select([tiles > 1, tiles == 1], [SHARED, entries.argmax(axis=1)], dealt)
        axes.append(AxisPartition(bins[axis], bands[axis], private_to, entries))
    return Partition(grid, (axes[0], axes[1]))


def _bands(bins: Bins, cell_bin: Indices, counts: Indices, bands: int) -> Indices:
    """Contiguous bands of about equal work."""
    work = np.bincount(cell_bin, counts, bins.count) + float(_LINE_WORK) * bins.sizes
    middles = np.cumsum(work) - work / 2
    return (middles * bands / max(work.sum(), 1.0)).astype(np.int64)
