"""Building a rank's tile from the input slices of all ranks."""

import math
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from distlp.kernels.devices import open_backend
from distlp.kernels.interface import Backend, TileShape
from distlp.linalg.communicator import World
from distlp.linalg.snapshots import Snapshots
from distlp.linalg.space import Space
from distlp.linalg.tile import Tile
from distlp.linalg.vectors import ITERATE, MATRIX, NONE, Part
from distlp.messages.errors import InputError
from distlp.messages.progress import Meter
from distlp.model.axis import Axis
from distlp.model.pieces import Cols, Floats, Header, Indices, RepeatedEntry
from distlp.options import Device
from distlp.partition.buckets import Buckets, squeezed
from distlp.partition.grid import Partition
from distlp.partition.inputs import InputSlice
from distlp.partition.layout import AxisLayout, PanelSpan
from distlp.partition.memory_plan import PANEL_BYTES_PER_ENTRY, PANEL_BYTES_PER_LINE, MemoryPlan
from distlp.partition.names import Names
from distlp.partition.shuffle import route_entries, route_lines
from distlp.storage.parquet.defects import IncompleteTable
from distlp.storage.prefetch import prefetched
from distlp.storage.solution import Values
from distlp.storage.spool import Spool
from distlp.system.memory import release_freed_memory

LARGEST_PANEL = 2**30
"""Entries plus lines of a panel, and lines of the minor axis: 32-bit indices then have room to spare."""


@dataclass(frozen=True)
class Assignment:
    """What a rank is to load, and with what means."""

    header: Header
    partition: Partition
    device: Device
    threads: int
    memory: MemoryPlan
    scratch: str | None
    fingerprints: bool = False


@dataclass(frozen=True, order=True)
class CrossedBounds:
    axis: Axis
    index: int
    lower: float
    upper: float


