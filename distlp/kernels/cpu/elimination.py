"""Kernels that factor a symmetric quasi-definite matrix incompletely, one independent set of nodes at a time.

Positions are unsigned throughout, so that Numba emits no test for negative indices.
"""

from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from distlp.kernels.cpu.products import U0, U1
from distlp.kernels.jit import helper, kernel
from distlp.model.pieces import Floats

Nodes: TypeAlias = NDArray[np.uint32]
Places: TypeAlias = NDArray[np.uint64]

ROUNDING = 1e-14
"""A pivot grows by this fraction of its terms, so that rounding can only shorten a step."""
UNDECIDED, BLOCKED, CHOSEN, DISCARDED = range(4)
_GONE = np.uint32(2**32 - 1)
LONGEST_SORTED = 63
"""Lists are sorted by length so that their loops are predictable, which no longer matters above this."""


class Edges(NamedTuple):
    """Each node's neighbours and entries. There may be gaps between the lists."""

    starts: Places
    lengths: Nodes
    targets: Nodes
    values: Floats


class Graph(NamedTuple):
    """A symmetric matrix. Its rows come first and have positive pivots, and its columns have negative ones."""

    edges: Edges
    diagonal: Floats
    ids: Nodes
    """Each node's number in the first graph."""
    rows: Any


class Stage(NamedTuple):
    """Independent updates `b[target] += multipliers' b[sources]`, with the terms of each from its `first` on."""

    targets: Nodes
    firsts: Places
    sources: Nodes
    multipliers: Floats


class Split(NamedTuple):
    """A graph's nodes, divided into those that are eliminated and those that are left."""

    chosen: Nodes
    left: Nodes
    renumbered: Nodes
    """Each node's place in `left`."""
    work: Places
    """For each node that is left, the sum of the terms in the Schur complement of those before it."""
    crossed: Nodes
    """The nodes that have a chosen neighbour."""
    crossings: Nodes
    """How many of those each node has."""


@kernel
def drop_edges(
    thread: int, cuts: Places, graph: Graph, degrees: Nodes, least: float, slope: float, owed: Floats, lost: Floats
) -> None:
    """Drop the edges of at most `least`, plus `slope` for each neighbour of the end that has fewer.

    Their magnitudes are added to the pivots of rows, and to what columns owe.
    """
    (starts, lengths, targets, values), total = graph.edges, 0.0
    for node in range(cuts[thread], cuts[thread + 1]):
        start, degree, to_all, to_columns = starts[node], degrees[node], 0.0, 0.0
        kept = start
        for at in range(start, start + degree):
            target, value = targets[at], values[at]
            is_kept = abs(value) > least + slope * min(degree, degrees[target])
            targets[kept], values[kept] = target, value
            kept += np.uint64(is_kept)
            dropped = abs(value) * (1.0 - is_kept)
            to_all += dropped
            to_columns += dropped * (target >= graph.rows)
        lengths[node] = kept - start
        total += to_all
        if node < graph.rows:
            graph.diagonal[node] += to_all
        else:  # the pivot keeps the columns' block definite, and the step pays for that too
            graph.diagonal[node] -= to_columns
            owed[graph.ids[node]] += to_all + to_columns
    lost[thread] += total


@helper
def _sorted_by_length(lengths: Nodes, shortest: int, longest: Any, counts: Places, out: Nodes) -> int:
    """List the nodes whose lengths lie in this range, shortest first. Returns how many there are."""
    counts[:] = 0
    for length in lengths:
        counts[min(length, LONGEST_SORTED) + 1] += shortest <= length <= longest
    for length in range(LONGEST_SORTED + 1):
        counts[length + 1] += counts[length]
    for node in range(lengths.size):
        if shortest <= lengths[node] <= longest:
            out[counts[min(lengths[node], LONGEST_SORTED)]] = node
            counts[min(lengths[node], LONGEST_SORTED)] += U1
    return np.int64(counts[LONGEST_SORTED])  # type: ignore[return-value]


@kernel
def split_graph(edges: Edges, status: NDArray[np.uint8], longest: int, split: Split, counts: Places) -> Any:
    """Choose undecided nodes of at most `longest` edges, shortest first, so that no two are neighbours.

    `split.work` and `split.crossings` must be zero. Returns how many nodes are chosen, left and crossed.
    """
    (starts, lengths, targets, _), (chosen, left, renumbered, work, crossed, crossings) = edges, split
    chosen_count = left_count = 0
    for k in range(_sorted_by_length(lengths, 0, longest, counts, chosen)):
        node = chosen[k]
        if status[node] == UNDECIDED:
            status[node], chosen[chosen_count] = CHOSEN, node
            chosen_count += 1
            for at in range(starts[node], starts[node] + lengths[node]):
                target = targets[at]
                status[target] = max(status[target], BLOCKED)
                work[target + U1] += lengths[node]
                crossings[target] += status[target] == BLOCKED
    total = U0
    for node in range(status.size):
        is_left = status[node] <= BLOCKED
        total += (work[node + 1] + lengths[node] + U1) * np.uint64(is_left)
        left[left_count], renumbered[node], work[left_count + 1] = node, left_count if is_left else _GONE, total
        left_count += is_left
    return chosen_count, left_count, _sorted_by_length(crossings, 1, _GONE, counts, crossed)


