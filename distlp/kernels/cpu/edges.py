"""The passes over a batch of edges that graph partitioning spends its time in. NumPy would need several for each."""

import numpy as np
from numpy.typing import NDArray

from distlp.kernels.jit import inlined, kernel
from distlp.model.pieces import Indices

ID_BITS = 40
ID_MASK = (1 << ID_BITS) - 1
"""A vertex's *label* has its id in these bits, and the logarithm of its weight above them."""
_TIE_BITS, _LIGHTEST_RATING = 12, 512
_WHOLE_CUT = 256
"""The weight of an edge that, if it is cut, surely makes one more copy of a line."""

Places = NDArray[np.int32]


@inlined
def _hash(key: int, bits: int) -> np.int64:
    mixed = np.uint64(key) * np.uint64(0x9E3779B97F4A7C15)
    mixed = (mixed ^ mixed >> np.uint64(32)) * np.uint64(0xD6E8FEB86659FD93)
    return np.int64(mixed >> np.uint64(64 - bits))


@kernel
def hash_keys(keys: Indices, bits: int, hashes: Indices) -> None:
    for at in range(keys.size):
        hashes[at] = _hash(keys[at], bits)


@kernel
def pick_edges(labels: Indices, first: Places, second: Places, logs: Places, own: Indices, best: Indices) -> None:
    """Raise both ends' `best` to an edge's rating above the other end's id. `own` gets each end's part of that."""
    for at in range(labels.size):
        lightness, vertex = _LIGHTEST_RATING - (labels[at] >> ID_BITS), labels[at] & ID_MASK
        own[at] = (lightness << _TIE_BITS | _hash(vertex, _TIE_BITS - 1)) << ID_BITS | vertex
    for edge in range(first.size):
        one, other = first[edge], second[edge]
        rating = np.int64(logs[edge]) << _TIE_BITS + ID_BITS
        best[one] = max(best[one], rating + (own[one] & ~ID_MASK) + own[other])
        best[other] = max(best[other], rating + (own[other] & ~ID_MASK) + own[one])


@kernel
def order_ends(rows: Places, cols: Places, lengths: Indices, shorter: Places, longer: Places) -> None:
    """Each entry's shorter line, which in a tie is its column, and its longer one."""
    for at in range(rows.size):
        row, col = rows[at], cols[at]
        shorter[at] = row if lengths[row] < lengths[col] else col
        longer[at] = row ^ col ^ shorter[at]


@kernel
def weigh_entries(
    shorter: Places,
    longer: Places,
    lengths: Indices,
    is_dense: NDArray[np.bool_],
    parts: int,
    weights: NDArray[np.int16],
) -> int:
    """Move the entries outside dense lines to the front, and return how many they are."""
    kept = 0
    for at in range(shorter.size):
        hub = longer[at]
        shorter[kept], longer[kept] = shorter[at], hub
        # A line of n entries has at most n - 1 further copies, and at most one on each other rank.
        weights[kept] = max(_WHOLE_CUT * (min(lengths[hub], parts) - 1) / lengths[hub], 1)
        kept += not is_dense[hub]
    return kept
