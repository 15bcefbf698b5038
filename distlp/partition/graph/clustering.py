"""The costly half of a graph partition, which serves any number of parts near the one that it was made for."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from distlp.linalg.collectives import broadcast
from distlp.model.pieces import spans
from distlp.partition.graph.coarsening import coarsen
from distlp.partition.graph.matrix_graph import MatrixGraph
from distlp.partition.graph.metis import SmallGraph
from distlp.partition.homes import Homes
from distlp.storage.checkpoint import open_lines, read_lines, write_lines
from distlp.storage.spool import Spool
from distlp.storage.stores.location import Location

_EDGE_COLUMNS = ("first", "second", "weight")


@dataclass(frozen=True)
class Clustering:
    homes: Homes
    clusters: NDArray[Any]
    """The small graph's vertex for each line at home here."""
    small: SmallGraph | None
    """Only rank 0 has it."""

    @classmethod
    def of(cls, graph: MatrixGraph, parts: int, spool: Callable[[], Spool], watch: Callable[[], None]) -> Clustering:
        coarse, clusters = coarsen(graph.without_dense_lines(parts), parts, spool, watch)
        with closing(coarse.edges):
            return cls(graph.homes, clusters, SmallGraph.gather(coarse))

    def cut(self, parts: int) -> NDArray[np.uint16]:
        """The part of each line at home here."""
        found = broadcast(self.homes.links, self.small.cut(parts).astype(np.uint16) if self.small else None)
        return found.take(self.clusters)

    def save(self, folder: Location) -> None:
        """The tables are those of a checkpoint, with a line's or an edge's number as the row."""

        def write(table: str, first: int, columns: dict[str, NDArray[Any]]) -> None:
            pieces = (
                (first + np.arange(span.start, span.stop), *(each[span].astype(float) for each in columns.values()))
                for span in spans(len(next(iter(columns.values()))))
            )
            write_lines(folder / table, "rows", self.homes.links.rank, list(columns), pieces)

        write("lines", self.homes.first, {"cluster": self.clusters})
        if small := self.small:
            write("vertices", 0, {"weight": small.weights})
            write("edges", 0, dict(zip(_EDGE_COLUMNS, (small.first, small.second, small.edge_weights), strict=True)))

    @classmethod
    def load(cls, homes: Homes, tables: dict[str, Any]) -> Clustering:
        """All ranks call it together, each with its own item of `saved_slices`."""

        def read(table: str, column: str) -> NDArray[np.int64]:
            values = np.zeros(tables[table].records, np.int64)
            for index, found in read_lines(tables[table], column, slice(0, values.size)):
                values[index] = found
            return values

        clusters, small = np.zeros(homes.length, np.int32), None
        for place, found in homes.send(read_lines(tables["lines"], "cluster", slice(0, homes.count))):
            clusters[place] = found
        if homes.links.rank == 0:
            small = SmallGraph(read("vertices", "weight"), *(read("edges", column) for column in _EDGE_COLUMNS))
        return cls(homes, clusters, small)


def saved_slices(folder: Location, lines: int, ranks: int) -> list[dict[str, Any]]:
    """What each rank is to read of a saved clustering. There is nothing if it lacks some of the lines."""
    columns = {"lines": ("cluster",), "vertices": ("weight",), "edges": _EDGE_COLUMNS}
    tables = {table: open_lines(folder / table, "rows", names) for table, names in columns.items()}
    if tables["lines"].records != lines:
        return []
    first, *others = ({"lines": each} for each in tables["lines"].slices(ranks))
    return [tables | first, *others]
