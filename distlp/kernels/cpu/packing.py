"""Kernels that put the lines of each block in order of length."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from distlp.kernels.jit import kernel
from distlp.model.pieces import Indices

LONGEST_COUNTED = 255
"""A block has few longer lines, so those are sorted by insertion."""


@kernel
def order_lines(
    starts: Indices, lengths: NDArray[np.int32], counts: Indices, slots: NDArray[np.uint16], ordered: NDArray[np.int32]
) -> None:
    """`slots` gets each block's lines, shortest first and otherwise as they come, and `ordered` their lengths."""
    for block in range(starts.size - 1):
        first, last = starts[block], starts[block + 1]
        given, places, out = lengths[first:last], slots[first:last], ordered[first:last]
        counts[:] = 0
        for length in given:
            counts[min(length, LONGEST_COUNTED) + 1] += 1
        for length in range(LONGEST_COUNTED):
            counts[length + 1] += counts[length]
        first_long = counts[LONGEST_COUNTED]
        for line in range(given.size):
            length = given[line]
            at = counts[min(length, LONGEST_COUNTED)]
            counts[min(length, LONGEST_COUNTED)] = at + 1
            while length >= LONGEST_COUNTED and at > first_long and out[at - 1] > length:
                places[at], out[at] = places[at - 1], out[at - 1]
                at -= 1
            places[at], out[at] = line, length


@kernel
def move_entries(
    starts: Indices, slots: NDArray[np.uint16], firsts: NDArray[np.int32], given: NDArray[Any], out: NDArray[Any]
) -> None:
    """Copy the lines' entries in the order of `slots`. `firsts` are the index pointers of those that are given."""
    at = np.uint64(0)
    for block in range(starts.size - 1):
        pointers = firsts[starts[block] :]
        for slot in slots[starts[block] : starts[block + 1]]:
            for position in range(np.uint64(pointers[slot]), np.uint64(pointers[slot + 1])):
                out[at] = given[position]
                at += np.uint64(1)
