"""Numbering the distinct keys among many, by a hash table."""

import numpy as np
from numpy.typing import NDArray

from distlp.kernels.cpu.grouping import plain
from distlp.kernels.jit import kernel
from distlp.model.pieces import Indices

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_RUN_BITS = 4
"""So many low bits are not hashed, which keeps neighbouring keys in one cache line."""
_PROBE = (1 << _RUN_BITS) + 1


@kernel
def _number(keys: Indices, table: NDArray[np.int32], distinct: Indices, count: int, out: NDArray[np.int32]) -> int:
    mask = table.size - 1
    for at in range(keys.size):
        key = keys[at]
        slot = (np.int64(np.uint64(key >> _RUN_BITS) * _GOLDEN >> np.uint64(32)) + key) & mask
        while table[slot] >= 0 and distinct[table[slot]] != key:
            slot = (slot + _PROBE) & mask
        if table[slot] < 0 and count < distinct.size:
            table[slot], distinct[count] = count, key
            count += 1
        out[at] = table[slot]
    return count


class Numbering:
    """Gives up to `capacity` keys the numbers from 0, in the order in which they first come."""

    def __init__(self, capacity: int, distinct: Indices | None = None) -> None:
        """The keys are kept in `distinct`, if that is given."""
        self._table = np.full(1 << (capacity * 3 // 2).bit_length(), -1, np.int32)
        self._distinct, self._count = np.empty(capacity, np.int64) if distinct is None else distinct, 0

    def __call__(self, keys: Indices) -> NDArray[np.int32]:
        """Each key's number, or -1 if it is new and there is no room."""
        numbers = np.empty(keys.size, np.int32)
        keys = plain(keys, np.int64)
        self._count = _number(keys, self._table, self._distinct, self._count, numbers)
        return numbers

    @property
    def keys(self) -> Indices:
        return self._distinct[: self._count]


def numbered(keys: Indices) -> tuple[Indices, NDArray[np.int32]]:
    """The distinct keys, and each key's place among them."""
    numbers = (numbering := Numbering(keys.size))(keys)
    return numbering.keys.copy(), numbers
