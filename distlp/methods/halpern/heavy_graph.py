"""The graph of a tile's heavy entries, from which the metric is factored.

An entry's *energy* is its magnitude times the distances of its row and of its column. A diagonal metric adds that
to the initial error on either side. A line's *load* is the sum of its entries' energies.
"""

from dataclasses import dataclass

import numpy as np

from distlp.kernels.cpu import heavy_entries
from distlp.kernels.cpu.backend import CpuBackend
from distlp.kernels.cpu.elimination import Edges
from distlp.kernels.cpu.heavy_entries import Triplets
from distlp.linalg.elimination import firsts_of
from distlp.linalg.factor import Border
from distlp.linalg.tile import Tile
from distlp.linalg.vectors import MATRIX, PRECONDITIONER, Part
from distlp.methods.scaling.magnitudes import EXPONENTS, exponents_of
from distlp.methods.scaling.pock_chambolle import DISTANCE
from distlp.model.axis import Axis
from distlp.model.pieces import Floats, Indices


@dataclass(frozen=True)
class HeavyGraph:
    edges: Edges
    lines: list[Indices]
    """For each axis, the lines that are nodes, in order. The rows come first."""
    energies: Floats
    """The sum of each node's edges' magnitudes on this rank."""
    border: Border


def load_of(distance: Floats, preconditioner: Floats) -> Floats:
    return distance * (distance / preconditioner)


def heavy_graph(tile: Tile, least: float, most_edges: int, most_shared: int) -> HeavyGraph:
    """The entries of more energy than `least`, which is raised if there are too many.

    Of the shared lines, only the heaviest few take part.
    """
    backend, major = tile.backend, tile.major_axis
    assert isinstance(backend, CpuBackend)
    places, sizes, owned_from = _border_places(tile, least, most_shared)
    while (found := _heavy_entries(tile, backend, places, least, most_edges)) is None:
        least *= 4
    counts = [np.zeros(space.length, np.uint32) for space in tile]
    for first, entries in found:
        heavy_entries.count_entries(entries.majors, counts[major][first:])
        heavy_entries.count_entries(entries.minors, counts[major.other])
    lines, degrees, nodes_of = list[Indices](), [], counts
    for axis in Axis:
        is_node = counts[axis] > 0
        is_node[: places[axis].size] |= places[axis] >= 0
        first, nodes = sum(each.size for each in lines), np.flatnonzero(is_node)
        lines.append(nodes)
        degrees.append(counts[axis][nodes])
        nodes_of[axis][nodes] = np.arange(first, first + nodes.size, dtype=np.uint32)
    starts = firsts_of(np.concatenate(degrees))
    edges = Edges(
        starts[:-1], np.zeros(starts.size - 1, np.uint32), np.empty(starts[-1], np.uint32), np.empty(starts[-1])
    )
    energies = np.zeros(starts.size - 1)
    for first, entries in found:
        heavy_entries.add_edges(entries, nodes_of[major][first:], nodes_of[major.other], edges, energies)
    shared = [np.flatnonzero(each >= 0) for each in places]
    nodes, at, is_owned = map(
        np.concatenate,
        zip(*((nodes_of[a][shared[a]], places[a][shared[a]], shared[a] >= owned_from[a]) for a in Axis), strict=True),
    )
    order = np.argsort(at)
    border = Border(tile.ranks.communicator, sum(sizes), sizes[Axis.ROWS], nodes[order], at[order], is_owned[order])
    return HeavyGraph(edges, lines, energies, border)


def _border_places(tile: Tile, least: float, most: int) -> tuple[list[Indices], list[int], list[int]]:
    """Number the heaviest shared lines of all ranks.

    Returns, for each axis: each shared line's number or -1, how many have one, and this rank's first owned line.
    """
    ranks, loads, owned_from = tile.ranks, [], []
    if ranks.size == 1:
        return [np.empty(0, np.int64)] * len(Axis), [0, 0], [0, 0]
    for space in tile:
        shared = [
            (load_of(part[DISTANCE], part[PRECONDITIONER])[: part.shared], part.first_owned)
            for part in space.parts(DISTANCE | PRECONDITIONER)
            if part.shared
        ]
        loads.append(np.concatenate([np.empty(0), *(load for load, _ in shared)]))
        owned_from.append(sum(first for _, first in shared))
        loads[-1][: owned_from[-1]] = 0.0
    exponents = [exponents_of(load * (load > least)) for load in loads]
    ranks.communicator.all_reduce(counts := np.bincount(np.concatenate(exponents), minlength=EXPONENTS).astype(float))
    lightest = max(EXPONENTS - int(np.searchsorted(counts[::-1].cumsum(), most, side="right")), 1)
    taken, counts = [np.flatnonzero(each >= lightest) for each in exponents], np.zeros((len(Axis), ranks.size))
    counts[:, ranks.rank] = [each.size for each in taken]
    ranks.communicator.all_reduce(counts.reshape(-1))
    firsts, places = (counts.cumsum() - counts.reshape(-1)).reshape(counts.shape)[:, ranks.rank], []
    for space, load, lines, first in zip(tile, loads, taken, firsts, strict=True):
        numbers = np.zeros(load.size)
        numbers[lines] = first + 1 + np.arange(lines.size)
        space.complete(numbers)
        places.append(numbers.astype(np.int64) - 1)
    return places, counts.sum(axis=1).astype(int).tolist(), owned_from


def _heavy_entries(
    tile: Tile, backend: CpuBackend, places: list[Indices], least: float, most: int
) -> list[tuple[int, Triplets]] | None:
    """Lists of entries, each with the first line of its panel; or None if there are more than `most`."""

    def factors(axis: Axis, part: Part) -> Floats:
        if not part.shared:
            return part.vectors.distance
        distances = part.vectors.distance.copy()
        distances[: part.shared] *= places[axis][part.lines.start :][: part.shared] >= 0
        return distances

    found, threads, minor = [], backend.strategy.threads, factors(tile.major_axis.other, tile.minor_part)
    for part in tile[tile.major_axis].parts(MATRIX | DISTANCE | PRECONDITIONER):
        shape = threads, min(part.matrix.lines.indices.size, most) + 1
        out, counts = (
            Triplets(np.empty(shape, np.uint32), np.empty(shape, np.uint32), np.empty(shape)),
            np.zeros(threads, np.uint64),
        )
        loads = load_of(part[DISTANCE], part[PRECONDITIONER])
        arguments = part.matrix.lines, factors(tile.major_axis, part), minor, loads, least, out, counts
        backend.on_threads(heavy_entries.list_heavy_entries, *arguments)
        if (most := most - int(counts.sum())) < 0:
            return None
        found += [(part.lines.start, Triplets._make(each[t, :n] for each in out)) for t, n in enumerate(counts)]
    return found
