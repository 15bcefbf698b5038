"""A x and A'y by streaming the matrix, a window of the longer axis at a time."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from distlp.messages.progress import Meter
from distlp.model.pieces import PIECE_LENGTH, Cols, Floats, Header, Indices, Rows, spans
from distlp.model.tolerances import ROUNDED_ENTRY
from distlp.storage.datasets.reader import Dataset
from distlp.storage.datasets.sorting import SORTING_BYTES
from distlp.storage.parquet.table import Table
from distlp.storage.prefetch import prefetched
from distlp.storage.solution import assemble, open_values, read_values
from distlp.storage.stores.location import Location
from distlp.system.memory import RUNTIME_BYTES, require_memory

_LINE_BYTES = 32
_LONGEST_WINDOW = 1 << 27
_FOLDERS = {"row": "dual", "col": "primal"}


@dataclass(frozen=True)
class Examined:
    """Some rows or columns, with what the solution says of them and what the matrix says."""

    lines: Rows | Cols
    value: Floats
    reported: Floats
    """The activity or reduced cost in the solution's files."""
    product: Floats
    magnitude: Floats
    """|A||x| or |A|'|y|"""
    is_grazed: Any
    """Whether only negligible entries meet values other than zero. It is false throughout unless asked for."""


class _Window:
    def __init__(self, key: str, span: slice, values: Table, length: int, finds_grazed: bool) -> None:
        self.key, self.span = key, span
        self.value, self.reported = assemble(prefetched(read_values(values.within(key, span), length)), span)
        self.product, self.magnitude = np.zeros((2, self.value.size))
        self._surplus = np.zeros(self.value.size) if finds_grazed else None

    def inside(self, index: Indices) -> slice | Indices:
        inside = (index >= self.span.start) & (index < self.span.stop)
        return slice(None) if inside.all() else np.flatnonzero(inside)

    def add(self, index: Indices, entries: Floats, values: Floats) -> None:
        terms = entries * values
        np.add.at(self.product, index, terms)
        np.add.at(self.magnitude, index, np.abs(terms))
        if self._surplus is not None:
            np.add.at(self._surplus, index, np.abs(entries) * ((values != 0) - ROUNDED_ENTRY))

    def examined(self, dataset: Dataset) -> Iterator[Examined]:
        nearby = dataset.within(self.key, self.span)
        pieces: Iterator[Rows | Cols] = nearby.rows(named=False) if self.key == "row" else nearby.cols(named=False)
        for lines in prefetched(pieces):
            chosen = self.inside(lines.index)
            kept = type(lines)(*(column[chosen] for column in vars(lines).values() if column is not None))
            at = kept.index - self.span.start
            if at.size:
                is_grazed = self._surplus is not None and self._surplus[at] < 0
                yield Examined(kept, self.value[at], self.reported[at], self.product[at], self.magnitude[at], is_grazed)


def window_within(limit: int, header: Header, finds_grazed: bool) -> int:
    line_bytes = _LINE_BYTES + 8 * finds_grazed
    fixed = SORTING_BYTES + line_bytes * min(header.rows, header.cols)
    require_memory(limit, fixed + line_bytes * min(max(header.rows, header.cols), PIECE_LENGTH), "verifying")
    return min(max((limit - RUNTIME_BYTES - fixed) // line_bytes, 1), _LONGEST_WINDOW)


def examine(dataset: Dataset, solution: Location, meter: Meter, window: int, finds_grazed: bool) -> Iterator[Examined]:
    """Every row and column once. Memory holds the shorter axis and one window of the longer."""
    lengths = {"row": dataset.header.rows, "col": dataset.header.cols}
    tables = {key: open_values(solution, _FOLDERS[key], length) for key, length in lengths.items()}
    short_key, long_key = sorted(lengths, key=lengths.__getitem__)
    short = _Window(short_key, slice(0, lengths[short_key]), tables[short_key], lengths[short_key], finds_grazed)
    passes = [(span, dataset.within(long_key, span)) for span in spans(lengths[long_key], window)]
    done, total = 0, sum(nearby.nnz for _, nearby in passes)
    for span, nearby in passes:
        long = _Window(long_key, span, tables[long_key], lengths[long_key], finds_grazed)
        for entries in prefetched(nearby.entries()):
            chosen = long.inside(getattr(entries, long_key))
            along, across = (getattr(entries, long_key)[chosen] - span.start, getattr(entries, short_key)[chosen])
            long.add(along, entries.value[chosen], short.value[across])
            short.add(across, entries.value[chosen], long.value[along])
            done += entries.value.size
            meter("verifying", done, total)
        yield from long.examined(dataset)
        del long
    yield from short.examined(dataset)
