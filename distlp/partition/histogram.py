"""A coarse picture of where the entries lie: counts on a raster of row bins and column bins."""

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
class Survey:
    """The raster's occupied cells, numbered row by row, and the entries in each."""

    rows: Bins
    cols: Bins
    cells: Indices
    counts: Indices

    @classmethod
    def take(cls, pattern: Iterable[tuple[Indices, Indices]], rows: Bins, cols: Bins) -> Survey:
        raster = np.zeros(rows.count * cols.count, np.int64)
        for row, col in pattern:
            cells = row >> rows.shift
            cells *= cols.count
            cells += col >> cols.shift
            counts = np.bincount(cells)
            raster[: counts.size] += counts
        cells = np.flatnonzero(raster)
        return cls(rows, cols, cells, raster[cells])

    @classmethod
    def merge(cls, surveys: list[Survey]) -> Survey:
        cells, position = np.unique(np.concatenate([survey.cells for survey in surveys]), return_inverse=True)
        counts = np.zeros(cells.size, np.int64)
        np.add.at(counts, position, np.concatenate([survey.counts for survey in surveys]))
        return cls(surveys[0].rows, surveys[0].cols, cells, counts)

    @property
    def nnz(self) -> int:
        return int(self.counts.sum())
