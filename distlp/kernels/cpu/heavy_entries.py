"""Kernels that pick out a panel's heavy entries, and make a graph of them."""

from typing import NamedTuple

import numpy as np

from distlp.kernels.cpu.elimination import Edges, Nodes, Places
from distlp.kernels.cpu.lines import Lines
from distlp.kernels.cpu.products import U0, U1, block_span
from distlp.kernels.jit import kernel
from distlp.model.pieces import Floats


class Triplets(NamedTuple):
    majors: Nodes
    minors: Nodes
    values: Floats


@kernel
def list_heavy_entries(
    thread: int, lines: Lines, major: Floats, minor: Floats, loads: Floats, least: float, out: Triplets, counts: Places
) -> None:
    """List the entries that exceed `least` once multiplied by both their lines' factors, as far as `out` has room.

    A major line's entries then add up to at most its load. `counts` gets how many there are, listed or not.
    """
    majors, minors, values = out.majors[thread], out.minors[thread], out.values[thread]
    runs, stride, count, last = lines.runs, np.uint64(lines.values.size > 1), U0, np.uint64(values.size - 1)
    for block in range(lines.thread_blocks[thread], lines.thread_blocks[thread + 1]):
        first = block_span(lines, block)[0]
        for number in range(lines.blocks[block], lines.blocks[block + U1]):
            first_line, width = runs[number, 0], runs[number, 2]
            for stored in range(first_line, runs[number + U1, 0]):
                line = first + lines.slots[stored]
                if loads[line] <= least:
                    continue
                factor, entry = major[line], runs[number, 1] + (stored - first_line) * width
                for position in range(entry, entry + width):
                    index, at = lines.indices[position], min(count, last)
                    value = lines.values[position * stride] if lines.values.size else lines.narrow[position]
                    value *= factor * minor[index]
                    majors[at], minors[at], values[at] = line, index, value
                    count += np.uint64(abs(value) > least)
    counts[thread] = count


@kernel
def count_entries(lines: Nodes, counts: Nodes) -> None:
    for line in lines:
        counts[line] += 1


@kernel
def add_edges(entries: Triplets, major_nodes: Nodes, minor_nodes: Nodes, edges: Edges, sums: Floats) -> None:
    """Append each entry to the lists of both its lines' nodes, and add its magnitude to their sums."""
    starts, lengths, targets, values = edges
    for k in range(entries.values.size):
        major, minor, value = major_nodes[entries.majors[k]], minor_nodes[entries.minors[k]], entries.values[k]
        for node, other in (major, minor), (minor, major):
            at = starts[node] + lengths[node]
            targets[at], values[at] = other, value
            lengths[node] += 1
            sums[node] += abs(value)
