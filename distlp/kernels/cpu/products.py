"""Products of a block of lines with a vector: along the lines (matvec), or across them (rmatvec).

Positions are unsigned throughout, so that Numba emits no test for negative indices.
"""

import math
from typing import Any

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from distlp.kernels.cpu.lines import BLOCK_LINES, Lines
from distlp.kernels.cpu.prefetching import NOTHING_AHEAD, prefetch_lines
from distlp.kernels.interface import Product
from distlp.kernels.jit import helper, inlined, kernel
from distlp.model.pieces import Floats

# Typed constants: Numba compiles a helper again for each plain integer literal passed to it.
U0, U1, U2, U3, U4 = (np.uint64(number) for number in range(5))
_MASK_BITS, _PREFETCH_STRETCH = np.uint64(64), np.uint64(32)
_PLAIN, _ABS_SUM, _ABS_MAX, _RATIO_MAX, _OF_POSITIVE, _OF_NEGATIVE, _VOTE, _FOURTH_ROOT = map(np.int64, [*Product][:8])


@inlined
def _short_dots(
    indices: Any, values: Any, stride: Any, slots: Any, vector: Any, out: Any, run: Any, width: Any
) -> None:
    first, last, entry = run
    for line in range(first, last):
        total = values[entry * stride] * vector[indices[entry]]
        for offset in range(U1, width):
            total += values[(entry + offset) * stride] * vector[indices[entry + offset]]
        out[slots[line]] = total
        entry += width


@inlined
def _dots(indices: Any, values: Any, stride: Any, slots: Any, vector: Any, out: Any, run: Any, width: Any) -> None:
    if width == U1:
        _short_dots(indices, values, stride, slots, vector, out, run, U1)
    elif width == U2:
        _short_dots(indices, values, stride, slots, vector, out, run, U2)
    elif width == U3:
        _short_dots(indices, values, stride, slots, vector, out, run, U3)
    else:
        first, last, entry = run
        for line in range(first, last):
            end = entry + width
            a = b = c = d = 0.0  # four chains hide the latency of an addition
            while entry + U4 <= end:
                a += values[entry * stride] * vector[indices[entry]]
                b += values[(entry + U1) * stride] * vector[indices[entry + U1]]
                c += values[(entry + U2) * stride] * vector[indices[entry + U2]]
                d += values[(entry + U3) * stride] * vector[indices[entry + U3]]
                entry += U4
            if width & U2:
                a += values[entry * stride] * vector[indices[entry]]
                b += values[(entry + U1) * stride] * vector[indices[entry + U1]]
                entry += U2
            if width & U1:
                c += values[entry * stride] * vector[indices[entry]]
                entry += U1
            out[slots[line]] = (a + b) + (c + d)


@helper
def matvec_block(lines: Lines, block: Any, vector: Floats, out: Floats, ahead: Any) -> None:
    """`out[i]` becomes the dot product of the block's line i with `vector`. The vectors `ahead` are needed next."""
    runs, stretch = lines.runs, _PREFETCH_STRETCH if ahead[0] else np.uint64(BLOCK_LINES)
    for number in range(lines.blocks[block], lines.blocks[block + U1]):
        first, last, width = runs[number, 0], runs[number + U1, 0], runs[number, 2]
        for start in range(first, last, stretch):
            run = start, min(start + stretch, last), runs[number, 1] + (start - first) * width
            prefetch_lines(ahead, start, run[1])
            if lines.values.size == 0:
                _dots(lines.indices, lines.narrow, U1, lines.slots, vector, out, run, width)
            elif lines.values.size == 1:
                _dots(lines.indices, lines.values, U0, lines.slots, vector, out, run, width)
            else:
                _dots(lines.indices, lines.values, U1, lines.slots, vector, out, run, width)


@inlined
def _add_lines(
    indices: Any, values: Any, stride: Any, slots: Any, factors: Any, out: Any, run: Any, width: Any
) -> None:
    first, last, first_entry = run
    for start in range(first, last, _MASK_BITS):
        # Most factors are zero. Marking the others without a branch avoids a misprediction per line.
        live, count, slot = U0, min(last - start, _MASK_BITS), np.uint64(slots[start])
        if count == _MASK_BITS and slots[start + count - U1] == slot + count - U1:  # a run's slots rise, so no gaps
            for bit in range(_MASK_BITS):
                live |= np.uint64(factors[slot + bit] != 0.0) << bit
        else:
            for bit in range(count):
                live |= np.uint64(factors[slots[start + bit]] != 0.0) << bit
        while live:
            line = start + trailing_zeros(live)
            live &= live - U1
            factor = factors[slots[line]]
            entry = first_entry + (line - first) * width
            end = entry + width
            while entry + U2 <= end:
                out[indices[entry]] += values[entry * stride] * factor
                out[indices[entry + U1]] += values[(entry + U1) * stride] * factor
                entry += U2
            if width & U1:
                out[indices[entry]] += values[entry * stride] * factor


@helper
def rmatvec_block(lines: Lines, block: Any, factors: Floats, out: Floats) -> None:
    """Add `factors[i]` times the block's line i into `out`."""
    runs = lines.runs
    for number in range(lines.blocks[block], lines.blocks[block + U1]):
        run, width = (runs[number, 0], runs[number + U1, 0], runs[number, 1]), runs[number, 2]
        if lines.values.size == 0:
            _add_lines(lines.indices, lines.narrow, U1, lines.slots, factors, out, run, width)
        elif lines.values.size == 1:
            _add_lines(lines.indices, lines.values, U0, lines.slots, factors, out, run, width)
        else:
            _add_lines(lines.indices, lines.values, U1, lines.slots, factors, out, run, width)


