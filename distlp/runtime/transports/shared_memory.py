"""All-reduce between workers on one host, through a memory-mapped file."""

from __future__ import annotations

import mmap
import os
import socket
import tempfile
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from distlp.kernels.cpu.barrier import BARRIER_WORDS, wait_at_barrier
from distlp.model.pieces import Floats, spans
from distlp.runtime.transports.channels import Aborted, Channels
from distlp.runtime.transports.dask_comms import even_slices, reduce_in_order

SLOT_LENGTH = 1 << 16
_FOLDER = "/dev/shm"


class SharedMemoryCommunicator:
    """The file holds a barrier, a slot for each member's terms, and a slot for the result."""

    def __init__(self, channels: Channels, ranks: Sequence[int], memory: mmap.mmap) -> None:
        self._aborted, self._members, self._position = channels.aborted, len(ranks), ranks.index(channels.rank)
        self._barrier = np.frombuffer(memory, np.int64, BARRIER_WORDS)
        slots = np.frombuffer(memory, np.float64, offset=self._barrier.nbytes).reshape(-1, SLOT_LENGTH)
        self._terms, self._result = slots[:-1], slots[-1]
        self._wait()

    @classmethod
    def join(cls, channels: Channels, ranks: Sequence[int]) -> SharedMemoryCommunicator | None:
        """None, on all members alike, unless every one of them can map the first one's file."""
        size = 8 * (BARRIER_WORDS + (len(ranks) + 1) * SLOT_LENGTH)
        created = _create(size) if channels.rank == ranks[0] else None
        try:
            host, path = channels.all_to_all(ranks, [(socket.gethostname(), created)] * len(ranks))[0]
            memory = _map(path, size) if path and host == socket.gethostname() else None
            mapped = channels.all_to_all(ranks, [memory is not None] * len(ranks))
        finally:
            if created:
                os.remove(created)  # the mappings outlive the name, so a killed run leaves nothing
        return cls(channels, ranks, memory) if memory and all(mapped) else None

    def all_reduce(self, vector: Floats, *, largest: bool = False) -> None:
        for span in spans(vector.size, SLOT_LENGTH):
            length = span.stop - span.start
            self._terms[self._position, :length] = vector[span]
            self._wait()
            mine = even_slices(length, self._members)[self._position]
            reduce_in_order(list(self._terms[:, mine]), self._result[mine], largest=largest)
            self._wait()
            vector[span] = self._result[:length]

    def _wait(self) -> None:
        if not wait_at_barrier(self._barrier, self._members, self._aborted):
            raise Aborted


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
