"""The CPU's sparse format: blocks of lines, and within a block, runs of lines of equal length.

A block is small enough to stay in cache from its product to its transposed product. A run needs no index pointers,
and its loops have a fixed trip count, which the branch predictor learns or the compiler unrolls.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

BLOCK_LINES = 1024
_BLOCK_ENTRIES = 8192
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
    count = csr.shape[0]
    starts = _block_starts(csr.indptr)
    sizes = np.diff(starts)
    lengths = np.diff(csr.indptr)
    slots = np.arange(count, dtype=np.uint32)
    block_start = np.repeat(starts[:-1].astype(np.uint32), sizes)
    if np.count_nonzero(lengths[1:] != lengths[:-1]) > 2 * len(sizes):
        slots = np.lexsort((lengths, block_start)).astype(np.uint32)
        csr, lengths = csr[slots], lengths[slots]
    slots -= block_start
    del block_start

    run_starts = np.union1d(starts, np.flatnonzero(lengths[1:] != lengths[:-1]) + 1)
    runs = np.zeros((len(run_starts), 3), np.uint64)
    runs[:, 0], runs[:, 1], runs[:-1, 2] = run_starts, csr.indptr[run_starts], lengths[run_starts[:-1]]
    work = csr.indptr[starts] + LINE_WORK * starts
    middles = (work[:-1] + work[1:]) / 2
    thread_blocks = np.searchsorted(middles, np.linspace(0, work[-1], threads + 1))
    return Lines(
        csr.indices.astype(np.int32, copy=False).view(np.uint32),
        *_compact_values(csr.data),
        slots.astype(np.uint16),
        runs,
        np.searchsorted(run_starts, starts).astype(np.uint64),
        thread_blocks.astype(np.uint64),
    )


def _block_starts(indptr: NDArray[Any]) -> NDArray[np.int64]:
    count = len(indptr) - 1
    by_entries = np.searchsorted(indptr, np.arange(0, indptr[-1], _BLOCK_ENTRIES, dtype=indptr.dtype))
    return np.union1d(by_entries, np.append(np.arange(0, count, BLOCK_LINES), count)).astype(np.int64)


def _compact_values(values: NDArray[Any]) -> tuple[NDArray[np.float64], NDArray[np.float32]]:
    none = np.empty(0, np.float32)
    if values.size == 0:
        return np.zeros(1), none
    if values.min() == values.max():
        return values[:1].astype(np.float64), none
    with np.errstate(over="ignore"):
        narrow = values.astype(np.float32, copy=False)
    return (np.empty(0), narrow) if np.array_equal(narrow, values) else (values, none)
