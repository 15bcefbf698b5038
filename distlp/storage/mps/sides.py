"""The sections that bound rows and columns: ROWS, RHS, RANGES and BOUNDS."""

import numpy as np
from numpy.typing import NDArray

from distlp.model.pieces import Floats, Indices, widen_huge_bounds
from distlp.storage.mps.records import Records
from distlp.storage.mps.scanner import code
from distlp.storage.text.findings import DROPPED_CUT, DROPPED_INTEGRALITY, Findings, quoted, unsupported
from distlp.storage.text.names import Names, grown

_CUT = code(b"CUT")


def _is_kind(kinds: Indices, words: bytes) -> NDArray[np.bool_]:
    return np.logical_or.reduce([kinds == code(word) for word in words.split()])


def _refuse_other_kinds(records: Records, what: str, words: bytes, findings: Findings) -> None:
    for k in np.flatnonzero(~_is_kind(records.kind, words))[:1]:
        word = quoted(int(records.kind[k]).to_bytes(8, "big", signed=True).lstrip(b"\0"))
        choices = ", ".join(words.decode().split())
        raise findings.refusal(records.line[k], f"{word} is not a type of {what}; use one of {choices}")


class RowSection:
    """Every row of the file, the N rows included."""

    def __init__(self, findings: Findings) -> None:
        self.names = Names()
        self.kind = np.zeros(0, np.int64)
        self.line = np.zeros(0, np.int64)
        self.index = np.zeros(0, np.int64)
        """Where each row is in the LP: -1 for an N row or a user cut."""
        self.objective = -1
        self._findings = findings

    def add(self, records: Records, *, are_cuts: bool) -> None:
        _refuse_other_kinds(records, "row", b"N E L G", self._findings)
        known = self.names.count
        rows = records.owners(self.names)
        for k in np.flatnonzero(rows != np.arange(known, known + len(rows)))[:1]:
            message = f"row {self.names[rows[k]]!r} is declared twice; give each row its own name"
            raise self._findings.refusal(records.line[k], message)
        self.kind, self.line = grown(self.kind, self.names.count), grown(self.line, self.names.count)
        self.kind[rows], self.line[rows] = _CUT if are_cuts else records.kind, records.line
        if are_cuts:
            self._findings.doubt(records.line, DROPPED_CUT)

    def finish(self, objective_name: bytes | None, named_on_line: int) -> None:
        self.kind, self.line = self.kind[: self.names.count], self.line[: self.names.count]
        is_free = self.kind == code(b"N")
        self.index = np.where(is_kept := ~is_free & (self.kind != _CUT), np.cumsum(is_kept) - 1, -1)
        free = np.flatnonzero(is_free)
        if objective_name is not None:
            self.objective = self.names.find(objective_name)
            if self.objective not in free:
                message = f"OBJNAME {quoted(objective_name)} is not an N row; correct the name"
                raise self._findings.refusal(named_on_line, message)
        elif len(free):
            self.objective = int(free[0])
        message = "an N row that is not the objective is dropped"
        self._findings.doubt(self.line[free[free != self.objective]], message)


class _Assignments:
    """The values that a section gives to numbered slots, under the names of one or more sets.

    Some files hold alternative sets, and others name a new set on every line. So a set is ignored if it
    gives a value to a slot that an earlier set has filled, and is used otherwise.
    """

    def __init__(self, section: str, findings: Findings) -> None:
        self._section, self._findings = section, findings
        self._set_names = Names()
        self._batches: list[tuple[Indices, Indices, Floats, Indices]] = []

    def sets_of(self, records: Records) -> Indices:
        return np.maximum(records.owners(self._set_names), 0)

    def add(self, sets: Indices, slots: Indices, values: Floats, lines: Indices) -> None:
        self._batches.append((sets, slots, values, lines))

    def resolve(self, slot_count: int) -> tuple[Floats, Indices]:
        """The value of each slot and the line that gave it: both 0 if none did."""
        value, line = np.zeros(slot_count), np.zeros(slot_count, np.int64)
        if not self._batches:
            return value, line
        sets, slots, values, lines = (np.concatenate(parts) for parts in zip(*self._batches, strict=True))
        self._batches.clear()
        if self._set_names.count > 1:
            earliest_set = np.full(slot_count, self._set_names.count)
            np.minimum.at(earliest_set, slots, sets)
            used = ~np.isin(sets, sets[sets > earliest_set[slots]])
            ignored, merged = np.unique(lines[~used]), np.unique(lines[used & (sets > 0)])
            self._findings.doubt(ignored, f"this {self._section} set overlaps an earlier one and is ignored")
            self._findings.doubt(merged, f"this {self._section} set is merged with the first")
            slots, values, lines = slots[used], values[used], lines[used]
        value[slots], line[slots] = values, lines  # of repeated indices, NumPy keeps the last
        replacing = np.unique(line[slots[value[slots] != values]])
        self._findings.doubt(replacing, f"this {self._section} value replaces an earlier one")
        return value, line


