"""Communication between hosts, over the workers' channels, in a logarithmic number of rounds."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from distlp.linalg import collectives
from distlp.linalg.communicator import Links
from distlp.model.pieces import Floats

SHORT_VECTOR = 1 << 14
"""Up to this length, half as many rounds are worth sending the whole vector in each."""


class DaskCommunicator:
    def __init__(self, links: Links, ranks: Sequence[int]) -> None:
        self._links, self._ranks, self._position = links, ranks, ranks.index(links.rank)

    def all_reduce(self, vector: Floats, *, largest: bool = False) -> None:
        combine = np.maximum if largest else np.add
        if len(self._ranks) == 2 or vector.size <= SHORT_VECTOR:
            vector[:] = collectives.all_reduce(self._links, vector.copy(), combine, self._ranks)
        else:
            self._scatter_and_gather(vector, combine)

    def swap(self, outgoing: Mapping[int, Floats], incoming: Mapping[int, Floats]) -> None:
        received = self._links.send_receive({rank: each.copy() for rank, each in outgoing.items()}, list(incoming))
        for target, values in zip(incoming.values(), received, strict=True):
            target[:] = values

    def _scatter_and_gather(self, vector: Floats, combine: Any) -> None:
        """Reduce-scatter, then all-gather, by halving for any number of members (Träff, arXiv 2410.14234).

        Each member has the vector in blocks, its own first. It sends no more than a ring would.
        """
        members, position = len(self._ranks), self._position
        edges = vector.size * (position + np.arange(members + 1)) // members
        blocks, starts, halvings, count = np.roll(vector, -edges[0]), (edges - edges[0]).tolist(), [], members
        while count > 1:
            halvings.append((count, count := (count + 1) // 2))
        for before, after in halvings:
            received = self._shift(blocks[starts[after] : starts[before]], after)
            combine(blocks[: received.size], received, out=blocks[: received.size])
        for before, after in reversed(halvings):
            blocks[starts[after] : starts[before]] = self._shift(blocks[: starts[before - after]], -after)
        vector[:] = np.roll(blocks, edges[0])

    def _shift(self, values: Floats, distance: int) -> Floats:
        ahead, behind = (self._ranks[(self._position + each) % len(self._ranks)] for each in (distance, -distance))
        return self._links.send_receive({ahead: values.copy()}, [behind])[0]
