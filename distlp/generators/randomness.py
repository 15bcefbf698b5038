"""Random numbers addressed by index, so that content does not depend on who computes which block.

Only integer and exactly rounded arithmetic is used: every platform and NumPy release gives the same bits.
"""

import hashlib
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from distlp.model.pieces import Floats, Indices

_WEYL = np.uint64(0x9E3779B97F4A7C15)
_SPLITMIX = ((30, np.uint64(0xBF58476D1CE4E5B9)), (27, np.uint64(0x94D049BB133111EB)))


def _key(seed: int, purpose: str) -> int:
    return int.from_bytes(hashlib.blake2b(f"{seed}/{purpose}".encode(), digest_size=8).digest(), "little")


def uniform(seed: int, purpose: str, index: Indices) -> Floats:
    """Element `index` of a SplitMix64 sequence, in [0, 1). Each purpose has a sequence of its own."""
    bits = index.astype(np.uint64)
    bits *= _WEYL
    bits += np.uint64(_key(seed, purpose))
    for shift, multiplier in _SPLITMIX:
        bits ^= bits >> np.uint64(shift)
        bits *= multiplier
    bits ^= bits >> np.uint64(31)
    bits >>= np.uint64(11)
    return bits.view(np.int64).astype(np.float64) * 2.0**-53


@dataclass(frozen=True)
class Shuffle:
    """A pseudo-random permutation of `range(size)` that needs no table.

    It scrambles numbers of just enough bits, and repeats that on those that land outside the range.
    """

    seed: int
    purpose: str
    size: int

    def forward(self, index: Indices) -> Indices:
        return self._walk(index, backward=False)

    def backward(self, index: Indices) -> Indices:
        return self._walk(index, backward=True)

    def _walk(self, index: Indices, *, backward: bool) -> Indices:
        values = self._scramble(index.astype(np.uint64), backward)
        outside = np.flatnonzero(values >= self.size)
        while outside.size:
            values[outside] = self._scramble(values[outside], backward)
            outside = outside[values[outside] >= self.size]
        return values.view(np.int64)

    def _scramble(self, values: NDArray[np.uint64], backward: bool) -> NDArray[np.uint64]:
        bits = max((self.size - 1).bit_length(), 1)
        mask, half = np.uint64(2**bits - 1), np.uint64((bits + 1) // 2)
        keys = [_key(self.seed, f"{self.purpose}/{turn}") for turn in range(3)]
        for key in reversed(keys) if backward else keys:
            odd, added = key | 1, np.uint64(key >> 32)
            if backward:
                values ^= values >> half  # its own inverse, as it shifts by half the bits or more
                values = ((values - added) * np.uint64(pow(odd, -1, 2**64))) & mask
            else:
                values = (values * np.uint64(odd) + added) & mask
                values ^= values >> half
        return values


@dataclass(frozen=True)
class Draws:
    """A seed's random numbers from several distributions, each addressed by a purpose and an index of any shape."""

    seed: int

    def between(self, purpose: str, index: Any, least: float = 0.0, greatest: float = 1.0) -> Floats:
        return least + (greatest - least) * uniform(self.seed, purpose, np.atleast_1d(index))

    def normal(self, purpose: str, index: Any) -> Floats:
        """Nearly standard normal: a sum of four uniform numbers, which ends at 3.5 deviations."""
        a, b, c, d = (self.between(f"{purpose}/{term}", index) for term in range(4))
        return (a + b + c + d - 2) * math.sqrt(3)

    def lognormal(self, purpose: str, index: Any, mean: float, deviation: float) -> Floats:
        return exp(mean + deviation * self.normal(purpose, index))


def exp(x: Floats) -> Floats:
    """Within 1% up to a magnitude of 9, by exactly rounded arithmetic."""
    power = 1 + x / 4096
    for _ in range(12):
        power = power * power
    return power


def cosine(turns: Any) -> Floats:
    """cos(2 pi turns) within 0.002, by Bhaskara's fraction."""
    angle = np.abs(turns - np.rint(turns))
    near = np.minimum(angle, 0.5 - angle)
    values: Floats = np.where(angle > 0.25, -1.0, 1.0) * (1 - 16 * near * near) / (1 + 4 * near * near)
    return values
