"""Kernels for the working set: one pass that prices every column, and copying chosen columns out."""

import math
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from distlp.kernels.cpu.checks import is_near, priced_bound, value_at
from distlp.kernels.cpu.lines import BLOCK_LINES, Lines
from distlp.kernels.cpu.prefetching import NOTHING_AHEAD
from distlp.kernels.cpu.products import U1, block_span, matvec_block
from distlp.kernels.interface import Operands
from distlp.kernels.jit import helper, kernel
from distlp.model.pieces import Floats, Indices

OUTSIDE, RESTING, MOVED, WANTED = range(4)
"""A column is outside the set, inside at rest, inside and away from rest, or found to be needed."""


class Priced(IntEnum):
    DUAL_OBJECTIVE = 0
    RESIDUAL = 1  # |r - lambda|^2
    COLUMN_GAP = 2
    OBJECTIVE_TERMS = 3
    OUTSIDE_IMPROVEMENT = 4  # the squares of what each column outside the set could take off the objective


class Point(NamedTuple):
    """Where the columns are priced."""

    y: Floats
    members: Indices
    """The columns in the set, in order."""
    x: Floats
    """The members' values, measured from their rest."""
    row_loads: Floats
    """The reciprocal of each row's size. A column has room to move until it has loaded its rows by about 1."""
    cost_load: float
    """The reciprocal of the objective's size."""


class Shortlists(NamedTuple):
    """For each thread and row, a heap of the row's most promising columns, with the worst on top."""

    scores: Floats  # [thread, row, place]
    columns: Indices
    worst: Floats  # [thread, row]: the tops again, close together
    buffers: Floats
    sums: Floats

    @classmethod
    def empty(cls, threads: int, rows: int, places: int) -> "Shortlists":
        heaps = (threads, rows, places)
        workspace = np.empty((threads, BLOCK_LINES)), np.zeros((threads, len(Priced)))
        return cls(np.full(heaps, np.inf), np.zeros(heaps, np.int64), np.full(heaps[:2], np.inf), *workspace)

    def best(self, rows: slice, places: int) -> Indices:
        """The columns that are among the first `places` of one of these rows, with repeats."""
        scores, columns = (np.hstack(list(heaps[:, rows])) for heaps in (self.scores, self.columns))
        if places < scores.shape[1]:
            first = np.argpartition(scores, places - 1, axis=1)[:, :places]
            scores, columns = (np.take_along_axis(each, first, axis=1) for each in (scores, columns))
        return columns[scores < np.inf]


@helper
def _replace_worst(scores: Floats, columns: Indices, score: float, column: int) -> None:
    at = 0
    while 2 * at + 1 < scores.size:
        child = 2 * at + 1
        if child + 1 < scores.size and scores[child + 1] > scores[child]:
            child += 1
        if scores[child] <= score:
            break
        scores[at], columns[at], at = scores[child], columns[child], child
    scores[at], columns[at] = score, column


@helper
def _load(lines: Lines, entry: Any, width: Any, row_loads: Floats) -> float:
    total, stride = 0.0, np.uint64(lines.values.size > 1)
    for position in range(entry, entry + width):
        value = lines.values[position * stride] if lines.values.size else lines.narrow[position]
        total += abs(value) * row_loads[lines.indices[position]]
    return total


@kernel
def price(
    thread: int,
    lines: Lines,
    vectors: Operands,
    point: Point,
    cost_weight: float,
    column_status: NDArray[np.uint8],
    first_column: int,
    lists: Shortlists,
) -> None:
    """A column's score is the rate at which the Lagrangian changes as it leaves its rest, the best way."""
    scores, worst, runs = lists.buffers[thread], lists.worst[thread], lines.runs
    dual_objective = residual = gap = terms = outside_improvement = 0.0
    for block in range(lines.thread_blocks[thread], lines.thread_blocks[thread + 1]):
        first, last = block_span(lines, block)
        matvec_block(lines, block, point.y, scores, NOTHING_AHEAD)
        for j in range(first, last):
            reduced = cost_weight * value_at(vectors.cost, j) - scores[j - first]
            lower, upper = value_at(vectors.lower, j), value_at(vectors.upper, j)
            bound = priced_bound(reduced, lower, upper)
            if math.isfinite(bound):
                dual_objective += reduced * bound
            else:
                residual += reduced**2
            x = rest = min(max(0.0, lower), upper)
            if column_status[j] == MOVED:
                x += point.x[np.searchsorted(point.members, first_column + np.int64(j))]
            gap += abs(reduced * (x - bound if is_near(bound, x) else x))
            terms += abs(value_at(vectors.cost, j) * x)
            score = min(reduced if rest < upper else np.inf, -reduced if rest > lower else np.inf)
            scores[j - first] = np.inf if column_status[j] == MOVED else score
        for number in range(lines.blocks[block], lines.blocks[block + U1]):
            entry, width = runs[number, 1], runs[number, 2]
            for line in range(runs[number, 0], runs[number + U1, 0]):
                slot = lines.slots[line]
                score = scores[slot]
                if score < 0.0 and column_status[first + slot] == OUTSIDE:
                    load = point.cost_load * abs(value_at(vectors.cost, first + slot))
                    outside_improvement += (score / (load + _load(lines, entry, width, point.row_loads))) ** 2
                if width == 0 and score < 0.0:  # no row would ever list it
                    column_status[first + slot] = WANTED
                for position in range(entry, entry + width):
                    row = lines.indices[position]
                    if score < worst[row]:
                        column: Any = first_column + np.int64(first + slot)
                        _replace_worst(lists.scores[thread, row], lists.columns[thread, row], score, column)
                        worst[row] = lists.scores[thread, row, 0]
                entry += width
    lists.sums[thread, Priced.DUAL_OBJECTIVE.value] += dual_objective
    lists.sums[thread, Priced.RESIDUAL.value] += residual
    lists.sums[thread, Priced.COLUMN_GAP.value] += gap
    lists.sums[thread, Priced.OBJECTIVE_TERMS.value] += terms
    lists.sums[thread, Priced.OUTSIDE_IMPROVEMENT.value] += outside_improvement


@kernel
def _find_stored(slots: NDArray[np.uint16], block_starts: Indices, wanted: Indices) -> None:
    """Replace each line by the place at which it is stored."""
    for i in range(wanted.size):
        slot = wanted[i] - block_starts[i]
        if slots[wanted[i]] != slot:
            wanted[i] = block_starts[i]
            while slots[wanted[i]] != slot:
                wanted[i] += 1


def copy_lines(lines: Lines, wanted: Indices) -> tuple[Indices, NDArray[np.uint32], Floats]:
    """The lengths of the wanted lines, and their indices and values one line after another."""
    first_lines, first_entries, widths = lines.runs.view(np.int64).T
    starts, stored = first_lines[lines.blocks], wanted.copy()
    _find_stored(lines.slots, starts[np.searchsorted(starts, wanted, side="right") - 1], stored)
    run = np.searchsorted(first_lines, stored, side="right") - 1
    lengths = widths[run]
    begins = first_entries[run] + (stored - first_lines[run]) * lengths
    entries = np.arange(lengths.sum()) + np.repeat(begins - (np.cumsum(lengths) - lengths), lengths)
    if lines.values.size == 1:
        return lengths, lines.indices[entries], np.full(entries.size, lines.values[0])
    values = lines.values if lines.values.size else lines.narrow
    return lengths, lines.indices[entries], values[entries].astype(np.float64)
