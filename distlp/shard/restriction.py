"""The small LP on the working set's columns, as a tile like any other.

The first few ranks hold it. Each has all rows, in global order, and the columns that some ranks sent it.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from distlp.backends.devices import open_backend
from distlp.backends.interface import Axis, TileShape
from distlp.pieces import Floats, Indices
from distlp.shard.buckets import squeezed
from distlp.shard.panels import Panels
from distlp.shard.part import Field, Part, resident_part
from distlp.shard.peers import Alone, Group
from distlp.shard.snapshots import Snapshots
from distlp.shard.spool import Spool
from distlp.shard.tile import Tile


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


def restricted_tile(
    columns: Columns, row_bounds: Floats, y: Floats, group: Group, position: int, device: str, threads: int
) -> Tile:
    """Its `point` is the given x and y. `position` is this rank's within `group`."""
    from scipy.sparse import csr_array

    count, rows = columns.x.size, y.size
    backend = open_backend(device, threads, TileShape(Axis.COLS, count, rows, columns.values.size, 1))
    starts = np.append(0, np.cumsum(columns.lengths)).astype(np.int32)
    lines = csr_array((columns.values, columns.rows.astype(np.int32), starts), (count, rows))
    lines.sort_indices()
    panels = Panels(backend, math.inf, None)
    matrix = [panels.hold(Field.MATRIX, array) for array in backend.pack(lines)]
    panels.add(Part(slice(0, count), 0, 0), [squeezed(v) for v in (columns.cost, columns.lower, columns.upper)], matrix)
    panels.arrange()
    frame = Part(slice(0, rows), 0 if isinstance(group, Alone) else rows, rows if position else 0)
    tile = Tile(
        backend,
        Axis.COLS,
        panels,
        resident_part(backend, frame, [np.zeros(1), *row_bounds]),
        (group, Alone()),
        (np.asarray, columns.index.take),
        Snapshots(Spool(math.inf, None)),
    )
    for axis, point in ((Axis.ROWS, y), (Axis.COLS, columns.x)):
        for part in tile.parts(axis, Field.NONE, Field.POINT):
            part.vectors.point[...] = backend.to_device(point)
    return tile
