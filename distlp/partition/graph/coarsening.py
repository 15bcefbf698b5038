"""Contracting a distributed graph by Borůvka's rounds.

Each vertex picks its best edge, and each tree of picks becomes a vertex of the next graph. An edge is the better, the
heavier it is and the lighter its ends are, which keeps the vertices about equal.
"""

from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import dataclass
from typing import Any

import numpy as np

from distlp.kernels.cpu.edges import ID_BITS, ID_MASK, pick_edges
from distlp.kernels.cpu.grouping import plain
from distlp.kernels.cpu.numbering import numbered
from distlp.linalg.collectives import all_gather, all_reduce
from distlp.linalg.routing import Columns
from distlp.model.pieces import PIECE_LENGTH, Indices
from distlp.partition.buckets import Buckets, runs_within
from distlp.partition.graph.edges import Edges, EdgeStore, hash_of, log_of
from distlp.partition.homes import Homes
from distlp.storage.spool import Spool

_FEWEST_VERTICES, _VERTICES_PER_PART = 8192, 128
_HEAVIEST_PER_PART = 16
"""No vertex grows beyond a part's weight over this, so that the parts can be balanced."""
_LEAST_SHRINKING = 0.9
_MOST_EDGES = 16
"""A vertex keeps only so many edges to heavier ones, so that the edges dwindle in any graph."""
_BUCKETS = 1024


@dataclass
class Graph:
    """The arrays are those of the vertices at home on this rank."""

    edges: EdgeStore
    weights: Indices
    best: Indices
    """Each vertex's best edge: its rating, above the id of its other end. It is zero if there is no edge."""


def best_edges(edges: Edges) -> Indices:
    """The best of this batch for each of its vertices. Both ends rate an edge alike, so picks form no long cycle."""
    first, second = plain(edges.first, np.int32), plain(edges.second, np.int32)
    best = np.zeros(edges.labels.size, np.int64)
    pick_edges(plain(edges.labels, np.int64), first, second, log_of(edges.weight), np.empty_like(best), best)
    return best


