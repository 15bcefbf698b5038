"""Names numbered in order of appearance: one byte array and an open-addressing hash table."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy import uint64
from numpy.typing import NDArray

from distlp.kernels.jit import helper, kernel
from distlp.model.pieces import Indices
from distlp.storage.text.blocks import decode
from distlp.storage.text.decimals import signed

if TYPE_CHECKING:
    import pyarrow as pa

Bytes: TypeAlias = NDArray[np.uint8]

MAX_NAME_BYTES = 1024

# A slot holds index + 1 in its low bits and part of the hash above, which spares most comparisons of text.
_INDEX_MASK = (1 << 40) - 1


@helper
def find_name(
    text: Bytes, start: int, end: int, slots: Indices, offsets: Indices, letters: Bytes
) -> tuple[int, int, int]:
    """The index of text[start:end], or -1; the slot where it is or belongs; and its tag for that slot."""
    mixed = uint64(end - start)
    at = start
    while at < end:
        mixed = (mixed ^ uint64(text[uint64(at)])) * uint64(0x9E3779B97F4A7C15)
        at += 1
    hashed = signed(mixed ^ (mixed >> uint64(32)))
    tag, slot = hashed & ~_INDEX_MASK, hashed & (len(slots) - 1)
    while slots[slot] != 0:
        if slots[slot] & ~_INDEX_MASK == tag:
            index = (slots[slot] & _INDEX_MASK) - 1
            shift = offsets[index] - start
            if offsets[index + 1] == end + shift:
                at = start
                while at < end and text[uint64(at)] == letters[uint64(at + shift)]:
                    at += 1
                if at == end:
                    return index, slot, tag
        slot = (slot + 1) & (len(slots) - 1)
    return -1, slot, tag


@kernel
def _number_names(
    text: Bytes,
    starts: Indices,
    ends: Indices,
    slots: Indices,
    offsets: Indices,
    letters: Bytes,
    count: int,
    index: int,
    indices: Indices,
) -> int:
    """Fill `indices`, adding the names that are new, and return the new count. A blank repeats `index`."""
    for k in range(len(starts)):
        at, end = starts[k], ends[k]
        if at < end:
            index, slot, tag = find_name(text, at, end, slots, offsets, letters)
            if index < 0:
                index = count
                count += 1
                slots[slot] = tag | count
                shift = offsets[index] - at
                offsets[count] = end + shift
                while at < end:
                    letters[at + shift] = text[at]
                    at += 1
        indices[k] = index
    return count


class Names:
    def __init__(self) -> None:
        self.count = 0
        self.slots = np.zeros(1, np.int64)
        self.offsets = np.zeros(1, np.int64)
        self.letters = np.zeros(0, np.uint8)
        self._latest = -1

    def __getitem__(self, index: int) -> str:
        return decode(self.letters[self.offsets[index] : self.offsets[index + 1]].tobytes())

    def number(self, text: Bytes, starts: Indices, ends: Indices) -> Indices:
        """The index of each name, new or known. A blank stands for the name before it, or is -1."""
        self._reserve(len(starts), int((ends - starts).sum()))
        indices = np.empty(len(starts), np.int64)
        self.count = _number_names(
            text, starts, ends, self.slots, self.offsets, self.letters, self.count, self._latest, indices
        )
        self._latest = int(indices[-1]) if len(indices) else self._latest
        return indices

    def find(self, name: bytes) -> int:
        """The index of one name, or -1. This looks at every name: it is not for loops."""
        offsets = self.offsets[: self.count + 1]
        candidates = np.flatnonzero(np.diff(offsets) == len(name))
        for position, byte in enumerate(name):
            candidates = candidates[self.letters[offsets[candidates] + position] == byte]
        return int(candidates[0]) if len(candidates) else -1

    def strings(self, indices: Indices) -> tuple[pa.Array, bool]:
        """The names at ascending `indices`, and whether they had to be taken for Windows-1252."""
        import pyarrow as pa

        offsets = self.offsets[indices[0] : indices[-1] + 2]
        letters, lengths = self.letters[offsets[0] : offsets[-1]], np.diff(offsets)
        if len(lengths) > len(indices):
            wanted = np.zeros(len(lengths), np.bool_)
            wanted[indices - indices[0]] = True
            letters, lengths = letters[np.repeat(wanted, lengths)], lengths[wanted]
        offsets = np.concatenate([[0], np.cumsum(lengths)])

        def strings(offsets: Indices, letters: Bytes | bytes) -> pa.Array:
            buffers = [None, pa.py_buffer(offsets.astype(np.int32)), pa.py_buffer(letters)]
            return pa.Array.from_buffers(pa.string(), len(indices), buffers)

        try:
            names = strings(offsets, letters)
            names.validate(full=True)
        except pa.ArrowInvalid:
            recoded = letters.tobytes().decode("cp1252", "replace").encode()
            character_starts = np.flatnonzero(np.frombuffer(recoded + b" ", np.uint8) & 0xC0 != 0x80)
            return strings(character_starts[offsets], recoded), True
        return names, False

    def _used_letters(self) -> Bytes:
        letters = self.letters[: self.offsets[self.count]]
        letters.flags.writeable = False  # like a file's text, so that one compiled signature serves both
        return letters

    def _reserve(self, names: int, letters: int) -> None:
        self.offsets = grown(self.offsets, self.count + names + 1)
        self.letters = grown(self.letters, self.offsets[self.count] + letters)
        if 2 * (self.count + names) > len(self.slots):
            self.slots = np.zeros(2 << (self.count + names).bit_length(), np.int64)
            starts, ends = self.offsets[: self.count], self.offsets[1 : self.count + 1]
            table = self.slots, self.offsets, self.letters
            _number_names(self._used_letters(), starts, ends, *table, 0, -1, np.empty_like(starts))


def grown(array: NDArray[Any], length: int) -> NDArray[Any]:
    """The array, or a copy padded with zeros, with room for `length` items."""
    if length <= len(array):
        return array
    larger = np.zeros(max(length, 2 * len(array)), array.dtype)
    larger[: len(array)] = array
    return larger
