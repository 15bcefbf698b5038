"""Messages from worker to worker, over Dask's own comms: no new port, and the cluster's TLS applies."""

import asyncio
import pickle
from collections.abc import Callable, Mapping, Sequence
from queue import SimpleQueue
from typing import Any

import numpy as np
from distributed.comm import connect
from distributed.protocol import to_serialize

from distlp.linalg.communicator import Traffic
from distlp.messages.errors import ClusterError, WorkerLost

_INLINE_BYTES = 1 << 17
"""Shorter arrays ride inside the message. Longer ones are worth Dask's machinery, which avoids a copy."""


class Aborted(WorkerLost):
    def __init__(self, message: str = "the solve was given up while this worker waited for the others") -> None:
        super().__init__(message)


class Channels:
    """One-way streams, opened on first use. Ranks run the same program, so messages need no tag and no receipt."""

    def __init__(self, worker: Any, token: str, rank: int, addresses: Sequence[str]) -> None:
        self.rank, self.size, self.addresses = rank, len(addresses), addresses
        self.aborted = np.zeros(1, np.int64)
        """Set to end every wait. It is an array so that compiled code can watch it."""
        self.on_abort: list[Callable[[], None]] = []
        """Calls that end the waits which cannot watch `aborted`. They run on the worker's event loop."""
        self._worker, self._token, self._loop = worker, token, asyncio.get_running_loop()
        self._inboxes: dict[int, SimpleQueue[Any]] = {}
        self._outboxes: dict[int, asyncio.Queue[Any]] = {}
        self._senders: list[asyncio.Task[None]] = []
        self._failure: ClusterError | None = None

    def send_receive(
        self, outgoing: Mapping[int, Any], sources: Sequence[int], traffic: Traffic | None = None
    ) -> list[Any]:
        """As in `Links`. What is sent is counted in `traffic`."""
        if messages := {rank: _packed(message) for rank, message in outgoing.items()}:
            self._loop.call_soon_threadsafe(self._post, messages)
        if traffic is not None:
            traffic.messages += len(messages)
            traffic.bytes_sent += sum(map(_bytes_of, messages.values()))
        return [self._receive(rank) for rank in sources]

    def raise_if_aborted(self) -> None:
        if self.aborted[0]:
            raise Aborted

    def _receive(self, rank: int) -> Any:
        inbox = self._inbox(rank)
        message = self._failure or inbox.get()
        if isinstance(message, ClusterError):
            raise message
        return pickle.loads(message[0], buffers=message[1:])

    def _inbox(self, rank: int) -> SimpleQueue[Any]:
        return self._inboxes.get(rank) or self._inboxes.setdefault(rank, SimpleQueue())

    # The rest runs on the worker's event loop.

    def abort(self) -> None:
        self.aborted[0] = 1
        self._fail(Aborted())
        for sender in self._senders:
            sender.cancel()
        while self.on_abort:
            self.on_abort.pop()()

    def _fail(self, error: ClusterError) -> None:
        self._failure = self._failure or error
        for inbox in list(self._inboxes.values()):
            inbox.put(error)

    def _post(self, messages: dict[int, Any]) -> None:
        for rank, message in messages.items() if not self.aborted[0] else ():
            if rank not in self._outboxes:
                self._outboxes[rank] = asyncio.Queue()
                self._senders.append(asyncio.create_task(self._send_to(rank)))
            self._outboxes[rank].put_nowait(message)

    async def _send_to(self, rank: int) -> None:
        comm = None
        try:
            comm = await connect(self.addresses[rank], **self._worker.connection_args)
            comm.allow_offload = False  # there is nothing left to serialise
            await comm.write({"op": "distlp_stream", "token": self._token, "sender": self.rank, "reply": False})
            while True:
                await comm.write(await self._outboxes[rank].get())
        except Exception as error:
            self._fail(self.unreachable(rank, error))  # whoever we wait for may be waiting for this message
        finally:
            if comm is not None:
                comm.abort()

    async def listen_to(self, sender: int, comm: Any) -> None:
        try:
            while not self.aborted[0]:
                self._inbox(sender).put(await comm.read())
        except Exception as error:
            self._inbox(sender).put(self.unreachable(sender, error))

    def unreachable(self, rank: int, error: Exception) -> ClusterError:
        return WorkerLost(
            f"worker {self.addresses[rank]} cannot be reached from worker {self.addresses[self.rank]} ({error}); "
            "look in its log, and check that workers can connect to each other"
        )


class CountedLinks:
    def __init__(self, channels: Channels, traffic: Traffic) -> None:
        self.rank, self.size, self._channels, self._traffic = channels.rank, channels.size, channels, traffic

    def send_receive(self, outgoing: Mapping[int, Any], sources: Sequence[int]) -> list[Any]:
        return self._channels.send_receive(outgoing, sources, self._traffic)


def _bytes_of(packed: tuple[Any, ...]) -> int:
    return len(packed[0]) + sum(buffer.data.nbytes for buffer in packed[1:])


def _packed(message: Any) -> tuple[Any, ...]:
    """The pickle, and then its long arrays."""
    buffers = []

    def stays_inside(buffer: pickle.PickleBuffer) -> bool:
        if buffer.raw().nbytes > _INLINE_BYTES:
            buffers.append(to_serialize(buffer.raw()))
        return buffer.raw().nbytes <= _INLINE_BYTES

    return pickle.dumps(message, 5, buffer_callback=stays_inside), *buffers
