"""Matrix entries that a file gives line by line, with the repeats in each run of one line merged."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from distlp.kernels.jit import kernel
from distlp.model.pieces import PIECE_LENGTH, Floats, Indices, spans
from distlp.storage.text.names import grown


@kernel
def _append(
    major: Indices,
    minor: Indices,
    values: Floats,
    kept_major: Indices,
    kept_minor: Indices,
    kept_values: Floats,
    kept: int,
    latest_of_minor: Indices,
    sums_repeats: bool,
    is_repeat: NDArray[np.bool_],
) -> int:
    """Append all but the repeats. Returns the new `kept`."""
    for k in range(len(major)):
        latest = latest_of_minor[minor[k]]
        is_repeat[k] = latest < kept and kept_major[latest] == major[k] and kept_minor[latest] == minor[k]
        if not is_repeat[k]:
            kept_major[kept], kept_minor[kept], kept_values[kept] = major[k], minor[k], values[k]
            latest_of_minor[minor[k]] = kept
            kept += 1
        elif sums_repeats:
            kept_values[latest] += values[k]
    return kept


class Runs:
    """The *major* index is that of the lines by which the file goes: columns in MPS, and rows in LP format."""

    def __init__(self, *, sums_repeats: bool) -> None:
        """Unless it sums them, the first of the repeats is kept."""
        self._sums_repeats = sums_repeats
        self._waiting: list[NDArray] = [np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0)]
        self._count = 0
        self._latest_of_minor = np.zeros(0, np.int64)

    def add(self, major: Indices, minor: Indices, values: Floats) -> NDArray[np.bool_]:
        """Take in the entries, and return which are repeats."""
        self._waiting = [grown(array, self._count + len(major)) for array in self._waiting]
        self._latest_of_minor = grown(self._latest_of_minor, int(minor.max(initial=0)) + 1)
        kept_major, kept_minor, kept_values = self._waiting
        is_repeat = np.empty(len(major), np.bool_)
        self._count = _append(
            major, minor, values, kept_major, kept_minor, kept_values, self._count,
            self._latest_of_minor, self._sums_repeats, is_repeat,
        )  # fmt: skip
        return is_repeat

    def release(self, *, is_last: bool) -> Iterator[list[NDArray]]:
        """Views of the major indices, the minor ones and the values, once there are enough for a piece."""
        major, count = self._waiting[0][: self._count], self._count
        if not is_last:
            if count < PIECE_LENGTH or major[0] == major[-1]:
                return
            count -= int(np.argmax(major[::-1] != major[-1]))  # the last run stays, since it may yet repeat an entry
        for span in spans(count, PIECE_LENGTH + PIECE_LENGTH // 8):  # the slack avoids a stub of a piece
            yield [array[span] for array in self._waiting]
        rest = [array[count : self._count].copy() for array in self._waiting]
        self._count = 0
        self.add(*rest)
