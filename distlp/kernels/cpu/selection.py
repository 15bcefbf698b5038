"""Copying the entries in which some lines of a panel cross some lines of the minor axis."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from distlp.kernels.cpu.lines import Lines
from distlp.kernels.cpu.products import U1, block_span
from distlp.kernels.jit import kernel
from distlp.model.pieces import Floats


@kernel
def copy_entries(
    thread: int,
    lines: Lines,
    major_numbers: NDArray[np.int32],
    minor_numbers: NDArray[np.int32],
    places: NDArray[np.int32],
    indices: NDArray[np.int32],
    values: Floats,
) -> None:
    """Write each line that has a number from its place on. With nowhere to write, put its length in its place."""
    runs, stride, only_counts = lines.runs, np.uint64(lines.values.size > 1), indices.size == 0
    for block in range(lines.thread_blocks[thread], lines.thread_blocks[thread + 1]):
        numbers = major_numbers[block_span(lines, block)[0] :]
        for run in range(lines.blocks[block], lines.blocks[block + U1]):
            first, width = runs[run, 0], runs[run, 2]
            for line in range(first, runs[run + U1, 0]):
                number = numbers[lines.slots[line]]
                if number < 0:
                    continue
                entry, place = runs[run, 1] + (line - first) * width, np.uint64(places[number])
                for position in range(entry, entry + width):
                    across: Any = minor_numbers[lines.indices[position]]
                    if not only_counts and across >= 0:
                        indices[place] = across
                        value = lines.values[position * stride] if lines.values.size else lines.narrow[position]
                        values[place] = value
                    place += np.uint64(across >= 0)
                if only_counts:
                    places[number] = place
