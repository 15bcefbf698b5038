"""Reading a folder of Parquet files as one table, a piece at a time."""

from __future__ import annotations

import posixpath
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from distlp.errors import DistlpError, InputError
from distlp.io.credentials import redacted
from distlp.io.location import Location
from distlp.io.seal import has_broken_seal
from distlp.pieces import PIECE_LENGTH, Floats, Indices

_LISTING_THREADS = 16


@dataclass(frozen=True)
class Batch:
    """Consecutive records of one file, with checked access to their columns."""

    file: Location | str
    first_record: int
    records: pa.RecordBatch

    def refuse(self, position: int, problem: str) -> InputError:
        return InputError(f"{self.file}: record {self.first_record + position}: {problem}")

    def indices(self, name: str, limit: int) -> Indices:
        column = self._numeric(name)
        values = column.to_numpy(zero_copy_only=False)
        fractional = values.dtype.kind == "f" and not np.array_equal(values, np.floor(values))
        if fractional or (values.size and not 0 <= values.min().item() <= values.max().item() < limit):
            at = int(np.argmin((values >= 0) & (values < limit) & (values == np.floor(values))))
            found = "null" if column[at].as_py() is None else column[at].as_py()
            raise self.refuse(
                at,
                f"{name} is {found}, not a whole number from 0 to {limit - 1}; "
                "indices are 0-based, so correct the record"
                + " or the size in manifest.json"
                * isinstance(self.file, Location),
            )
        return values.astype(np.int64, copy=False)

    def floats(self, name: str, *, null: float | None = None) -> Floats:
        """The column, free of NaN. With no meaning given for `null`, it is finite as well."""
        column = self._numeric(name)
        if column.type != pa.float64():
            column = column.cast(pa.float64(), safe=False)
        if column.null_count and null is not None:
            column = column.fill_null(null)
        values: Floats = column.to_numpy(zero_copy_only=False)
        good = np.isfinite(values) if null is None else ~np.isnan(values)
        if not good.all():
            at = int(np.argmin(good))
            found = "null" if column[at].as_py() is None else str(values[at]).replace("nan", "NaN")
            wanted = "a finite number" if null is None else "a number, or null for no bound"
            raise self.refuse(at, f"{name} of {self.describe(at)} is {found}; make it {wanted}")
        return values

    def names(self) -> pa.Array | None:
        if "name" not in self.records.schema.names:
            return None
        try:
            return self.records.column("name").cast(pa.string())
        except pa.ArrowException:
            raise InputError(f"{self.file}: column name does not hold text; store strings in it") from None

    def describe(self, position: int) -> str:
        keys = [key for key in ("row", "col") if key in self.records.schema.names]
        return ", ".join(f"{key} {self.records.column(key)[position].as_py()}" for key in keys)

    def _numeric(self, name: str) -> pa.Array:
        column = self.records.column(name)
        if pa.types.is_dictionary(column.type):
            column = column.dictionary_decode()
        if pa.types.is_decimal(column.type):  # by way of text, which rounds correctly
            return column.cast(pa.string()).cast(pa.float64())
        if pa.types.is_null(column.type) or pa.types.is_float16(column.type):
            return column.cast(pa.float64())
        if not (pa.types.is_integer(column.type) or pa.types.is_floating(column.type)):
            raise InputError(f"{self.file}: column {name} has type {column.type}; store numbers in it")
        return column


@dataclass(frozen=True)
class RowGroup:
    number: int
    first_record: int
    records: int
    ranges: dict[str, tuple[float, float]]
    """The least and greatest value of each column, where the file records them."""


