"""All-reduce between hosts, over the mesh."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from distlp.model.pieces import Floats
from distlp.runtime.transports.channels import Mesh

_SHORT_VECTOR = 1 << 14
"""Up to this length, a second hop would cost more than sending the whole vector to everyone."""


class CommsGroup:
    def __init__(self, mesh: Mesh, ranks: Sequence[int]) -> None:
        self._mesh, self._ranks = mesh, ranks

    def all_reduce(self, vector: Floats, *, largest: bool = False) -> None:
        members = len(self._ranks)
        if members == 2 or vector.size <= _SHORT_VECTOR:
            reduce_in_order(self._mesh.exchange(self._ranks, [vector.copy()] * members), vector, largest)
            return
        slices = even_slices(vector.size, members)
        terms = self._mesh.exchange(self._ranks, [vector[part].copy() for part in slices])
        reduced = np.empty_like(terms[0])
        reduce_in_order(terms, reduced, largest)
        for part, values in zip(slices, self._mesh.exchange(self._ranks, [reduced] * members), strict=True):
            vector[part] = values


def reduce_in_order(terms: Sequence[Floats], out: Floats, largest: bool) -> None:
    """Rank order gives every member, on every run and over either transport, the same bits."""
    combine = np.maximum if largest else np.add
    combine(terms[0], terms[1], out=out)
    for term in terms[2:]:
        combine(out, term, out=out)


def even_slices(length: int, count: int) -> list[slice]:
    return [slice(*ends) for ends in pairwise(length * number // count for number in range(count + 1))]
