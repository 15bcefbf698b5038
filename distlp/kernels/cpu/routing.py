"""Passing what some points of a plan have too much of to those that have too little, along the shortest paths."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from distlp.kernels.jit import helper, kernel
from distlp.model.pieces import Floats, Indices


class Network(NamedTuple):
    """Points are numbered with the sources first, and each move is listed at both of its ends."""

    sources: int
    starts: Indices
    moves: Indices
    far_ends: NDArray[np.int32]
    reduced: Floats
    hop: float
    """The length of a move on a path that takes mass from it. One that adds mass pays the reduced cost too."""


class Paths(NamedTuple):
    """Workspace, with a place for each point."""

    distances: Floats
    arcs: Indices
    """Where the point's parent lists the move that joins them."""
    parents: Indices
    heap: Indices
    """The points that are reached but not settled fill it from the start, and the settled ones from the end."""
    places: Indices


@helper
def _rise(paths: Paths, point: int, place: int) -> None:
    while place > 0:
        above = paths.heap[(place - 1) // 2]
        if paths.distances[above] <= paths.distances[point]:
            break
        paths.heap[place], paths.places[above] = above, place
        place = (place - 1) // 2
    paths.heap[place], paths.places[point] = point, place


@helper
def _take_nearest(paths: Paths, count: int) -> int:
    """The heap then has `count` points."""
    nearest, place = paths.heap[0], 0
    while 2 * place + 1 < count:
        below = 2 * place + 1
        below += below + 1 < count and paths.distances[paths.heap[below + 1]] < paths.distances[paths.heap[below]]
        paths.heap[place], paths.places[paths.heap[below]] = paths.heap[below], place
        place = below
    _rise(paths, paths.heap[count], place)
    return int(nearest)


@kernel
def pass_on(
    network: Network, masses: Floats, excess: Floats, sign: float, least: float, narrow: float, paths: Paths
) -> None:
    """Pass each `excess` of this `sign` to the nearest point with one of the other, found by Dijkstra's method.

    An excess below `least` counts as none, and a move with less mass than `narrow` is no way back.
    """
    reached, settled, waiting = 0, excess.size, 0
    for point in range(excess.size):
        paths.distances[point], paths.parents[point] = np.inf, -1
        waiting += sign * excess[point] > least
        if sign * excess[point] < -least:
            paths.distances[point], paths.heap[reached] = 0.0, point
            reached += 1
    while reached and waiting:
        reached, settled = reached - 1, settled - 1
        point = _take_nearest(paths, reached)
        paths.heap[settled] = point
        waiting -= sign * excess[point] > least
        gains = (point >= network.sources) == (sign > 0.0)
        for arc in range(network.starts[point], network.starts[point + 1]):
            move, other = network.moves[arc], network.far_ends[arc]
            if gains or masses[move] > narrow:
                distance = paths.distances[point] + network.hop + (network.reduced[move] if gains else 0.0)
                if distance < paths.distances[other]:
                    if paths.distances[other] == np.inf:
                        paths.places[other], reached = reached, reached + 1
                    paths.distances[other], paths.arcs[other], paths.parents[other] = distance, arc, point
                    _rise(paths, other, paths.places[other])
    for point in paths.heap[settled:]:
        parent, amount = paths.parents[point], sign * excess[point]
        if parent >= 0 and amount > 0.0:
            move, gains = network.moves[paths.arcs[point]], (parent >= network.sources) == (sign > 0.0)
            amount = amount if gains else min(amount, masses[move])
            masses[move] += amount if gains else -amount
            excess[point] -= sign * amount
            excess[parent] += sign * amount
