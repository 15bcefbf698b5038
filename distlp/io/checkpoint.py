"""The checkpoint directory: numbered checkpoints, each with Parquet tables and, written last, a document."""

from __future__ import annotations

import json
import os
import re
import zlib
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from distlp.errors import InputError
from distlp.io.documents import check_version, read_document, write_document
from distlp.io.location import Location, storage_errors
from distlp.io.table import Table
from distlp.io.table_writer import schema_of, write_table
from distlp.pieces import Floats, Indices
from distlp.version import __version__

DOCUMENT = "checkpoint.json"
FORMAT = "distlp-checkpoint"
VERSION = 1
_KEPT = 2
_NAME = re.compile(r"checkpoint-(\d{6,18})-[0-9a-f]{8}")
_BEACON = "started"

Sums = Counter[str]
"""By "table/column": a checksum of its records, to which each adds its share in any order."""


class Damaged(InputError):
    """A checkpoint that is not as it was written."""


class CheckpointDirectory:
    """Whatever else it holds is left alone."""

    def __init__(self, root: Location) -> None:
        if root.exists() and not root.is_dir():
            raise InputError(f"{root}: exists and is not a directory; choose another path for checkpoints")
        self.root = root

    def _numbers(self) -> dict[str, int]:
        with storage_errors(self.root):
            names = self.root.names() if self.root.exists() else ()
        return {name: int(match[1]) for name in names if (match := _NAME.fullmatch(name))}

    def committed(self) -> list[Location]:
        """The newest first."""
        numbers = self._numbers()
        folders = (self.root / name for name in sorted(numbers, key=lambda name: (-numbers[name], name)))
        return [folder for folder in folders if (folder / DOCUMENT).exists()]

    def begin(self) -> Location:
        """The random part of the name keeps out the late writes of a worker that was given up."""
        folder = self.root / f"checkpoint-{max(self._numbers().values(), default=0) + 1:06d}-{os.urandom(4).hex()}"
        for name in self._numbers().keys() - {each.name for each in self.committed()}:
            discard(self.root / name)  # half written, and perhaps taking the room that this one needs
        with beacon(folder).open_to_write():
            pass
        return folder

    def commit(self, folder: Location, fields: Mapping[str, Any], damaged: Iterable[str]) -> None:
        """Then remove all but the newest two that are not known to be `damaged`."""
        document = {"format": FORMAT, "version": VERSION, "writer": f"distlp {__version__}", **fields}
        write_document(folder / DOCUMENT, {**document, "crc32": _crc(document)}, durable=True)
        kept = [each.name for each in self.committed() if each.name not in damaged][:_KEPT]
        for name in self._numbers().keys() - kept:
            discard(self.root / name)


def beacon(folder: Location) -> Location:
    """A file by which a worker can tell that it sees the same folder."""
    return folder / _BEACON


def discard(folder: Location) -> None:
    with suppress(OSError):  # the next commit tries again
        if (folder / DOCUMENT).exists():
            folder.fs.rm_file((folder / DOCUMENT).path)
        folder.remove_tree()


def read_checkpoint(folder: Location) -> dict[str, Any]:
    file = folder / DOCUMENT
    try:
        fields = read_document(file)
    except InputError as error:
        raise Damaged(str(error)) from None
    if fields.pop("crc32", None) != _crc(fields):
        raise Damaged(f"{file}: does not match its checksum")
    check_version(file, fields.get("version"), VERSION)
    return fields


def _crc(fields: Mapping[str, Any]) -> int:
    return zlib.crc32(json.dumps(fields, sort_keys=True).encode())


def _key_of(table: str) -> str:
    return "row" if table.endswith("rows") else "col"


def write_lines(folder: Location, table: str, rank: int, columns: Sequence[str], pieces: Iterable[Any]) -> Sums:
    """Write one rank's file of a table. A piece is the lines' global indices, then the values of each column."""
    sums, key = Sums(), _key_of(table)

    def records() -> Iterator[dict[str, Any]]:
        for index, *values in pieces:
            for column, value in zip(columns, values, strict=True):
                sums[f"{table}/{column}"] += checksum(index, value)
            yield dict(zip((key, *columns), (index, *values), strict=True))

    write_table(folder / table / f"part-{rank:05d}.parquet", schema_of(key, *columns), records(), durable=True)
    return sums


def open_lines(folder: Location, table: str, columns: Sequence[str]) -> Table:
    try:
        return Table.open(folder / table, (_key_of(table), *columns))
    except InputError as error:
        raise Damaged(str(error)) from None


def read_lines(table: Table, column: str, span: slice) -> Iterator[tuple[Indices, Floats]]:
    """The records whose global index lies in `span`."""
    key = _key_of(table.folder.name)
    try:
        for batch in table.within(key, span).batches((key, column)):
            index, values = batch.indices(key, 2**63), batch.floats(column)
            inside = (index >= span.start) & (index < span.stop)
            yield index[inside], values[inside]
    except (InputError, KeyError) as error:
        raise Damaged(str(error)) from None


def checksum(index: Indices, values: Floats) -> int:
    """The files' own checksums cannot tell of a file that is missing, or from another checkpoint."""
    return int((values.view(np.uint64) ^ (index.view(np.uint64) + np.uint64(1))).sum())
