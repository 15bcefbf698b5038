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
        def read(table: str, column: str, span: slice | None = None) -> NDArray[np.int64]:
            span = span or slice(0, tables[table].records)
            values = np.zeros(span.stop - span.start, np.int64)
            for index, found in read_lines(tables[table], column, span):
                values[index - span.start] = found
            return values

        clusters, small = read("lines", "cluster", slice(homes.first, homes.first + homes.length)), None
        if homes.links.rank == 0:
            small = SmallGraph(read("vertices", "weight"), *(read("edges", column) for column in _EDGE_COLUMNS))
        return cls(homes, clusters, small)


def open_clustering(folder: Location) -> dict[str, Any]:
    columns = {"lines": ("cluster",), "vertices": ("weight",), "edges": _EDGE_COLUMNS}
    return {table: open_lines(folder / table, "rows", names) for table, names in columns.items()}