class TileLoader:
    """Shuffles the input to its owners and builds the tile. All ranks use it together."""

    def __init__(self, assignment: Assignment, world: World, meter: Meter) -> None:
        self._assignment, self._world, self._meter = assignment, world, meter
        partition, memory = assignment.partition, assignment.memory
        self._major, self._minor = partition.major, partition.major.other
        self.layouts = (AxisLayout(partition, Axis.ROWS, world.rank), AxisLayout(partition, Axis.COLS, world.rank))
        self.names: dict[Axis, Names] = {}
        self.name_spool = Spool(memory.spool_bytes, assignment.scratch)
        self.crossed: CrossedBounds | None = None
        costs = (
            (PANEL_BYTES_PER_ENTRY, PANEL_BYTES_PER_LINE, memory.panel_bytes)
            if memory.streams
            else (1, 1, LARGEST_PANEL)
        )
        self._spans = {
            self._major: self.layouts[self._major].panels(*costs),
            self._minor: [PanelSpan(slice(0, self.layouts[self._minor].length), entries=0)],
        }
        if max(span.entries + span.length for axis in Axis for span in self._spans[axis]) > LARGEST_PANEL:
            raise InputError("a worker's tile is too large for 32-bit local indices; use more workers")
        self._done = 0
        self._total = 2 * (int(partition.entries[world.rank]) + sum(layout.length for layout in self.layouts))

    def load(self, input_slice: InputSlice, spooled: Spool, closer: ExitStack) -> Tile:
        """The panels are not arranged yet. `closer` frees the tile's threads and scratch, also if this fails."""
        assignment, major, spans = self._assignment, self._major, self._spans[self._major]
        lengths = self.layouts[major].length, self.layouts[self._minor].length
        shape = TileShape(major, *lengths, sum(span.entries for span in spans), len(spans))
        backend = open_backend(assignment.device, assignment.threads, shape)
        closer.callback(backend.close)
        communicators = [self._world.communicator(layout.band_ranks, assignment.device) for layout in self.layouts]
        streaming = assignment.memory.resident_bytes, assignment.scratch
        panels = Space(major, backend, communicators[major], self.layouts[major].global_indices, *streaming)
        minor = Space(self._minor, backend, communicators[self._minor], self.layouts[self._minor].global_indices)
        closer.callback(panels.close)

        with self._buckets(major) as buckets:
            self._receive_entries(input_slice, buckets)
            matrices = [self._matrix(backend, panels, buckets, number) for number in range(len(spans))]
        with self._buckets(self._minor) as buckets:
            self._receive_lines(input_slice, self._minor, buckets)
            minor.add(*self._lines(self._minor, buckets, 0))
        minor.arrange()
        with self._buckets(major) as buckets:
            self._receive_lines(input_slice, major, buckets)
            for number, matrix in enumerate(matrices):
                panels.add(*self._lines(major, buckets, number), matrix)
        return Tile.of_stored_matrix(backend, major=panels, minor=minor, snapshots=Snapshots(spooled))

    def load_point(self, tile: Tile, axis: Axis, pieces: Iterable[Values]) -> None:
        """Set the iterate from pieces that, over all ranks, give each line once and in the user's signs."""
        sign = self._assignment.header.sign if axis is Axis.ROWS else 1.0
        self._done, self._total = 0, self.layouts[axis].length
        with self._buckets(axis) as buckets:
            for values in route_lines(pieces, axis, self._assignment.partition, self._world):
                self._file(buckets, axis, values.index, [sign * values.value])
            for number, part in enumerate(tile[axis].parts(NONE, ITERATE)):
                line, value = buckets.take(number, (np.int32, np.float64))
                point = np.empty(part.length)
                point[line] = value
                part.vectors.iterate[...] = tile.backend.to_device(point)

    @contextmanager
    def _buckets(self, axis: Axis) -> Iterator[Buckets]:
        memory = self._assignment.memory
        with closing(Spool(0 if memory.streams else math.inf, self._assignment.scratch)) as spool:
            yield Buckets(len(self._spans[axis]), spool, memory.batch_length)
        release_freed_memory()

    def _advance(self, records: int) -> None:
        self._done += records
        self._meter("loading", self._done, self._total)

    def _file(self, buckets: Buckets, axis: Axis, index: Indices, columns: list[Any]) -> None:
        """Put records in the buckets of their lines' panels, numbering the lines within the panel."""
        panel, line = self.layouts[axis].places(index, self._spans[axis])
        buckets.add(panel, [line, *columns])
        self._advance(index.size)

    def _receive_entries(self, input_slice: InputSlice, buckets: Buckets) -> None:
        for entries in route_entries(prefetched(input_slice.entries()), self._assignment.partition, self._world):
            index = entries.row, entries.col
            across = self.layouts[self._minor].local(index[self._minor]).astype(np.int32)
            self._file(buckets, self._major, index[self._major], [across, entries.value])

    def _matrix(self, backend: Backend, panels: Space, buckets: Buckets, panel: int) -> list[Any]:
        matrix = [panels.hold(MATRIX, array) for array in backend.pack(self._compress(buckets, panel))]
        self._advance(self._spans[self._major][panel].entries)
        return matrix

    def _compress(self, buckets: Buckets, panel: int) -> Any:
        from scipy.sparse import coo_array

        span = self._spans[self._major][panel]
        line, across, values = buckets.take(panel, (np.int32, np.int32, np.float64))
        if line.size != span.entries:
            raise InputError("the input changed while it was being read; run again once it is complete")
        self._advance(0)  # each stage takes seconds on a large panel, and the meter is where a stop is noticed
        constant = not values.flags.writeable
        data = np.ones(line.size, bool) if constant else values  # a byte stands in for a constant while sorting
        csr = coo_array((data, (line, across)), (span.length, self.layouts[self._minor].length)).tocsr()
        if csr.nnz != line.size:  # SciPy merged some
            local = {self._major: line.astype(np.int64) + span.lines.start, self._minor: across}
            raise RepeatedEntry.among(*(self.layouts[axis].global_indices(local[axis]) for axis in Axis))
        if constant:
            csr.data = values
        self._advance(0)
        return csr

    def _receive_lines(self, input_slice: InputSlice, axis: Axis, buckets: Buckets) -> None:
        maximises = self._assignment.header.sense == "max"
        pieces: Any = input_slice.rows() if axis is Axis.ROWS else input_slice.cols()
        for lines in route_lines(prefetched(pieces), axis, self._assignment.partition, self._world):
            cost = lines.cost if isinstance(lines, Cols) else np.zeros(1)
            self._file(buckets, axis, lines.index, [0.0 - cost if maximises else cost, lines.lower, lines.upper])
            if lines.name is not None:
                local = self.layouts[axis].local(lines.index)
                self.names.setdefault(axis, Names(self.name_spool)).add(local, lines.name)
            if self.crossed is None and (lines.lower > lines.upper).any():
                at = np.argmax(lines.lower > lines.upper)
                self.crossed = CrossedBounds(axis, int(lines.index[at]), float(lines.lower[at]), float(lines.upper[at]))

    def _lines(self, axis: Axis, buckets: Buckets, panel: int) -> tuple[Part, list[Floats]]:
        """A panel's frame, and its cost, lower and upper bound."""
        span, layout = self._spans[axis][panel], self.layouts[axis]
        line, *columns = buckets.take(panel, (np.int32, np.float64, np.float64, np.float64))
        in_order = bool(np.all(line[1:] > line[:-1]))
        if line.size != span.length or not (in_order or np.bincount(line, minlength=span.length).all()):
            raise IncompleteTable(axis.key)
        self._advance(span.length)
        shared, first_owned = (
            min(max(at - span.lines.start, 0), span.length) for at in (layout.shared, layout.first_owned)
        )
        return Part(span.lines, shared, first_owned), [
            _placed(column, None if in_order else line) for column in columns
        ]


def _placed(values: Floats, line: Any | None) -> Floats:
    if not values.flags.writeable:
        return values[:1].copy()
    if line is not None:
        values[line] = values.copy()
    return squeezed(values)
