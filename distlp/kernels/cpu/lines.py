"""The CPU's sparse format: blocks of lines, and within a block, runs of lines of equal length.

A block is small enough to stay in cache from its product to its transposed product. A run needs no index pointers,
and its loops have a fixed trip count, which the branch predictor learns or the compiler unrolls.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from distlp.kernels.cpu.packing import LONGEST_COUNTED, move_entries, order_lines
from distlp.model.pieces import Indices

BLOCK_LINES = 1024
_BLOCK_ENTRIES = 8192
_SAMPLED = 1000
LINE_WORK = 3
"""What updating a line costs, in matrix entries."""


class Lines(NamedTuple):
    indices: NDArray[np.uint32]
    values: NDArray[np.float64]  # one per entry, or one for all, or none when `narrow` has them
    narrow: NDArray[np.float32]  # the values, when float32 holds each exactly
    slots: NDArray[np.uint16]  # for each stored line, its true place within its block
    runs: NDArray[np.uint64]  # (first line, first entry, entries per line), and a closing record
    blocks: NDArray[np.uint64]  # each block's first run, and a closing record
    thread_blocks: NDArray[np.uint64]  # each thread's first block, and a closing record


def work_of(entries: int, lines: int) -> int:
    """What a step costs, in entries."""
    return entries + LINE_WORK * lines


def pack_lines(csr: Any, threads: int) -> Lines:
    """Convert a SciPy CSR array, giving each thread about the same work."""
    pointers, indices = csr.indptr.astype(np.int32, copy=False), csr.indices.astype(np.int32, copy=False)
    starts, lengths, (values, narrow) = _block_starts(pointers), np.diff(pointers), _compact_values(csr.data)
    slots, ordered = np.empty(lengths.size, np.uint16), np.empty_like(lengths)
    # Lines that come in long runs already are left as they are.
    is_mixed = np.count_nonzero(lengths[1:] != lengths[:-1]) > 2 * (starts.size - 1)
    keys = lengths if is_mixed else np.zeros_like(lengths)
    order_lines(starts, keys, np.empty(LONGEST_COUNTED + 2, np.int64), slots, ordered)
    if is_mixed:
        lengths = ordered
        indices, values, narrow = (_moved(each, starts, slots, pointers) for each in (indices, values, narrow))
    del keys, ordered

    is_start = np.ones(lengths.size + 1, bool)
    np.not_equal(lengths[1:], lengths[:-1], out=is_start[1:-1])
    is_start[starts] = True
    run_starts = np.flatnonzero(is_start)
    runs = np.zeros((len(run_starts), 3), np.uint64)
    runs[:, 0], runs[:-1, 2] = run_starts, lengths[run_starts[:-1]]
    runs[1:, 1] = np.cumsum(np.diff(runs[:, 0]) * runs[:-1, 2])
    work = pointers[starts] + LINE_WORK * starts
    middles = (work[:-1] + work[1:]) / 2
    thread_blocks = np.searchsorted(middles, np.linspace(0, work[-1], threads + 1))
    return Lines(
        indices.view(np.uint32),
        values,
        narrow,
        slots,
        runs,
        np.searchsorted(run_starts, starts).astype(np.uint64),
        thread_blocks.astype(np.uint64),
    )


def _moved(entries: NDArray[Any], starts: Indices, slots: NDArray[np.uint16], pointers: NDArray[np.int32]) -> Any:
    if entries.size <= 1:
        return entries
    # As whole numbers, 32-bit indices and values share one compiled loop.
    moved, bits = np.empty(entries.size, entries.dtype), f"i{entries.itemsize}"
    move_entries(starts, slots, pointers, np.require(entries, requirements=["C", "W"]).view(bits), moved.view(bits))
    return moved


def _block_starts(indptr: NDArray[Any]) -> NDArray[np.int64]:
    count = len(indptr) - 1
    by_entries = np.searchsorted(indptr, np.arange(0, indptr[-1], _BLOCK_ENTRIES, dtype=indptr.dtype))
    return np.union1d(by_entries, np.append(np.arange(0, count, BLOCK_LINES), count)).astype(np.int64)


def _compact_values(values: NDArray[Any]) -> tuple[NDArray[np.float64], NDArray[np.float32]]:
    none = np.empty(0, np.float32)
    if values.size == 0:
        return np.zeros(1), none
    sample = values[:: values.size // _SAMPLED + 1]  # it rules most cases out at no cost
    if sample.min() == sample.max() and values.min() == values.max():
        return values[:1].astype(np.float64), none
    with np.errstate(over="ignore"):
        if not np.array_equal(sample.astype(np.float32), sample):
            return values, none
        narrow = values.astype(np.float32, copy=False)
    return (np.empty(0), narrow) if np.array_equal(narrow, values) else (values, none)
