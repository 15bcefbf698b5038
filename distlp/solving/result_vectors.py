"""Where a result's vectors wait until they are asked for. Long ones stay out of the caller's memory."""

import weakref
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from itertools import chain
from operator import add
from typing import Any, NoReturn

import numpy as np

from distlp.messages.errors import ClusterError, InputError
from distlp.methods.scaling import worker as scaling
from distlp.model.axis import Axis
from distlp.model.pieces import Floats, Header, spans
from distlp.runtime.executor import Executor
from distlp.runtime.shard import Shard
from distlp.storage.scratch import scratch_directory
from distlp.storage.solution import Values, assemble, assemble_names, open_values, read_values, require_same_result
from distlp.storage.stores.location import Location

SHORT_VECTORS = 1 << 21
"""Up to this many rows and columns, the vectors are fetched at once and outlive cluster and files."""
_PIECES_AT_ONCE = 4
"""Pieces pass through the scheduler, whose memory must not grow with the workers."""


class Pieces:
    """Vectors that are put together from pieces whenever they are asked for."""

    _header: Header

    def pieces(self, axis: Axis, *, named: bool) -> Iterable[Values]:
        raise NotImplementedError

    def __call__(self, axis: Axis) -> tuple[Floats, Floats]:
        return assemble(self.pieces(axis, named=False), slice(0, self._header.length(axis)))

    def names(self, axis: Axis) -> list[str | None]:
        return assemble_names(self.pieces(axis, named=True), self._header.length(axis))


class OnWorkers(Pieces):
    """The shards keep their parts, and nothing else, until the result is dropped."""

    def __init__(self, executor: Executor, header: Header) -> None:
        self._executor, self._header = executor, header
        self._counts = executor.run(Shard.keep_only_solution)

    def pieces(self, axis: Axis, *, named: bool) -> Iterator[Values]:
        try:
            for number in range(max(counts[axis] for counts in self._counts)):
                owners = [rank for rank, counts in enumerate(self._counts) if number < counts[axis]]
                for span in spans(len(owners), _PIECES_AT_ONCE):
                    asked = dict.fromkeys(owners[span], (axis, number, named))
                    yield from self._executor.call(Shard.solution_piece, asked)
        except ClusterError as error:
            raise ClusterError(
                f"the solution was on the workers, but {error}. Fetch it before closing the cluster, or pass out="
            ) from None


class InFiles(Pieces):
    def __init__(self, root: Location, header: Header, written: dict[str, Any] | None) -> None:
        """`written` is what `result.json` held, if there is one."""
        self.root, self._header, self._written = root, header, written

    @classmethod
    def temporary(cls, header: Header, scratch: str | None) -> "InFiles":
        cleanup = ExitStack()
        files = cls(Location.of(cleanup.enter_context(scratch_directory(scratch))), header, None)
        weakref.finalize(files, cleanup.close)
        return files

    def pieces(self, axis: Axis, *, named: bool) -> Iterator[Values]:
        if self._written is not None:
            require_same_result(self.root, self._written)
        length = self._header.length(axis)
        return read_values(open_values(self.root, axis.solution_table, length), length, named=named)


class InMemory(Pieces):
    def __init__(self, header: Header, pieces: Callable[[Axis], Iterable[Values]]) -> None:
        self._header, self._pieces = header, {axis: list(pieces(axis)) for axis in Axis}

    def pieces(self, axis: Axis, *, named: bool) -> list[Values]:
        return self._pieces[axis]


class NotKept(Pieces):
    _header = Header(0, 0)

    def pieces(self, axis: Axis, *, named: bool) -> NoReturn:
        raise InputError("the solve stopped before it had a point; let it run for longer")


def copy_of_point(executor: Executor, header: Header) -> tuple[Floats, Floats]:
    """Fetch x and y, while the ranks keep their tiles."""
    tables = ((Axis.COLS, header.cols), (Axis.ROWS, header.rows))
    x, y = (assemble(chain(*executor.run(Shard.solution, axis)), slice(0, length))[0] for axis, length in tables)
    return x, y


def copy_of_scales(executor: Executor, header: Header) -> list[Floats]:
    """Fetch the rows' and the columns' scales."""
    scales = [np.ones(header.rows), np.ones(header.cols)]
    for axis in Axis:
        for index, values in executor.reduce(add, scaling.scales_of, axis):
            scales[axis][index] = values
    return scales
