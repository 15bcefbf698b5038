"""The passes over records that routing and partitioning spend their time in. NumPy would need several for each."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from distlp.kernels.jit import kernel
from distlp.model.pieces import Indices


def plain(array: NDArray[Any], dtype: Any) -> NDArray[Any]:
    """As a kernel takes it, so that none is compiled for a second kind of array."""
    return np.require(array, dtype, ["C", "A", "W"])


@kernel
def count_keys(keys: NDArray[np.int32], counts: Indices) -> None:
    for key in keys:
        counts[key] += 1


@kernel
def order_keys(keys: NDArray[np.int32], next_places: Indices, order: Indices) -> None:
    """The second pass of a counting sort."""
    for at in range(keys.size):
        order[next_places[keys[at]]] = at
        next_places[keys[at]] += 1


@kernel
def split_ids(ids: Indices, stretch: int, ranks: NDArray[np.int32], places: NDArray[Any]) -> None:
    """`divmod`, with no division while the quotient stays."""
    rank = first = 0
    for at in range(ids.size):
        if not 0 <= ids[at] - first < stretch:
            rank = ids[at] // stretch
            first = rank * stretch
        ranks[at], places[at] = rank, ids[at] - first
