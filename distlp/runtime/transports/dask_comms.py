"""All-reduce between hosts, over the workers' channels."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from distlp.model.pieces import Floats
from distlp.runtime.transports.channels import Channels

_SHORT_VECTOR = 1 << 14
"""Up to this length, a second hop would cost more than sending the whole vector to everyone."""


class DaskCommunicator:
    def __init__(self, channels: Channels, ranks: Sequence[int]) -> None:
        self._channels, self._ranks = channels, ranks

    def all_reduce(self, vector: Floats, *, largest: bool = False) -> None:
        members = len(self._ranks)
        if members == 2 or vector.size <= _SHORT_VECTOR:
            reduce_in_order(self._channels.all_to_all(self._ranks, [vector.copy()] * members), vector, largest=largest)
            return
        slices = even_slices(vector.size, members)
        terms = self._channels.all_to_all(self._ranks, [vector[part].copy() for part in slices])
        reduced = np.empty_like(terms[0])
        reduce_in_order(terms, reduced, largest=largest)
        for part, values in zip(slices, self._channels.all_to_all(self._ranks, [reduced] * members), strict=True):
            vector[part] = values


def reduce_in_order(terms: Sequence[Floats], out: Floats, *, largest: bool) -> None:
    """Rank order gives every member, on every run and over either transport, the same bits."""
    combine = np.maximum if largest else np.add
    combine(terms[0], terms[1], out=out)
    for term in terms[2:]:
        combine(out, term, out=out)


def even_slices(length: int, count: int) -> list[slice]:
    return [slice(*ends) for ends in pairwise(length * number // count for number in range(count + 1))]
