"""One rank's numbering of an axis: its shared lines first, so that an all-reduce needs no packing."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from distlp.model.axis import Axis
from distlp.model.pieces import Indices, spans
from distlp.partition.grid import SHARED, Partition


@dataclass(frozen=True)
class PanelSpan:
    lines: slice
    entries: int

    @property
    def length(self) -> int:
        return int(self.lines.stop - self.lines.start)


class AxisLayout:
    def __init__(self, partition: Partition, axis: Axis, rank: int) -> None:
        split = partition.axes[axis]
        band, self._position = partition.place(rank, axis)
        shared = np.flatnonzero((split.band == band) & (split.private_to == SHARED))
        private = np.flatnonzero((split.band == band) & (split.private_to == self._position))
        self._split, self._bins, self._shared_bins = split, np.concatenate([shared, private]), shared.size
        self._local_starts = np.concatenate([[0], np.cumsum(split.bins.sizes[self._bins])])
        self._to_local = np.zeros(split.bins.count, np.int64)
        self._to_local[self._bins] = self._local_starts[:-1] - split.bins.starts[self._bins]
        self._is_identity = not self._to_local.any()
        self.band_ranks = partition.band_ranks(axis, band)
        self.length = int(self._local_starts[-1])
        self.shared = int(self._local_starts[shared.size])
        self.first_owned = self.shared if self._position else 0
        """The band's first rank answers for the shared lines in sums and in the solution."""

    def local(self, index: Indices) -> Indices:
        return index if self._is_identity else index + self._to_local.take(index >> self._split.bins.shift)

    def find(self, index: int) -> int | None:
        """The local number of a line, if this rank has it."""
        return int(self.local(np.array(index))) if index >> self._split.bins.shift in self._bins else None

    def places(self, index: Indices, panels: list[PanelSpan]) -> tuple[NDArray[np.uint16], NDArray[np.int32]]:
        """Each line's panel, and its number within that panel."""
        starts = np.array([panel.lines.start for panel in panels] or [0])
        panel_of_bin = np.searchsorted(starts, self._to_local + self._split.bins.starts, side="right") - 1
        bins = index >> self._split.bins.shift
        line = (self._to_local - starts[panel_of_bin]).take(bins)
        line += index
        return panel_of_bin.astype(np.uint16).take(bins), line.astype(np.int32)

    def global_indices(self, local: Indices) -> Indices:
        return local - self._to_local[self._bins[np.searchsorted(self._local_starts, local, side="right") - 1]]

    def stretches(self, lines: slice) -> Iterator[tuple[slice, Indices]]:
        """Cut local `lines` into short pieces whose global indices are consecutive."""
        jumps = self._local_starts[1:-1][np.diff(self._bins) != 1]
        edges = [lines.start, *jumps[(jumps > lines.start) & (jumps < lines.stop)].tolist(), lines.stop]
        for start, stop in pairwise(edges):
            for span in spans(stop - start):
                first = int(self.global_indices(np.array(start + span.start)))
                yield (slice(start + span.start, start + span.stop), np.arange(first, first + span.stop - span.start))

    def panels(self, entry_cost: float, line_cost: float, largest: float) -> list[PanelSpan]:
        """Cut the lines into panels that cost at most `largest`, or are a single bin.

        A panel is all shared or all private, and the ranks of a band cut their shared lines alike.
        """
        entries, sizes = self._split.entries[self._bins], np.diff(self._local_starts)
        costs = entries.max(axis=1) * entry_cost + sizes * line_cost
        edges, filled = [], 0.0
        for number, cost in enumerate(costs.tolist()):
            if number in (0, self._shared_bins) or filled + cost > largest:
                edges.append(number)
                filled = 0.0
            filled += cost
        return [
            PanelSpan(
                slice(int(self._local_starts[first]), int(self._local_starts[last])),
                int(entries[first:last, self._position].sum()),
            )
            for first, last in pairwise([*edges, len(costs)])
        ]