@kernel
def eliminate(thread: int, cuts: Places, graph: Graph, split: Split, schur: Graph, marks: Places, owed: Floats) -> None:
    """Form the Schur complement on the nodes that are left. A thread's lists go from its first node's start on."""
    (starts, lengths, targets, values), out, renumbered, place_of = (
        graph.edges,
        schur.edges,
        split.renumbered,
        marks[thread],
    )
    if cuts[thread] == cuts[thread + 1]:
        return
    end = out.starts[cuts[thread]]
    for new in range(cuts[thread], cuts[thread + 1]):
        # The node's own entry comes first, and is taken out afterwards. A mark is one past its place.
        node, begin, terms = split.left[new], end, 0.0
        end += U1
        out.values[begin], place_of[new] = 0.0, end
        first, last = starts[node], starts[node] + lengths[node]
        for at in range(first, last):
            target = renumbered[targets[at]]
            if target != _GONE:
                out.targets[end], out.values[end] = target, values[at]
                end += U1
                place_of[target] = end
        for at in range(first, last if split.crossings[node] else first):
            pivot = targets[at]
            if renumbered[pivot] != _GONE:
                continue
            value, reciprocal = values[at], -1.0 / graph.diagonal[pivot]
            terms += abs(value * value * reciprocal)
            for other in range(starts[pivot], starts[pivot] + lengths[pivot]):
                target, term = renumbered[targets[other]], value * values[other] * reciprocal
                if target == _GONE:  # rounding can drop an edge from only one of its two lists
                    continue
                if place_of[target] > begin:
                    out.values[place_of[target] - U1] += term
                elif end - begin < split.work[new + U1] - split.work[new]:
                    out.targets[end], out.values[end] = target, term
                    end += U1
                    place_of[target] = end
        out.starts[new], out.lengths[new] = begin + U1, end - begin - U1
        margin = ROUNDING * terms
        schur.diagonal[new] = graph.diagonal[node] + out.values[begin] + (margin if node < graph.rows else -margin)
        schur.ids[new] = graph.ids[node]
        if node >= graph.rows:
            owed[graph.ids[node]] += margin


@kernel
def list_multipliers(thread: int, cuts: Places, graph: Graph, renumbered: Nodes, nodes: Nodes, stage: Stage) -> None:
    """Make each node a target. Its sources are its neighbours on the other side of the split."""
    starts, lengths, targets, values = graph.edges
    for k in range(cuts[thread], cuts[thread + 1]):
        node, listed, last = nodes[k], stage.firsts[k], stage.firsts[k + U1]
        stage.targets[k], is_chosen = graph.ids[node], renumbered[node] == _GONE
        for at in range(starts[node], starts[node] + lengths[node]):
            other = targets[at]
            if (renumbered[other] == _GONE) != is_chosen and listed < last:
                stage.sources[listed] = graph.ids[other]
                stage.multipliers[listed] = -values[at] / graph.diagonal[node if is_chosen else other]
                listed += U1
        for at in range(listed, last):
            stage.sources[at], stage.multipliers[at] = stage.targets[k], 0.0


@kernel
def to_dense(graph: Graph, places: Nodes, matrix: Floats) -> None:
    starts, lengths, targets, values = graph.edges
    for node in range(starts.size):
        matrix[places[node], places[node]] = graph.diagonal[node]
        for at in range(starts[node], starts[node] + lengths[node]):
            matrix[places[node], places[targets[at]]] = values[at]


@kernel
def eliminate_dense(matrix: Floats, count: int, signs: Floats, margins: Floats) -> None:
    """Eliminate the first `count` nodes in the upper triangle, whose rows become their pivots and multipliers."""
    for k in range(count):
        pivots = matrix[k]
        for i in range(k + 1, matrix.shape[0]):
            if pivots[i] != 0.0:
                multiplier, row, source = pivots[i] / pivots[k], matrix[i][i:], pivots[i:]
                margin = ROUNDING * abs(multiplier * source[0])
                for j in range(row.size):
                    row[j] -= multiplier * source[j]
                row[0] += signs[i] * margin
                margins[i] += margin
                pivots[i] = multiplier
