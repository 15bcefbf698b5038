"""The checkpoint directory: numbered checkpoints, each with Parquet tables and, written last, a document."""

from __future__ import annotations

import json
import os
import re
import zlib
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any

import numpy as np

from distlp.messages.errors import InputError, StorageError
from distlp.model.axis import Axis
from distlp.model.pieces import Floats, Indices
from distlp.storage.documents import check_version, read_document, write_document
from distlp.storage.parquet.table import Table
from distlp.storage.parquet.writer import schema_of, write_table
from distlp.storage.stores.location import Location
from distlp.system.version import __version__

DOCUMENT = "checkpoint.json"
FORMAT = "distlp-checkpoint"
VERSION = 2
_KEPT = 2
_NAME = re.compile(r"checkpoint-(\d{6,18})-[0-9a-f]{8}")
_SENTINEL = "started"
_AXES = dict.fromkeys(("rows", "set_rows"), Axis.ROWS) | dict.fromkeys(("cols", "set_cols", "best_set_cols"), Axis.COLS)

Checksums = Counter[str]
"""A checksum for each "table/column", which is a sum over its records in any order."""


class Damaged(InputError):
    """A checkpoint that is not as it was written."""


class CheckpointDirectory:
    """Whatever else it holds is left alone."""

    def __init__(self, root: Location) -> None:
        root.require_directory("a checkpoint")
        self.root = replace(root, cache=None)  # a bad copy in a cache must not get a checkpoint called damaged

    def _numbers(self) -> dict[str, int]:
        return {name: int(match[1]) for name in self.root.names() if (match := _NAME.fullmatch(name))}

    def committed(self) -> list[Location]:
        """The finished checkpoints, newest first."""
        numbers = self._numbers()
        folders = (self.root / name for name in sorted(numbers, key=lambda name: (-numbers[name], name)))
        return [folder for folder in folders if (folder / DOCUMENT).exists()]

    def begin(self) -> Location:
        """The random part of the name keeps out the late writes of a worker that was given up."""
        numbers = self._numbers()
        folder = self.root / f"checkpoint-{max(numbers.values(), default=0) + 1:06d}-{os.urandom(4).hex()}"
        for name in numbers:
            discard_unfinished(self.root / name)  # it may be taking the room that this one needs
        with sentinel(folder).open_to_write():
            pass
        return folder

    def commit(self, folder: Location, fields: Mapping[str, Any], damaged: Iterable[str]) -> None:
        """Write the document, and remove all but the newest two that are not known to be `damaged`."""
        document = {"format": FORMAT, "version": VERSION, "writer": f"distlp {__version__}", **fields}
        write_document(folder / DOCUMENT, {**document, "crc32": _crc(document)}, durable=True)
        with suppress(StorageError):  # the next commit tries again
            committed = self.committed()
            kept = [each for each in committed if each.name not in damaged][:_KEPT]
            for each in committed:
                if each not in kept:
                    (each / DOCUMENT).remove()
                    each.remove_tree()


def sentinel(folder: Location) -> Location:
    """A file by which a worker can tell that it sees the same folder."""
    return folder / _SENTINEL


def discard_unfinished(folder: Location) -> None:
    """Remove the folder unless the store has its document: a write that seemed to fail may have taken effect."""
    with suppress(StorageError):  # the next checkpoint tries again
        if not (folder / DOCUMENT).exists():
            folder.remove_tree()


@contextmanager
def _defects_as_damage() -> Iterator[None]:
    """A damaged checkpoint is deleted in time, so a failure to read it must never pass for damage."""
    try:
        yield
    except StorageError:
        raise
    except (InputError, KeyError) as error:
        raise Damaged(str(error)) from None


def read_checkpoint(folder: Location) -> dict[str, Any]:
    file = folder / DOCUMENT
    with _defects_as_damage():
        fields = read_document(file)
    if fields.pop("crc32", None) != _crc(fields):
        raise Damaged(f"{file}: does not match its checksum")
    check_version(file, fields.get("version"), VERSION)
    return fields


def _crc(fields: Mapping[str, Any]) -> int:
    return zlib.crc32(json.dumps(fields, sort_keys=True).encode())


def write_lines(folder: Location, table: str, rank: int, columns: Sequence[str], pieces: Iterable[Any]) -> Checksums:
    """Write one rank's file of a table. A piece is the lines' global indices, then the values of each column."""
    sums, key = Checksums(), _AXES[table].key

    def records() -> Iterator[dict[str, Any]]:
        for index, *values in pieces:
            for column, value in zip(columns, values, strict=True):
                sums[f"{table}/{column}"] += checksum(index, value)
            yield dict(zip((key, *columns), (index, *values), strict=True))

    write_table(folder / table / f"part-{rank:05d}.parquet", schema_of(key, *columns), records(), durable=True)
    return sums


def open_lines(folder: Location, table: str, columns: Sequence[str]) -> Table:
    with _defects_as_damage():
        return Table.open(folder / table, (_AXES[table].key, *columns))


def read_lines(table: Table, column: str, span: slice) -> Iterator[tuple[Indices, Floats]]:
    """The records whose global index lies in `span`."""
    key = _AXES[table.folder.name].key
    with _defects_as_damage():
        for batch in table.within(key, span).batches((key, column)):
            index, values = batch.indices(key, 2**63), batch.floats(column)
            inside = (index >= span.start) & (index < span.stop)
            yield index[inside], values[inside]


def checksum(index: Indices, values: Floats) -> int:
    """The files' own checksums cannot tell of a file that is missing, or from another checkpoint."""
    return int((values.view(np.uint64) ^ (index.view(np.uint64) + np.uint64(1))).sum())
