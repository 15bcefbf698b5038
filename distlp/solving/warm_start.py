"""A point to start from: a solution directory, a `Result`, or arrays."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from distlp.messages.errors import InputError
from distlp.model import checking
from distlp.model.axis import Axis
from distlp.model.pieces import Header, spans
from distlp.result import Result, Status
from distlp.runtime.executor import Executor, first
from distlp.runtime.shard import Shard
from distlp.storage.solution import RESULT, Values, find_solution, open_values, read_result
from distlp.storage.stores.location import Location

_NAMES = {Axis.ROWS: ("y", "rows"), Axis.COLS: ("x", "columns")}


@dataclass(frozen=True)
class WarmStart:
    solution: Location | None
    arrays: tuple[Any, Any]
    """y and x, unless there is a solution directory. Either may be None."""
    weight: float | None = None

    @classmethod
    def of(cls, given: Any, storage_options: Mapping[str, Any] | None = None) -> WarmStart | None:
        if given is None:
            return None
        if isinstance(given, str | os.PathLike):
            return cls.at(Location.of(given, storage_options))
        if isinstance(given, Result):
            weight = _weight_of(given.to_dict(), "warm_start")
            return cls(None, (given.y, given.x), weight)
        if isinstance(given, tuple) and len(given) == 2 and not any(map(np.isscalar, given)):
            return cls(None, (given[1], given[0]))
        return cls(None, (None, given))

    @classmethod
    def at(cls, solution: Location) -> WarmStart:
        solution = find_solution(solution)
        return cls(solution, (None, None), _weight_of(read_result(solution), str(solution)))

    def check(self, header: Header) -> None:
        """Refuse a point of another size before the problem is loaded."""
        for axis in Axis:
            self._of_axis(header, axis)

    def apply(self, executor: Executor, header: Header) -> None:
        """Make it the tiles' iterate."""
        from distlp.storage.parquet.defects import IncompleteTable, check_each_once

        for axis in Axis:
            point = self._of_axis(header, axis)
            if self.solution is not None:
                executor.require_visible(self.solution / RESULT, self.solution, "put it on shared storage")
                try:
                    own = {rank: (axis, each) for rank, each in enumerate(point.slices(executor.size))}
                    executor.call(Shard.start_from, own, combine=first)
                except IncompleteTable:
                    check_each_once(point, axis.key, header.length(axis))  # which names the record
                    raise
            elif point is not None:
                for turn, span in enumerate(spans(point.size)):
                    values = Values(np.arange(span.start, span.stop), point[span], point[span])
                    executor.call(Shard.deliver_start, {turn % executor.size: (values,)})
                executor.run(Shard.start_from, axis, None)

    def _of_axis(self, header: Header, axis: Axis) -> Any:
        length, (name, lines) = header.length(axis), _NAMES[axis]
        if self.solution is not None:
            return open_values(self.solution, axis.solution_table, length, each_once=False)
        given = self.arrays[axis]
        return None if given is None else checking.finite(f"warm_start's {name}", given, length, ("the problem", lines))


def _weight_of(fields: dict[str, Any], place: str) -> float | None:
    if fields.get("status") in (Status.PRIMAL_INFEASIBLE, Status.DUAL_INFEASIBLE):
        raise InputError(f"{place}: holds a ray, which is no point to start from; solve without a warm start")
    weight = fields.get("primal_weight")
    return float(weight) if isinstance(weight, float) and 0 < weight < math.inf else None
