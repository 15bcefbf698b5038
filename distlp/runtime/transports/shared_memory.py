"""Communication between workers on one host, through a memory-mapped file."""

from __future__ import annotations

import mmap
import os
import tempfile
from collections.abc import Mapping, Sequence
from contextlib import suppress
from itertools import accumulate
from operator import and_

import numpy as np

from distlp.kernels.cpu.barrier import BARRIER_WORDS, advance_and_wait, wait_at_barrier
from distlp.linalg import collectives
from distlp.linalg.communicator import Traffic
from distlp.model.pieces import Floats, spans
from distlp.runtime.transports.channels import Aborted, Channels

SLOT_LENGTH = 1 << 16
_FOLDER = "/dev/shm"


class HostMemory:
    """The file holds a barrier, a slot for each member's terms, a slot for the result, and the members' mailboxes."""

    def __init__(self, channels: Channels, ranks: Sequence[int], memory: mmap.mmap, traffic: Traffic) -> None:
        self._traffic, self.is_first = traffic, channels.rank == ranks[0]
        self._aborted, self._members, self._position = channels.aborted, len(ranks), ranks.index(channels.rank)
        self.positions, members = {rank: position for position, rank in enumerate(ranks)}, len(ranks)
        self._barrier, self._posted, slots, mail = np.split(
            np.frombuffer(memory, np.int64), _word_offsets(members)[:-1]
        )
        vectors = slots.view(np.float64).reshape(-1, SLOT_LENGTH)
        self._terms, self._result = vectors[:-1], vectors[-1]
        self._mail = mail.view(np.float64).reshape(members * members, 2, -1)
        self._wait()

    @classmethod
    def join(cls, channels: Channels, ranks: Sequence[int], traffic: Traffic) -> HostMemory | None:
        """None, on all members alike, unless there are several and each can map the first one's file."""
        if len(ranks) == 1:
            return None
        size = 8 * _word_offsets(len(ranks))[-1]
        created = _create(size) if channels.rank == ranks[0] else None
        try:
            path: str | None = collectives.broadcast(channels, created, ranks)
            memory = _map(path, size) if path else None
            all_mapped = collectives.all_reduce(channels, memory is not None, and_, ranks)
        finally:
            if created:
                os.remove(created)  # the mappings outlive the name, so a killed run leaves nothing
        return cls(channels, ranks, memory, traffic) if memory and all_mapped else None

    def all_reduce(self, vector: Floats, *, largest: bool = False) -> None:
        for span in spans(vector.size, SLOT_LENGTH):
            length = span.stop - span.start
            self._terms[self._position, :length] = vector[span]
            self._wait()
            mine = slice(length * self._position // self._members, length * (self._position + 1) // self._members)
            reduce_in_order(list(self._terms[:, mine]), self._result[mine], largest=largest)
            self._wait()
            vector[span] = self._result[:length]
            # The others read this rank's terms outside its own slice, and each reads its slice of the result.
            self._traffic.bytes_sent += 8 * (length + (self._members - 2) * (mine.stop - mine.start))

    def broadcast(self, vector: Floats) -> None:
        """Give all members the first one's vector."""
        for span in spans(vector.size, SLOT_LENGTH):
            slot = self._terms[0, : span.stop - span.start]
            if self.is_first:
                slot[:] = vector[span]
                self._traffic.bytes_sent += slot.nbytes * (self._members - 1)
            self._wait()
            vector[span] = slot
            self._wait()

    def swap(self, outgoing: Mapping[int, Floats], incoming: Mapping[int, Floats]) -> None:
        """A mailbox has two halves that take turns, so a rank can write before its neighbour has finished reading."""
        members, start, length = self._members, 0, self._mail.shape[-1]
        while ranks := [rank for rank in outgoing if start < max(outgoing[rank].size, incoming[rank].size)]:
            positions = np.array([self.positions[rank] for rank in ranks])
            own, others = self._position * members + positions, positions * members + self._position
            halves, span = (self._posted[own] % 2).tolist(), slice(start, start := start + length)
            for rank, box, half in zip(ranks, own.tolist(), halves, strict=True):
                values = outgoing[rank][span]
                self._mail[box, half, : values.size] = values
                self._traffic.bytes_sent += values.nbytes
            if not advance_and_wait(self._posted, own, others, self._aborted):
                raise Aborted
            for rank, box, half in zip(ranks, others.tolist(), halves, strict=True):
                target = incoming[rank][span]
                target[:] = self._mail[box, half, : target.size]

    def _wait(self) -> None:
        if not wait_at_barrier(self._barrier, self._members, self._aborted):
            raise Aborted


def _word_offsets(members: int) -> list[int]:
    """Where the barrier, the counts of posted messages, the slots and the mailboxes end."""
    pairs, half_mailbox = members * members, max(SLOT_LENGTH // (4 * members), 1)
    return list(accumulate([BARRIER_WORDS, -(-pairs // 8) * 8, (members + 1) * SLOT_LENGTH, 2 * pairs * half_mailbox]))


def reduce_in_order(terms: Sequence[Floats], out: Floats, *, largest: bool) -> None:
    """Rank order gives the same bits on every run."""
    combine = np.maximum if largest else np.add
    combine(terms[0], terms[1], out=out)
    for term in terms[2:]:
        combine(out, term, out=out)


def _create(size: int) -> str | None:
    path = None
    try:
        descriptor, path = tempfile.mkstemp(prefix="distlp-", dir=_FOLDER if os.path.isdir(_FOLDER) else None)
        with open(descriptor, "wb") as file:
            file.write(bytes(size))  # really allocated: touching a hole in a full file system is fatal
    except OSError:
        if path:
            os.remove(path)
        return None
    return path


def _map(path: str, size: int) -> mmap.mmap | None:
    with suppress(OSError, ValueError), open(path, "r+b") as file:
        return mmap.mmap(file.fileno(), size)
    return None
