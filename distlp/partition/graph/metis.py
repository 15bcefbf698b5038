"""Cutting the contracted graph, which one process can hold, by METIS."""

from dataclasses import dataclass

import numpy as np

from distlp.linalg.collectives import gather
from distlp.messages.errors import ClusterError
from distlp.model.pieces import Indices
from distlp.partition.graph.coarsening import Graph
from distlp.system.children import Child, Parent

_IMBALANCE_PER_MILLE = 20
"""A few parts are held closer, as each then has many vertices to be balanced with."""
_LARGEST_TOTAL = 2**29
"""METIS may be built with 32-bit integers."""
_MOST_VERTICES_IN_PROCESS = 2**15
"""METIS holds the GIL, for some seconds on a graph of this size. A worker that is silent for long counts as lost."""


@dataclass(frozen=True)
class SmallGraph:
    weights: Indices
    first: Indices
    """Each edge's two ends. No edge is listed twice."""
    second: Indices
    edge_weights: Indices

    @classmethod
    def gather(cls, graph: Graph) -> "SmallGraph | None":
        """On rank 0. All ranks call it together."""
        nothing = np.empty((3, 0), np.int64)
        edges = [np.stack([each.ids.take(each.first), each.ids.take(each.second), each.weight]) for each in graph.edges]
        if not (found := gather(graph.edges.homes.links, (graph.weights, np.hstack([nothing, *edges])))):
            return None
        weights, all_edges = zip(*found, strict=True)
        return cls(np.concatenate(weights), *np.hstack(all_edges))

    def cut(self, parts: int) -> Indices:
        """Each vertex's part."""
        if self.weights.size <= _MOST_VERTICES_IN_PROCESS:
            return self._cut_here(parts)
        try:
            (part,) = Child(_send_cut, self, parts).answers()
        except ChildProcessError as error:
            raise ClusterError(f"METIS failed ({error}); set the grid, which does without it") from None
        return np.asarray(part)

    def _cut_here(self, parts: int) -> Indices:
        import pymetis
        from scipy.sparse import coo_array

        count = self.weights.size
        if count <= parts:
            return np.arange(count)
        half = coo_array((_scaled(self.edge_weights) + 1, (self.first, self.second)), (count, count))
        matrix = (half + half.T).tocsr()
        matrix.sort_indices()  # so that the order in which the edges came plays no part
        index = pymetis.zero_copy_dtype()
        _, part = pymetis.part_graph(
            parts,
            pymetis.CSRAdjacency(matrix.indptr.astype(index), matrix.indices.astype(index)),
            vweights=_scaled(self.weights).astype(index),
            eweights=matrix.data.astype(index),
            recursive=False,
            options=pymetis.Options(seed=1, ufactor=min(2 * parts, _IMBALANCE_PER_MILLE)),
        )
        return np.asarray(part, np.int64)


def _send_cut(parent: Parent, graph: SmallGraph, parts: int) -> None:
    parent.send(graph._cut_here(parts))


def _scaled(weights: Indices) -> Indices:
    return weights >> (int(weights.sum()) // _LARGEST_TOTAL).bit_length()