@inlined
def _root(magnitude: float, kind: int) -> float:
    magnitude = math.sqrt(math.sqrt(magnitude))
    for _ in range(_FOURTH_ROOT, kind):
        magnitude = math.sqrt(magnitude)
    return magnitude


@inlined
def _term(family: Any, kind: Any, entry: float, value: float, floor: float) -> float:
    """`family` is the first of the kinds that share a loop, and is known when that is compiled."""
    if family == _OF_POSITIVE:
        return entry * value if (entry if kind == _OF_POSITIVE else -entry) > 0.0 else 0.0
    if family == _RATIO_MAX:
        return abs(value / entry) if entry != 0.0 else 0.0
    if family == _FOURTH_ROOT:
        term = abs(value) * (1.0 if abs(entry) == 1.0 else _root(abs(np.float64(entry)), kind))
        return term * (term >= floor)
    term = abs(entry * value)
    return (term > 0.0) * (3.0 * (term >= floor) - 1.0) if family == _VOTE else term


@inlined
def _fold_run(family: Any, kind: Any, matrix: Any, run: Any, vectors: Any, across: bool) -> None:
    (slots, indices, values, stride), (first, last, entry, width), (major, minor, floors) = matrix, run, vectors
    largest, has_floors = (family == _ABS_MAX) | (family == _RATIO_MAX), family >= _VOTE
    for line in range(first, last):
        slot, total = slots[line], 0.0
        if not across:
            floor = floors[slot] if has_floors else 0.0
            for position in range(entry, entry + width):
                term = _term(family, kind, values[position * stride], minor[indices[position]], floor)
                total = max(total, term) if largest else total + term
            major[slot] = total
        elif major[slot] != 0.0:
            factor = major[slot]
            for position in range(entry, entry + width):
                index = indices[position]
                term = _term(family, kind, values[position * stride], factor, floors[index] if has_floors else 0.0)
                minor[index] = max(minor[index], term) if largest else minor[index] + term
        entry += width


@helper
def _fold(kind: Any, matrix: Any, run: Any, vectors: Any, across: bool) -> None:
    """A product of any kind but the plain one: into the minor vector when `across`, else into the major one."""
    if kind == _ABS_SUM:
        _fold_run(_ABS_SUM, kind, matrix, run, vectors, across)
    elif kind == _ABS_MAX:
        _fold_run(_ABS_MAX, kind, matrix, run, vectors, across)
    elif kind == _RATIO_MAX:
        _fold_run(_RATIO_MAX, kind, matrix, run, vectors, across)
    elif kind <= _OF_NEGATIVE:
        _fold_run(_OF_POSITIVE, kind, matrix, run, vectors, across)
    elif kind == _VOTE:
        _fold_run(_VOTE, kind, matrix, run, vectors, across)
    else:
        _fold_run(_FOURTH_ROOT, kind, matrix, run, vectors, across)


@helper
def _fold_block(lines: Lines, block: Any, vectors: Any, across: bool, kind: int) -> None:
    runs, stride = lines.runs, np.uint64(lines.values.size > 1)
    for number in range(lines.blocks[block], lines.blocks[block + U1]):
        run = runs[number, 0], runs[number + U1, 0], runs[number, 1], runs[number, 2]
        if lines.values.size:
            _fold(kind, (lines.slots, lines.indices, lines.values, stride), run, vectors, across)
        else:
            _fold(kind, (lines.slots, lines.indices, lines.narrow, U1), run, vectors, across)


@inlined
def block_span(lines: Lines, block: Any) -> tuple[Any, Any]:
    return lines.runs[lines.blocks[block], 0], lines.runs[lines.blocks[block + U1], 0]


@kernel
def multiply(
    thread: int, lines: Lines, major: Floats, minor: Floats, floors: Floats, across: bool, kind: int, spill: Floats
) -> None:
    """Do this thread's part of a product: add it to `minor` when `across`, else write it to `major`."""
    if across and thread > 0:
        minor = spill[thread - 1]
    for block in range(lines.thread_blocks[thread], lines.thread_blocks[thread + 1]):
        first, last = block_span(lines, block)
        if kind != _PLAIN:
            _fold_block(lines, block, (major[first:last], minor, floors if across else floors[first:]), across, kind)
        elif across:
            rmatvec_block(lines, block, major[first:last], minor)
        else:
            matvec_block(lines, block, minor, major[first:last], NOTHING_AHEAD)


@inlined
def thread_range(length: int, thread: int, threads: int) -> tuple[int, int]:
    return length * thread // threads, length * (thread + 1) // threads


@helper
def drain(spill: Floats, first: int, out: Floats, largest: bool) -> None:
    """Move the other threads' accumulators, from `first` on, into `out`, in thread order."""
    for other in range(spill.shape[0]):
        held = spill[other][first:]
        if largest:
            for i in range(out.size):
                out[i] = max(out[i], held[i])
                held[i] = 0.0
        else:
            for i in range(out.size):
                out[i] += held[i]
                held[i] = 0.0


@kernel
def reduce_threads(thread: int, spill: Floats, out: Floats, kind: int) -> None:
    first, last = thread_range(out.size, thread, spill.shape[0] + 1)
    drain(spill, first, out[first:last], (kind == _ABS_MAX) | (kind == _RATIO_MAX))
