"""Factoring a quasi-definite matrix incompletely, by eliminating one independent set of nodes after another.

Light edges are dropped at every level, and their magnitudes are added to the diagonal (Ajiz and Jennings, 1984).
So the factor can err only on the safe side.
"""

from itertools import pairwise
from typing import Any

import numpy as np

from distlp.kernels.cpu import elimination as kernels
from distlp.kernels.cpu.backend import CpuBackend
from distlp.kernels.cpu.elimination import (
    BLOCKED,
    DISCARDED,
    LONGEST_SORTED,
    UNDECIDED,
    Edges,
    Graph,
    Nodes,
    Places,
    Split,
    Stage,
)
from distlp.linalg.factor import Border, Factor, Sweep
from distlp.model.pieces import Floats

_WORK_PER_THREAD = 30_000
_LIST_WORK = 4
"""What starting on a node's list costs, in edges."""
_EDGE_BYTES = 12
_GROWTH, _SLOPE = 1.05, 0.2
"""The least energy of an edge grows by a factor at each level, and by a fraction for each edge beside it."""
_FEWEST_EDGES = 3
"""Eliminating a node with no more edges than this makes no more than it removes."""


def firsts_of(lengths: Any) -> Places:
    """Where each of these lists starts when they lie end to end, and where the last ends."""
    firsts = np.zeros(lengths.size + 1, np.uint64)
    np.cumsum(lengths, dtype=np.uint64, out=firsts[1:])
    return firsts