@dataclass(frozen=True)
class Table:
    """Row groups by file. It holds no data, so it is cheap to send to a worker."""

    folder: Location
    files: tuple[tuple[Location, tuple[RowGroup, ...]], ...]
    has_names: bool

    @classmethod
    def open(cls, folder: Location, columns: Sequence[str]) -> Table:
        files = _list_files(folder)
        with ThreadPoolExecutor(1 if folder.is_local else _LISTING_THREADS) as pool:
            footers = list(pool.map(lambda file: _read_footer(file, columns), files))
        groups = tuple((file, footer[0]) for file, footer in zip(files, footers, strict=True))
        return cls(folder, groups, any(footer[1] for footer in footers))

    @property
    def records(self) -> int:
        return sum(group.records for _, groups in self.files for group in groups)

    def is_constant(self, column: str) -> bool:
        """Whether the footers show that the column has one value throughout."""
        ranges = {group.ranges.get(column, (0, 1)) for _, groups in self.files for group in groups}
        return len(ranges) <= 1 and all(least == greatest for least, greatest in ranges)

    def share(self, rank: int, size: int) -> Table:
        """One of `size` contiguous parts with about as many records each."""
        total, seen, files = max(self.records, 1), 0, []
        for file, groups in self.files:
            mine = []
            for group in groups:
                if (2 * seen + group.records) * size // (2 * total) == rank:
                    mine.append(group)
                seen += group.records
            if mine:
                files.append((file, tuple(mine)))
        return Table(self.folder, tuple(files), self.has_names)

    def within(self, key: str, span: slice) -> Table:
        """The row groups that may hold a record whose `key` lies in `span`."""

        def may_hold(group: RowGroup) -> bool:
            least, greatest = group.ranges.get(key, (-np.inf, np.inf))
            return least < span.stop and greatest >= span.start

        files = ((file, tuple(filter(may_hold, groups))) for file, groups in self.files)
        return Table(self.folder, tuple(file for file in files if file[1]), self.has_names)

    def batches(self, columns: Sequence[str]) -> Iterator[Batch]:
        for file, groups in self.files:
            with _opened(file) as parquet:
                present = [name for name in columns if name in parquet.schema_arrow.names]
                for group in groups:
                    position = group.first_record
                    for records in parquet.iter_batches(PIECE_LENGTH, [group.number], present, use_threads=False):
                        yield Batch(file, position, records)
                        position += records.num_rows
                    if position != group.first_record + group.records:
                        raise pa.ArrowInvalid(f"row group {group.number} ends early")


def _list_files(folder: Location) -> list[Location]:
    """Every file at any depth, but for the markers and checksums that Spark and others leave."""
    files = []
    for path in folder.files():
        relative = posixpath.relpath(path, folder.path)
        *parents, name = relative.split("/")
        hidden = any(part.startswith(".") or (part.startswith("_") and "=" not in part) for part in parents)
        marker = name.startswith(".") or name.endswith(".crc")
        if not hidden and not marker and (name.endswith(".parquet") or not name.startswith("_")):
            files.append(folder / relative)
    return files


@contextmanager
def _opened(file: Location) -> Iterator[Any]:
    with file.open_to_read() as stream:
        try:
            if has_broken_seal(stream):
                raise pa.ArrowInvalid("its footer fails its checksum")
            yield pq.ParquetFile(stream, page_checksum_verification=True, buffer_size=1 << 20, pre_buffer=False)
        except (DistlpError, MemoryError):
            raise
        except (pa.ArrowException, OSError, UnicodeDecodeError) as error:
            detail = " ".join(redacted(str(error)).split())[:200]
            raise InputError(f"{file}: damaged, or not Parquet ({detail}); restore the file or move it away") from None


def _read_footer(file: Location, columns: Sequence[str]) -> tuple[tuple[RowGroup, ...], bool]:
    with _opened(file) as parquet:
        metadata, present = parquet.metadata, parquet.schema_arrow.names
        missing = [name for name in columns if present.count(name) != 1]
        if missing and metadata.num_rows:
            raise InputError(
                f"{file}: needs one column named {missing[0]}, and has {', '.join(present)}; "
                f"write the columns {', '.join(columns)}"
            )
        groups, first = [], 0
        for number in range(metadata.num_row_groups):
            group = metadata.row_group(number)
            if group.num_rows:
                groups.append(RowGroup(number, first, group.num_rows, _ranges(group)))
            first += group.num_rows
        return tuple(groups), "name" in present


def _ranges(group: Any) -> dict[str, tuple[float, float]]:
    ranges: dict[str, tuple[float, float]] = {}
    for chunk in map(group.column, range(group.num_columns)):
        known = chunk.statistics if chunk.path_in_schema != "name" else None
        if known is not None and known.has_min_max and not known.null_count and isinstance(known.min, int | float):
            ranges[chunk.path_in_schema] = (known.min, known.max)
    return ranges
