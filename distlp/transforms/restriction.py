"""The small LP on the working set's columns, as a tile like any other.

The first few ranks hold it. Each has all rows, in global order, and the columns that some ranks sent it.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from distlp.kernels.devices import open_backend
from distlp.kernels.interface import TileShape
from distlp.linalg.collectives import broadcast, gather, scatter
from distlp.linalg.communicator import Communicator, Ranks, SingleRank, World
from distlp.linalg.snapshots import Snapshots
from distlp.linalg.space import Space
from distlp.linalg.tile import Tile
from distlp.linalg.vectors import CANDIDATE, ITERATE, MATRIX, NONE, Part
from distlp.model.axis import Axis
from distlp.model.pieces import Floats, Indices
from distlp.options import Device
from distlp.partition.buckets import squeezed
from distlp.storage.spool import Spool
from distlp.storage.stash import Stash


@dataclass(frozen=True)
class Columns:
    """Bounds and x are measured from each column's rest."""

    index: Indices
    lengths: Indices
    rows: Indices
    values: Floats
    cost: Floats
    lower: Floats
    upper: Floats
    x: Floats

    @classmethod
    def joined(cls, parts: list["Columns"]) -> "Columns":
        nothing = [np.empty(0, np.int64)] * 3 + [np.empty(0)] * 5
        fields: Any = zip(nothing, *(vars(part).values() for part in parts), strict=True)
        return cls(*map(np.concatenate, fields))


@dataclass(frozen=True)
class Subgroup:
    """The first `count` ranks of the world, which hold the restricted LP, and their means."""

    world: World
    count: int
    communicator: Communicator
    device: Device
    threads: int
    ranks: Ranks


class Subgroups:
    """They are kept from round to round, because each has a communicator."""

    def __init__(self, world: World, device: Device) -> None:
        self._world, self._device, self._made = world, device, dict[int, Subgroup]()

    def of(self, count: int, threads: int) -> Subgroup:
        """Between GPUs, only the last one's communicator is kept beside that of all ranks."""
        world, device = self._world, self._device
        if count not in self._made:
            if device == Device.CUDA:
                self._made.clear()
                world.keep_communicators([range(world.size)])
            communicator = world.communicator(range(count), device) if world.rank < count else SingleRank()
            self._made[count] = Subgroup(world, count, communicator, device, threads, Ranks(world, count))
        return replace(self._made[count], threads=threads)


def empty_tile(world: World, device: Device, threads: int) -> Tile:
    """It stands for a problem whose columns are not stored."""
    alone = Subgroup(world, 1, SingleRank(), device, threads, Ranks(world, 1))
    return _tile_of(Columns.joined([]), np.empty((2, 0)), np.empty(0), alone)


class Restriction:
    """A `Transform` to the LP on some columns. `undo` leaves its solution in `x`, `y` and `activity`."""

    def __init__(self, columns: Columns, row_bounds: Floats, y: Floats, subgroup: Subgroup) -> None:
        """`columns` are those of this rank. The vectors of the rows are whole, and in global order."""
        self._columns, self._row_bounds, self._subgroup = columns, row_bounds, subgroup
        self.x, self.y, self.activity = columns.x, y, np.empty(0)
        self._senders = range(subgroup.world.rank % subgroup.count, subgroup.world.size, subgroup.count)
        """The ranks whose columns go to the first of them."""
        self._sizes: list[int] = []

    def apply(self, tile: Tile) -> Tile:
        """The ranks outside the subgroup get an empty tile."""
        world, count = self._subgroup.world, self._subgroup.count
        received = gather(world, self._columns, self._senders)
        self._sizes = [columns.x.size for columns in received]
        self._columns, rows = Columns.joined([]), slice(None if world.rank < count else 0)
        return _tile_of(Columns.joined(received), self._row_bounds[:, rows], self.y[rows], self._subgroup)

    def undo(self, transformed: Tile) -> None:
        world, to_host = self._subgroup.world, transformed.backend.to_host
        (columns,) = transformed[Axis.COLS].parts(CANDIDATE)
        parts = np.split(to_host(columns.vectors.candidate), np.cumsum(self._sizes[:-1], dtype=int))
        self.x, rows = scatter(world, parts, self._senders).copy(), transformed.minor_part.vectors
        duals = broadcast(world, (to_host(rows.candidate), to_host(rows.product)) if world.rank == 0 else None)
        self.y, self.activity = (vector.copy() for vector in duals)
        transformed.backend.close()


def _tile_of(columns: Columns, row_bounds: Floats, y: Floats, subgroup: Subgroup) -> Tile:
    from scipy.sparse import csr_array

    count, rows = columns.x.size, y.size
    backend = open_backend(subgroup.device, subgroup.threads, TileShape(Axis.COLS, count, rows, columns.values.size, 1))
    starts = np.append(0, np.cumsum(columns.lengths)).astype(np.int32)
    lines = csr_array((columns.values, columns.rows.astype(np.int32), starts), (count, rows))
    lines.sort_indices()
    major = Space(Axis.COLS, backend, SingleRank(), backend.to_device(columns.index).take)
    minor = Space(Axis.ROWS, backend, subgroup.communicator, lambda lines: lines)
    matrix = [major.hold(MATRIX, array) for array in backend.pack(lines)]
    major.add(Part(slice(0, count), 0, 0), [squeezed(v) for v in (columns.cost, columns.lower, columns.upper)], matrix)
    shared, first_owned = rows if subgroup.count > 1 else 0, rows if subgroup.world.rank else 0
    minor.add(Part(slice(0, rows), shared, first_owned), [np.zeros(1), *row_bounds])
    for space, point in ((minor, y), (major, columns.x)):
        space.arrange()
        for part in space.parts(NONE, ITERATE):
            part.vectors.iterate[...] = backend.to_device(point)
    return Tile.of_stored_matrix(
        backend,
        major=major,
        minor=minor,
        entries=columns.values.size,
        snapshots=Snapshots(dict.fromkeys(Axis, Stash(backend, math.inf, Spool(0, None)))),
        ranks=subgroup.ranks,
    )