class Elimination:
    """`owed` is what a column's step must allow for beyond its diagonal, and `lost` is all that was dropped."""

    def __init__(self, backend: CpuBackend, graph: Graph, border: Border, least: float, most_bytes: float) -> None:
        self.graph, self.owed, self.lost, self.work = graph, np.zeros(graph.ids.size), 0.0, 0
        self._backend, self._border, self._least, self._bytes_left = backend, border, least, most_bytes
        self._status = np.full(graph.ids.size, UNDECIDED, np.uint8)
        self._status[border.nodes] = BLOCKED
        self._forward: list[Stage] = []
        self._backward: list[Stage] = []
        self._reciprocals: list[Floats] = []

    def eliminate_columns(self, longest: int) -> np.ndarray:
        """Begin with the columns of at most so many edges. Their right-hand sides are zero, so they leave no stage.

        Returns which rows are then alone. Those are left out, and have their pivots in `graph.diagonal`.
        """
        status = self._status.copy()
        status[: self.graph.rows] = BLOCKED
        self._eliminate(split := self._split(status, longest), _room(split))
        self._drop()
        alone = self.graph.ids[self.graph.edges.lengths == 0]
        self._status[alone[self._status[alone] == UNDECIDED]] = DISCARDED
        return self._status[: self.graph.rows] == DISCARDED

    def finish(self, dense: int, most_work: float) -> Factor:
        """Go on until only the border and so many nodes are left, and factor those as dense matrices."""
        while np.count_nonzero((status := self._status[self.graph.ids]) == UNDECIDED) > dense or DISCARDED in status:
            degrees = np.bincount(self.graph.edges.lengths[status == UNDECIDED], minlength=1)[1:].cumsum()
            median = int(np.searchsorted(degrees, degrees[-1] / 2)) + 1 if degrees.size else 0
            split = self._split(status, max(median, _FEWEST_EDGES))
            starts = _room(split)
            if fits := starts[-1] * _EDGE_BYTES <= self._bytes_left or not median:
                self._add_stages(split)
                self._eliminate(split, starts)
            self._least *= _GROWTH if fits and self.work <= most_work else 2.0
            self._drop()
        forward = self._joined(self._forward, np.empty(0))
        backward = self._joined(self._backward[::-1], np.concatenate([np.empty(0), *self._reciprocals[::-1]]))
        return Factor(self._backend, forward, backward, *self._factor_tail())

    def _on_threads(self, kernel: Any, firsts: Places, *arguments: Any) -> None:
        threads = self._threads_for(firsts[-1])
        self._backend.on_threads(kernel, _cuts(firsts, threads), *arguments, threads=threads)

    def _threads_for(self, work: Any) -> int:
        return min(int(work) // _WORK_PER_THREAD + 1, self._backend.strategy.threads)

    def _drop(self) -> None:
        edges, lost = self.graph.edges, np.zeros(self._backend.strategy.threads)
        degrees, least = edges.lengths.copy(), self._least
        self._on_threads(
            kernels.drop_edges, firsts_of(degrees), self.graph, degrees, least, least * _SLOPE, self.owed, lost
        )
        self.lost += float(lost.sum())

    def _split(self, status: np.ndarray, longest: int) -> Split:
        size = status.size
        chosen, left, renumbered, crossed = (np.empty(size + 1, np.uint32) for _ in range(4))
        split = Split(chosen, left, renumbered, np.zeros(size + 1, np.uint64), crossed, np.zeros(size, np.uint32))
        counts = kernels.split_graph(self.graph.edges, status, longest, split, np.empty(LONGEST_SORTED + 2, np.uint64))
        return split._replace(
            chosen=chosen[: counts[0]],
            left=left[: counts[1]],
            work=split.work[: counts[1] + 1],
            crossed=crossed[: counts[2]],
        )

    def _eliminate(self, split: Split, starts: Places) -> None:
        graph, size = self.graph, split.left.size
        edges = Edges(starts[:-1], np.empty(size, np.uint32), np.empty(starts[-1], np.uint32), np.empty(starts[-1]))
        self.graph = Graph(edges, np.empty(size), np.empty(size, np.uint32), np.searchsorted(split.left, graph.rows))
        marks = np.zeros((self._threads_for(split.work[-1]), size), np.uint64)
        self._on_threads(kernels.eliminate, split.work, graph, split, self.graph, marks, self.owed)
        self.work += int(split.work[-1])

    def _add_stages(self, split: Split) -> None:
        self._forward.append(self._stage(split, split.crossed, split.crossings))
        self._backward.append(self._stage(split, split.chosen, self.graph.edges.lengths))
        self._reciprocals.append(1.0 / self.graph.diagonal[split.chosen])

    def _stage(self, split: Split, nodes: Nodes, lengths: Nodes) -> Stage:
        firsts = firsts_of(lengths[nodes])
        stage = Stage(np.empty_like(nodes), firsts, np.empty(firsts[-1], np.uint32), np.empty(firsts[-1]))
        self._on_threads(kernels.list_multipliers, firsts, self.graph, split.renumbered, nodes, stage)
        self._bytes_left -= 2 * sum(array.nbytes for array in stage)  # joining copies it
        return stage

    def _joined(self, stages: list[Stage], scales: Floats) -> Sweep:
        nothing = Stage(np.empty(0, np.uint32), np.zeros(1, np.uint64), np.empty(0, np.uint32), np.empty(0))
        parts = [each._replace(firsts=np.diff(each.firsts)) for each in (nothing, *stages)]
        joined = Stage(*map(np.concatenate, zip(*parts, strict=True)))
        threads = self._threads_for(joined.sources.size // 2)
        ends = firsts_of(np.array([each.targets.size for each in stages]))
        cuts = [begin + _cuts(each.firsts, threads) for (begin, _), each in zip(pairwise(ends), stages, strict=True)]
        return Sweep(
            np.array(cuts, np.uint64).reshape(-1, threads + 1), joined._replace(firsts=firsts_of(joined.firsts)), scales
        )

    def _factor_tail(self) -> tuple[Floats, Nodes, Border, Floats]:
        graph, border = self.graph, self._border
        order = np.append(
            np.flatnonzero(self._status[graph.ids] == UNDECIDED), np.searchsorted(graph.ids, border.nodes)
        )
        nodes, own = graph.ids[order], order.size - border.nodes.size
        tail, margins = np.zeros((order.size, order.size)), np.zeros(order.size)
        kernels.to_dense(graph, np.argsort(order).astype(np.uint32), tail)
        kernels.eliminate_dense(tail, own, np.where(order < graph.rows, 1.0, -1.0), margins)
        self.owed[nodes] += margins
        whole, margins = np.zeros((border.size, border.size)), np.zeros(border.size)
        if border.size:
            whole[np.ix_(border.places, border.places)] = tail[own:, own:]
            upper = np.triu_indices(border.size)
            border.communicator.all_reduce(terms := whole[upper])
            whole[upper] = terms
            kernels.eliminate_dense(
                whole, border.size, np.where(np.arange(border.size) < border.rows, 1.0, -1.0), margins
            )
            self.owed[border.nodes] += margins[border.places] * border.is_owned
        return tail, nodes, border, whole


def _room(split: Split) -> Places:
    """Where each node's list could start, if all were as long as they can be."""
    return firsts_of(np.minimum(np.diff(split.work), split.left.size))


def _cuts(firsts: Places, threads: int) -> Places:
    """Where each thread's share of some lists begins, and where the last ends."""
    count = firsts.size - 1
    if threads == 1:
        return np.array([0, count], np.uint64)
    sample = np.linspace(0, count, min(count, 64 * threads) + 1).astype(np.uint64)
    work = firsts[sample] + _LIST_WORK * sample
    return sample[np.searchsorted(work, np.linspace(0, work[-1], threads + 1))]
