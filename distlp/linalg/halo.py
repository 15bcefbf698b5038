"""Completing products on lines that only a few ranks share."""

from collections.abc import Mapping

import numpy as np

from distlp.kernels.interface import Array, Backend
from distlp.linalg.communicator import Communicator
from distlp.model.pieces import Indices


class Halo:
    """Each rank sends its term of a line straight to the line's other ranks, so it takes a single hop."""

    def __init__(self, backend: Backend, communicator: Communicator, rank: int, shared_with: Mapping[int, Indices]):
        """`shared_with` gives the places of the lines that each neighbour has too, in an order that both know."""
        self._xp, self._communicator, self._rank, self._shared_with = backend.xp, communicator, rank, shared_with
        neighbours = sorted(shared_with)
        sent = np.concatenate([shared_with[each] for each in neighbours])
        self.length = length = int(sent.max()) + 1
        self._sent, self._outgoing, self._term = (
            backend.to_device(sent),
            self._xp.empty(sent.size),
            self._xp.empty(length),
        )
        self._terms = self._xp.zeros(length + sent.size)  # this rank's, and then the neighbours'
        ends = np.cumsum([shared_with[each].size for each in neighbours]).tolist()
        spans = {each: slice(end - shared_with[each].size, end) for each, end in zip(neighbours, ends, strict=True)}
        self._to = {each: self._outgoing[span] for each, span in spans.items()}
        self._from = {each: self._terms[length:][span] for each, span in spans.items()}

        # Every rank adds a line's terms in rank order, or its copies would drift apart.
        copies, filled = np.bincount(sent) + 1, np.zeros(length, np.int64)
        turn = np.empty(length, np.int64)  # the lines with the most copies come first, so each round takes a prefix
        turn[np.argsort(-copies, kind="stable")] = np.arange(length)
        round_ends = np.cumsum(length - np.cumsum(np.bincount(copies))[:-1])
        round_starts, places = np.append(0, round_ends[:-1]), np.empty(round_ends[-1], np.int64)
        for each in sorted([rank, *neighbours]):
            lines = np.arange(length) if each == rank else shared_with[each]
            first = 0 if each == rank else length + spans[each].start
            places[round_starts[filled[lines]] + turn[lines]] = first + np.arange(lines.size)
            filled[lines] += 1
        self._turn, self._sums = backend.to_device(turn), self._xp.empty(length)
        self._places = [backend.to_device(each) for each in np.split(places, round_ends[:-1])]

    def of(self, kept: Indices, backend: Backend) -> "Halo | None":
        """The halo of some of these lines, in order. The neighbours must keep the same ones."""
        numbers = np.full(self.length, -1)
        numbers[kept] = np.arange(kept.size)
        renumbered = {rank: numbers[lines] for rank, lines in self._shared_with.items()}
        shared_with = {rank: lines[lines >= 0] for rank, lines in renumbered.items() if lines.max(initial=-1) >= 0}
        return Halo(backend, self._communicator, self._rank, shared_with) if shared_with else None

    def complete(self, vector: Array, *, largest: bool = False) -> None:
        """Replace this rank's terms by their sums over the ranks, or by their maxima."""
        xp = self._xp
        self._terms[: self.length] = vector
        xp.take(vector, self._sent, out=self._outgoing)
        self._communicator.swap(self._to, self._from)
        xp.take(self._terms, self._places[0], out=self._sums)
        for places in self._places[1:]:
            sums, term = self._sums[: places.size], self._term[: places.size]
            xp.take(self._terms, places, out=term)
            (xp.maximum if largest else xp.add)(sums, term, out=sums)
        xp.take(self._sums, self._turn, out=vector)
