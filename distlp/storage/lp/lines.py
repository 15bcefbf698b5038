"""The rows and the columns of a file, gathered from its records."""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from distlp.model.pieces import Cols, Indices, Rows, spans, widen_huge_bounds
from distlp.storage.lp.tokens import Records
from distlp.storage.text.findings import DROPPED_INTEGRALITY, Findings
from distlp.storage.text.names import Names, grown

_PASTED = "^[\u2010-\u2015\u2212]|^[\\p{Z}\u200b\ufeff]|[\\p{Z}\u200b\ufeff]$"
"""Dashes and blanks from a word processor, which would make `x` a second variable."""


class RowTable:
    def __init__(self, findings: Findings) -> None:
        self._findings, self._names = findings, Names()
        self._label, self._line = np.zeros(0, np.int64), np.zeros(0, np.int64)
        """The label is 1 more than the name's index, and 0 for a row without one."""
        self._lower, self._upper = np.zeros(0), np.zeros(0)

    def add(self, labels: Records, sides: Records, count: int) -> None:
        """`count` rows are complete, and the next may have its label."""
        self._label, self._line, self._lower, self._upper = (
            grown(array, count + 1) for array in (self._label, self._line, self._lower, self._upper)
        )
        self._label[labels.row] = labels.numbered(self._names) + 1
        self._findings.refuse_infinite(sides.value, sides.line)
        lower, upper = (
            widen_huge_bounds(np.where(np.isnan(given), none, given)) - sides.value
            for given, none in ((sides.lower, -np.inf), (sides.upper, np.inf))
        )
        self._lower[sides.row], self._upper[sides.row] = lower, upper = (
            widen_huge_bounds(lower),
            widen_huge_bounds(upper),
        )
        self._line[sides.row] = sides.line
        self._findings.refuse_impossible("row", lower, upper, sides.line, sides.line)

    def pieces(self, count: int) -> Iterator[Rows]:
        for span in spans(count):
            index, labels = np.arange(span.start, span.stop), self._label[span]
            names = (
                pc.binary_join_element_wise("R", pa.array(index).cast(pa.string()), "") if not labels.all() else None
            )
            if labels.any():
                used, places = np.unique(labels[labels > 0] - 1, return_inverse=True)
                given = self._findings.strings(self._names, used, self._line[span.start]).take(places)
                names = given if names is None else pc.replace_with_mask(names, labels > 0, given)
            yield Rows(index, self._lower[span], self._upper[span], names)


class ColumnTable:
    """Columns are numbered as they first appear."""

    def __init__(self, findings: Findings) -> None:
        self._findings, self.names = findings, Names()
        self.cost, self.first_line = np.zeros(0), np.zeros(0, np.int64)
        self._lower, self._upper = np.zeros(0), np.zeros(0)
        self._has_lower, self._upper_line = np.zeros(0, np.bool_), np.zeros(0, np.int64)
        self._is_binary = np.zeros(0, np.bool_)

    def number(self, records: Records) -> Indices:
        known, cols = self.names.count, records.numbered(self.names)
        if self.names.count > known:
            for name in ("cost", "first_line", "_lower", "_upper", "_has_lower", "_upper_line", "_is_binary"):
                setattr(self, name, grown(getattr(self, name), self.names.count))
            new = np.flatnonzero(cols >= known)[::-1]
            self.first_line[cols[new]] = records.line[new]  # of repeated indices, NumPy keeps the last
        return cols

    def add_bounds(self, bounds: Records) -> None:
        cols, lower, upper = self.number(bounds), widen_huge_bounds(bounds.lower), widen_huge_bounds(bounds.upper)
        self._findings.refuse_impossible("column", lower, upper, bounds.line, bounds.line)
        given = ~np.isnan(lower)
        self._lower[cols[given]], self._has_lower[cols[given]] = lower[given], True
        given = ~np.isnan(upper)
        self._upper[cols[given]], self._upper_line[cols[given]] = upper[given], bounds.line[given]

    def add_integers(self, listed: Records, *, are_binary: bool) -> None:
        cols = self.number(listed)
        self._is_binary[cols] |= are_binary
        self._findings.doubt(listed.line, DROPPED_INTEGRALITY)

    def pieces(self) -> Iterator[Cols]:
        for span in spans(self.names.count):
            index, upper_line, is_binary = (
                np.arange(span.start, span.stop),
                self._upper_line[span],
                self._is_binary[span],
            )
            lower, upper = self._lower[span], np.where(upper_line > 0, self._upper[span], np.inf)
            message = "a negative upper bound leaves the lower bound at 0; if that is not meant, give one"
            self._findings.doubt(upper_line[(upper < 0) & ~self._has_lower[span]], message)
            lower, upper = (
                np.where(is_binary, np.maximum(lower, 0), lower),
                np.where(is_binary, np.minimum(upper, 1), upper),
            )
            names = self._findings.strings(self.names, index, self.first_line[span.start])
            self._refuse_pasted(names, self.first_line[span])
            yield Cols(index, self.cost[span], lower, upper, names)

    def _refuse_pasted(self, names: pa.Array, lines: Indices) -> None:
        if (
            not pc.all(pc.string_is_ascii(names)).as_py()
            and (at := pc.index(pc.match_substring_regex(names, _PASTED), True).as_py()) >= 0
        ):
            message = f"{names[at].as_py()!a} has a special dash or blank at its edge; use plain ones"
            raise self._findings.refusal(lines[at], message)