class RowValues(_Assignments):
    """The RHS or the RANGES section."""

    def read(self, records: Records) -> None:
        self.add(self.sets_of(records), records.target.copy(), records.value.copy(), records.line.copy())


def row_bounds_and_offset(
    rows: RowSection, rhs: RowValues, ranges: RowValues, findings: Findings
) -> tuple[Floats, Floats, float]:
    """The bounds of the rows that are not N rows, and the objective's constant."""
    side, side_line = rhs.resolve(rows.names.count)
    signed_width, width_line = ranges.resolve(rows.names.count)
    offset = 0.0 - float(side[rows.objective]) if rows.objective >= 0 else 0.0
    if np.isinf(offset):
        message = "the objective's constant is infinite; give a finite value"
        raise findings.refusal(side_line[rows.objective], message)
    kept = rows.index >= 0
    findings.doubt(width_line[(rows.kind == code(b"N")) & (width_line > 0)], "the range of an N row is ignored")

    side = widen_huge_bounds(side)
    is_equality = rows.kind == code(b"E")
    extends_down = (rows.kind == code(b"L")) | (is_equality & (signed_width < 0))
    width = np.where(is_equality | (width_line > 0), np.abs(signed_width), np.inf)
    step = widen_huge_bounds(np.where(extends_down, -width, width))
    other_side = np.where(step == 0, side, widen_huge_bounds(np.where(np.isinf(step), 0.0, side) + step))
    lower = np.where(extends_down, other_side, side)[kept]
    upper = np.where(extends_down, side, other_side)[kept]
    findings.refuse_impossible("row", lower, upper, side_line[kept], side_line[kept])
    return lower, upper, offset


class BoundSection:
    def __init__(self, findings: Findings) -> None:
        self._findings = findings
        self._bounds = _Assignments("BOUNDS", findings)  # each column's lower bound, then its upper bound
        self._integer_line = np.zeros(0, np.int64)

    def read(self, records: Records, cols: Indices) -> None:
        kind, lines = records.kind, records.line
        self._findings.refuse_any(_is_kind(kind, b"SC SI"), lines, unsupported("semi-continuous columns"))
        _refuse_other_kinds(records, "bound", b"LO UP FX FR MI PL BV LI UI", self._findings)
        sets = self._bounds.sets_of(records)
        value, is_binary = widen_huge_bounds(records.value), kind == code(b"BV")
        lower = np.where(_is_kind(kind, b"FR MI"), -np.inf, np.where(is_binary, 0.0, value))
        upper = np.where(_is_kind(kind, b"FR PL"), np.inf, np.where(is_binary, 1.0, value))
        for slots, bounds, kinds in (
            (2 * cols, lower, b"LO LI FX FR MI BV"),
            (2 * cols + 1, upper, b"UP UI FX FR PL BV"),
        ):
            given = _is_kind(kind, kinds)
            self._bounds.add(sets[given], slots[given], bounds[given], lines[given])
        is_integer = _is_kind(kind, b"BV LI UI")
        self._integer_line = grown(self._integer_line, int(cols.max()) + 1)
        self._integer_line[cols[is_integer]] = lines[is_integer]

    def finish(self, is_marked: NDArray[np.bool_], first_line: Indices) -> tuple[Floats, Floats]:
        """The bounds of the columns, given which stand between integer markers and where each starts."""
        doubt, count = self._findings.doubt, len(first_line)
        bounds, lines = self._bounds.resolve(2 * count)
        (lower, upper), (lower_line, upper_line) = bounds.reshape(-1, 2).T.copy(), lines.reshape(-1, 2).T
        upper[upper_line == 0] = np.inf
        integer_line = np.where(is_marked, first_line, grown(self._integer_line, count)[:count])
        doubt(integer_line[integer_line > 0], DROPPED_INTEGRALITY)
        is_binary = is_marked & (lower_line == 0) & (upper_line == 0)
        upper[is_binary] = 1.0
        doubt(first_line[is_binary], "a marked integer column with no bounds is given the bounds [0, 1]")
        is_negative = (upper < 0) & (lower_line == 0)
        lower[is_negative] = -np.inf
        doubt(upper_line[is_negative], "a negative upper bound with no lower bound makes the lower bound -inf")
        self._findings.refuse_impossible("column", lower, upper, lower_line, upper_line)
        return lower, upper
