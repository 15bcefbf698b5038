"""A tile's vectors on their way to and from a checkpoint, by global index."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from distlp.linalg.tile import Tile
from distlp.linalg.vectors import Field, Part
from distlp.model.axis import Axis
from distlp.model.pieces import Floats, spans
from distlp.storage.checkpoint import Sums, checksum, read_lines, write_lines
from distlp.storage.parquet.table import Table
from distlp.storage.stores.location import Location

TABLES = {Axis.ROWS: "rows", Axis.COLS: "cols"}
FIELDS = {"point": Field.POINT, "anchor": Field.ANCHOR, "step": Field.STEP, "unit": Field.UNIT, "reach": Field.REACH}
_ALL = Field.POINT | Field.ANCHOR | Field.STEP | Field.UNIT | Field.REACH


def save(tile: Tile, folder: Location, rank: int, snapshots: list[str]) -> Sums:
    def pieces(axis: Axis) -> Iterator[Any]:
        for part in tile.parts(axis, _ALL):
            for span in spans(part.length - part.counted_from):
                inside = slice(part.counted_from + span.start, part.counted_from + span.stop)
                index = tile.global_indices[axis](part.lines.start + np.arange(inside.start, inside.stop))
                # Copies, because short pieces wait for others while a streamed part's buffer is reused.
                fields = [tile.backend.to_host(part[field][inside]).copy() for field in FIELDS.values()]
                yield index, *fields, *(tile.snapshots.get(name, axis, part, inside) for name in snapshots)

    return sum((write_lines(folder, TABLES[axis], rank, [*FIELDS, *snapshots], pieces(axis)) for axis in Axis), Sums())


def load(tile: Tile, tables: dict[str, Table], snapshots: list[str]) -> Sums:
    """Returns the checksums of the lines that this rank answers for."""
    sums = Sums()
    tile.widen_steps()
    for axis, table in TABLES.items():
        for part in tile.parts(axis, Field.NONE, _ALL):
            for column, values, total in _columns(tile, axis, part, tables[table], [*FIELDS, *snapshots]):
                sums[f"{table}/{column}"] += total
                if column in FIELDS:
                    part[FIELDS[column]][...] = tile.backend.to_device(values)
                else:
                    tile.snapshots.put(column, axis, part, values)
    return sums


def _columns(tile: Tile, axis: Axis, part: Part, table: Table, columns: list[str]) -> Iterator[tuple[str, Floats, int]]:
    index = tile.global_indices[axis](np.arange(part.lines.start, part.lines.stop))
    order, counted = np.argsort(index, kind="stable"), slice(part.counted_from, None)
    span = slice(int(index.min()), int(index.max()) + 1) if index.size else slice(0, 0)
    for column in columns:
        values, taken = np.empty(part.length), 0
        for found, found_values in read_lines(table, column, span):
            lines = order[np.searchsorted(index, found, sorter=order)]
            mine = index[lines] == found
            values[lines[mine]] = found_values[mine]
            taken += int(mine.sum())
        # A line that is missing must spoil the sum even if another rank answers for it.
        yield column, values, checksum(index[counted], values[counted]) + abs(taken - part.length)