def coarsen(graph: Graph, parts: int, spool: Callable[[], Spool], watch: Callable[[], None]) -> tuple[Graph, Indices]:
    """A graph small enough for one process, and its vertex for each of this rank's vertices. It uses up `graph`."""
    links, target = graph.edges.homes.links, max(_VERTICES_PER_PART * parts, _FEWEST_VERTICES)
    total, levels = all_reduce(links, int(graph.weights.sum())), []
    while True:
        homes = graph.edges.homes
        if homes.count > target:
            labels, weights, coarse = _cluster(graph, total // (_HEAVIEST_PER_PART * parts), 2 * total // target)
        else:
            labels, weights, coarse = _labelled(homes.own_ids(), graph.weights), graph.weights, homes
        graph.weights = graph.best = np.empty(0, np.int64)
        with closing(graph.edges) as fine:
            graph = Graph(EdgeStore(coarse, spool()), weights, np.zeros(coarse.length, np.int64))
            _contract(fine, labels, graph, spool, watch)
        levels.append((coarse, labels))
        if coarse.count <= target or coarse.count > _LEAST_SHRINKING * homes.count:
            break
    clusters: Any = coarse.own_ids().astype(np.int32)
    while levels:
        coarse, labels = levels.pop()
        clusters = coarse.fetch(clusters, labels & ID_MASK)
    return graph, clusters


def _labelled(ids: Indices, weights: Indices) -> Indices:
    return ids | log_of(weights).astype(np.int64) << ID_BITS


def _roots(homes: Homes, parents: Indices) -> Indices:
    """By pointer jumping. Of two vertices that pick each other, the first is the root."""
    own, roots = homes.own_ids(), homes.fetch(parents, parents)
    is_paired = roots == own
    roots, climbing = np.where(is_paired, np.minimum(own, parents), roots), np.flatnonzero(~is_paired)
    while all_reduce(homes.links, climbing.size):
        below = roots.take(climbing)
        roots[climbing] = above = homes.fetch(roots, below)
        climbing = climbing[above != below]
    return roots


def _cluster(graph: Graph, heaviest: int, grain: int) -> tuple[Indices, Indices, Homes]:
    """Each vertex's label in the next graph, and that graph's weights and homes."""
    homes, weights = graph.edges.homes, graph.weights
    picks = (graph.best > 0) & (weights < heaviest // 4)
    roots = _roots(homes, np.where(picks, graph.best & ID_MASK, homes.own_ids()))
    tree_weights = np.zeros(homes.length, np.int64)
    homes.add(tree_weights, roots, weights)
    loose = np.flatnonzero((graph.best == 0) & (weights < grain))
    is_root = roots == homes.own_ids()
    is_root[loose] = False
    own_roots = np.flatnonzero(is_root)
    tree_weights = tree_weights.take(own_roots)

    # A tree that is too heavy leaves its root alone, and deals the rest out at random.
    is_split = (tree_weights > heaviest) & (tree_weights > weights.take(own_roots))
    groups = np.where(is_split, 2 + 2 * tree_weights // max(heaviest, 1), 1)
    before, trees = homes.sum_before(int(groups.sum()))
    first_ids, labels = before + np.cumsum(groups) - groups, np.zeros(homes.length, np.int64)
    labels[own_roots] = _labelled(first_ids, tree_weights // groups)
    labels = homes.fetch(labels, roots)
    split_roots, split_groups = np.hstack(
        all_gather(homes.links, [homes.first + own_roots[is_split], groups[is_split]])
    )
    members = np.flatnonzero(np.isin(roots, split_roots)) if split_roots.size else own_roots[:0]
    dealt = 1 + hash_of(homes.first + members, 32) % (split_groups[np.searchsorted(split_roots, roots[members])] - 1)
    labels[members] += np.where(is_root[members], 0, dealt)

    # Light vertices without edges are packed in their order, which is all that is known of them.
    before, packed = homes.sum_before(int(weights[loose].sum()))
    labels[loose] = packs = trees + (before + np.cumsum(weights[loose]) - weights[loose]) // max(grain, 1)
    starts = np.flatnonzero(np.diff(packs, prepend=-1))
    coarse = Homes(homes.links, trees + packed // max(grain, 1) + 1)
    coarse_weights = np.zeros(coarse.length, np.int64)
    ids = first_ids[~is_split], labels[members] & ID_MASK, packs[starts]
    amounts = tree_weights[~is_split], weights[members], np.add.reduceat(weights[loose], starts)
    coarse.add(coarse_weights, np.concatenate(ids), np.concatenate(amounts))
    return labels, coarse_weights, coarse


def _contract(
    fine: EdgeStore, labels: Indices, graph: Graph, spool: Callable[[], Spool], watch: Callable[[], None]
) -> None:
    """Fill `graph` with the edges between clusters. Parallel ones meet at the home of their lighter end."""
    homes = graph.edges.homes
    shift = (homes.stretch // _BUCKETS).bit_length()
    with closing(spool()) as waiting:
        buckets = Buckets(_BUCKETS, waiting, PIECE_LENGTH)
        for edges in fine:
            watch()
            found = fine.homes.fetch(labels, edges.ids)
            first, second = found.take(edges.first), found.take(edges.second)
            cut = np.flatnonzero(first != second)
            first, second = first.take(cut), second.take(cut)
            lighter = np.minimum(first, second)
            records = lighter & ID_MASK, (lighter >> ID_BITS).astype(np.int16), np.maximum(first, second)
            for place, *columns in homes.send([[*records, edges.weight.take(cut)]]):
                buckets.add(place >> shift, [place, *columns])

        def merged() -> Iterator[Columns]:
            for run in runs_within(buckets.counts(), PIECE_LENGTH):
                watch()
                place, log, heavier, weight = buckets.take(run, [np.int64] * 4)
                if place.size:
                    graph.edges.add(edges := _merged(homes, homes.first + place | log << ID_BITS, heavier, weight))
                    yield edges.ids, best_edges(edges)

        for place, best in homes.send(merged()):
            np.maximum.at(graph.best, place, best)


def _merged(homes: Homes, lighter: Indices, heavier: Indices, weight: Any) -> Edges:
    edges = Edges.between(homes, lighter, heavier, weight)
    pairs, numbers = numbered(edges.first.astype(np.int64) << 32 | edges.second)
    first, second = (pairs >> 32).astype(np.int32), pairs.astype(np.int32)
    np.add.at(weight := np.zeros(pairs.size, np.int64), numbers, edges.weight)
    crowded = np.flatnonzero((np.bincount(first) > _MOST_EDGES).take(first))
    if not crowded.size:
        return Edges(edges.labels, first, second, weight)
    # The weight and a hash of both ends order a vertex's edges, whatever order they came in.
    other = edges.labels.take(second[crowded])
    tie = hash_of(other ^ edges.labels.take(first[crowded]), 28)
    order = crowded[np.argsort((first[crowded].astype(np.int64) << 9 | 511 - log_of(weight[crowded])) << 28 | tie)]
    dropped = order[_MOST_EDGES:][first[order[_MOST_EDGES:]] == first[order[:-_MOST_EDGES]]]
    return Edges(edges.labels, *(np.delete(each, dropped) for each in (first, second, weight)))
