"""A coarse picture of where the entries lie: a count for each pair of a row bin and a column bin."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from distlp.model.pieces import Indices

_FEWEST_BINS, _MOST_BINS, _BINS_PER_WORKER = 1024, 4096, 32


@dataclass(frozen=True)
class Bins:
    """An axis cut into equal stretches, of a power of two in length so that a shift finds an index's bin."""

    length: int
    shift: int

    @classmethod
    def of(cls, length: int, workers: int) -> Bins:
        most = min(max(_FEWEST_BINS, _BINS_PER_WORKER * workers), _MOST_BINS)
        return cls(length, (max(length - 1, 0) // most).bit_length())

    @property
    def count(self) -> int:
        return -(-self.length >> self.shift)

    @property
    def starts(self) -> Indices:
        return np.arange(self.count, dtype=np.int64) << self.shift

    @property
    def sizes(self) -> Indices:
        return np.diff(self.starts, append=self.length)


@dataclass(frozen=True)
class Histogram:
    """The occupied pairs of bins, as cells numbered row by row, and the entries in each."""

    rows: Bins
    cols: Bins
    cells: Indices
    counts: Indices

    @classmethod
    def take(cls, pattern: Iterable[tuple[Indices, Indices]], rows: Bins, cols: Bins) -> Histogram:
        per_cell = np.zeros(rows.count * cols.count, np.int64)
        for row, col in pattern:
            cells = row >> rows.shift
            cells *= cols.count
            cells += col >> cols.shift
            counts = np.bincount(cells)
            per_cell[: counts.size] += counts
        cells = np.flatnonzero(per_cell)
        return cls(rows, cols, cells, per_cell[cells])

    @classmethod
    def merge(cls, histograms: list[Histogram]) -> Histogram:
        cells, position = np.unique(np.concatenate([histogram.cells for histogram in histograms]), return_inverse=True)
        counts = np.zeros(cells.size, np.int64)
        np.add.at(counts, position, np.concatenate([histogram.counts for histogram in histograms]))
        return cls(histograms[0].rows, histograms[0].cols, cells, counts)

    @property
    def nnz(self) -> int:
        return int(self.counts.sum())
