"""A solution directory as lazy Dask collections, with a partition for each row group."""

from dataclasses import replace
from functools import cached_property
from itertools import accumulate
from typing import Any

import dask.dataframe as dd
import numpy as np
import pandas as pd

from distlp.messages.errors import InputError
from distlp.storage.parquet.table import Table
from distlp.storage.solution import COLUMNS, find_solution, read_result, require_same_result
from distlp.storage.stores.location import Location


class Solution:
    """`result` is what `result.json` holds. The rest are Dask collections, in the order of columns or of rows."""

    def __init__(self, root: Location) -> None:
        self._root = find_solution(root)
        self.result = read_result(self._root)

    @cached_property
    def primal(self) -> Any:
        """`value`, `reduced_cost` and perhaps `name`, indexed by `col`."""
        return self._frame("primal")

    @cached_property
    def dual(self) -> Any:
        """`value`, `activity` and perhaps `name`, indexed by `row`."""
        return self._frame("dual")

    @property
    def x(self) -> Any:
        return _array(self.primal, "value")

    @property
    def reduced_costs(self) -> Any:
        return _array(self.primal, "reduced_cost")

    @property
    def y(self) -> Any:
        return _array(self.dual, "value")

    @property
    def activities(self) -> Any:
        return _array(self.dual, "activity")

    def __repr__(self) -> str:
        return f"<Solution in {self._root}: {self.result.get('status')}, objective {self.result.get('objective')}>"

    def _frame(self, folder: str) -> Any:
        key, *numbers = COLUMNS[folder]
        table = Table.open(self._root / folder, COLUMNS[folder])
        if table.records != (length := self.result.get(f"{key}s", table.records)):
            raise InputError(f"{table.folder}: has {table.records} of {length} records; restore the missing files")
        types = {**dict.fromkeys(numbers, "float64"), **({"name": "string"} if table.has_names else {})}
        empty = pd.DataFrame(columns=list(types), index=pd.Index([], np.int64, name=key)).astype(types)
        parts = [
            replace(table, files=(replace(file, groups=(group,)),)) for file in table.files for group in file.groups
        ]
        if not parts:
            return dd.from_pandas(empty)
        starts = [0, *accumulate(part.records for part in parts)][:-1]
        return dd.from_map(
            _read, parts, starts, args=[self._root, self.result, types], meta=empty, divisions=[*starts, length - 1]
        )


def _read(part: Table, first: int, root: Location, result: dict[str, Any], types: dict[str, str]) -> Any:
    require_same_result(root, result)
    key = COLUMNS[part.folder.name][0]
    frame = pd.concat([batch.records.to_pandas() for batch in part.batches([key, *types])]).set_index(key)
    if not np.array_equal(frame.index, np.arange(first, first + part.records)):
        raise InputError(
            f"{part.files[0].location}: does not hold the {key}s from {first} in order; restore the solution"
        )
    return frame.reindex(columns=list(types)).astype(types)


def _array(frame: Any, column: str) -> Any:
    *starts, last = frame.divisions
    return frame[column].to_dask_array(lengths=np.diff([*starts, last + 1]).tolist() if frame.known_divisions else True)
