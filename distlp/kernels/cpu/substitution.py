"""Kernels that solve with a factor, and take the dual step of the rows that it covers."""

from typing import Any, NamedTuple

import numpy as np

from distlp.kernels.cpu.barrier import meet
from distlp.kernels.cpu.elimination import Nodes, Places, Stage
from distlp.kernels.cpu.products import U1, thread_range
from distlp.kernels.interface import Operands
from distlp.kernels.jit import kernel, summing
from distlp.model.pieces import Floats


@kernel
def substitute(thread: int, cuts: Places, stages: Stage, scales: Floats, b: Floats, barrier: Any, aborted: Any) -> None:
    """Carry out stages that lie end to end, each cut among the threads. Any `scales` first multiply the targets."""
    targets, firsts, sources, multipliers = stages
    for stage in range(cuts.shape[0]):
        for k in range(cuts[stage, thread], cuts[stage, thread + 1]):
            total = b[targets[k]] * (scales[k] if scales.size else 1.0)
            for at in range(firsts[k], firsts[k + U1]):
                total += multipliers[at] * b[sources[at]]
            b[targets[k]] = total
        if not meet(barrier, cuts.shape[1] - 1, aborted):
            return


@summing
def _dot(first: Floats, second: Floats) -> float:
    total = 0.0
    for i in range(first.size):
        total += first[i] * second[i]
    return total


@kernel
def substitute_dense(matrix: Floats, count: int, b: Floats, is_forward: bool) -> None:
    """The same for the `count` nodes that `eliminate_dense` has eliminated."""
    for turn in range(count):
        k = turn if is_forward else count - 1 - turn
        multipliers, rest, value = matrix[k][k + 1 :], b[k + 1 :], b[k]
        if is_forward:
            for j in range(rest.size):
                rest[j] -= multipliers[j] * value
        else:
            b[k] = value / matrix[k, k] - _dot(multipliers, rest)


class FactorRows(NamedTuple):
    """A panel's rows in the factor. Each stands for `A x - s = 0`, with a slack s between the row's bounds."""

    lines: Nodes
    nodes: Nodes
    distances: Floats
    """The factor is of the matrix whose lines are multiplied by their distances."""
    slack_steps: Floats


@kernel
def move_slacks(
    thread: int,
    threads: int,
    rows: FactorRows,
    vectors: Operands,
    slack: Floats,
    anchor: Floats,
    tau: float,
    pull: float,
    b: Floats,
) -> None:
    """Put the rows' residuals at the reflected point in `b`. Unless `pull` is zero, take the slacks' Halpern step."""
    lines, nodes, distances, steps = rows
    lower_stride, upper_stride = np.uint64(vectors.lower.size > 1), np.uint64(vectors.upper.size > 1)
    first, last = thread_range(lines.size, thread, threads)
    for k in range(np.uint64(first), np.uint64(last)):
        line = lines[k]
        reflected, upper = vectors.lower[line * lower_stride], vectors.upper[line * upper_stride]
        if reflected < upper:
            # s+ = clip(s - tau y, lower, upper)
            moved = min(max(slack[line] - tau * steps[k] * vectors.iterate[line], reflected), upper)
            reflected = 2.0 * moved - slack[line]
            if pull:
                slack[line] = (1.0 - pull) * reflected + pull * anchor[line]
        b[nodes[k]] = distances[k] * (reflected - vectors.product[line])


@kernel
def place_moves(thread: int, threads: int, rows: FactorRows, b: Floats, moves: Floats) -> None:
    first, last = thread_range(rows.lines.size, thread, threads)
    for k in range(np.uint64(first), np.uint64(last)):
        moves[rows.lines[k]] = rows.distances[k] * b[rows.nodes[k]]
