"""Faults that show only in a whole table: a repeated entry, a missing or repeated row or column.

Whoever finds one has long forgotten which file a record came from, so the culprit is looked up afresh.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from distlp.messages.errors import InputError
from distlp.model.pieces import Indices, RepeatedEntry, spans

if TYPE_CHECKING:
    from distlp.storage.parquet.table import Table

_WINDOW = 1 << 27


class IncompleteTable(InputError):
    """Some row, or some column, is not there exactly once."""

    def __init__(self, key: str) -> None:
        super().__init__(key)
        self.key = key

    def __str__(self) -> str:
        return f"a {self.key} is missing or given twice; give exactly one record per {self.key}"


def locate_repeated_entry(matrix: Table, defect: RepeatedEntry) -> InputError:
    places = _places(matrix, {"row": defect.row, "col": defect.col})
    return InputError(f"{next(places)} and {next(places)}: {defect}")


def check_each_once(table: Table, key: str, length: int) -> None:
    """Raise unless `table` has exactly one record for each index below `length`."""
    remedy = f"give exactly one record per {key}, or correct the number of {key}s"
    missing = None
    # With too few records, one of the first `records + 1` indices is missing, whatever size is claimed.
    for window in spans(max(min(length, table.records + 1), 1), _WINDOW):
        seen = np.zeros(min(window.stop, length) - window.start, bool)
        suspects = table if window.start == 0 else table.within(key, window)
        for batch in suspects.batches([key]):
            index = batch.indices(key, length)
            index = index[(index >= window.start) & (index < window.stop)] - window.start
            if (repeated := _first_repeat(index, seen)) is not None:
                places = _places(table, {key: repeated + window.start})
                raise InputError(
                    f"{next(places)} and {next(places)}: {key} {repeated + window.start} is given twice; {remedy}"
                )
            seen[index] = True
        if missing is None and not seen.all():
            missing = window.start + int(np.argmin(seen))
    if missing is not None:
        raise InputError(f"{table.folder}: no file has a record for {key} {missing} (of {length}); {remedy}")


def _first_repeat(index: Indices, seen: np.ndarray) -> int | None:
    ordered = index if np.all(index[1:] > index[:-1]) else np.sort(index)
    repeats = np.concatenate([ordered[1:][ordered[1:] == ordered[:-1]], index[seen[index]]])
    return int(repeats[0]) if repeats.size else None


def _places(table: Table, wanted: dict[str, int]) -> Iterator[str]:
    for key, index in wanted.items():
        table = table.within(key, slice(index, index + 1))
    for batch in table.batches(list(wanted)):
        matches = [batch.indices(key, 2**63 - 1) == index for key, index in wanted.items()]
        for position in np.flatnonzero(np.logical_and.reduce(matches))[:2]:
            yield f"{batch.file} (record {batch.first_record + position})"
