"""The small LP on the working set's columns, as a tile like any other.

The first few ranks hold it. Each has all rows, in global order, and the columns that some ranks sent it.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from distlp.kernels.devices import open_backend
from distlp.kernels.interface import TileShape
from distlp.linalg.communicator import Alone, Group
from distlp.linalg.snapshots import Snapshots
from distlp.linalg.space import Panels
from distlp.linalg.tile import Tile
from distlp.linalg.vectors import Field, Part, resident_part
from distlp.model.axis import Axis
from distlp.model.pieces import Floats, Indices
from distlp.partition.buckets import squeezed
from distlp.storage.spool import Spool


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
