"""Messages from worker to worker, over Dask's own comms: no new port, and the cluster's TLS applies."""

import asyncio
import pickle
from collections.abc import Callable, Sequence
from contextlib import suppress
from queue import Empty, SimpleQueue
from typing import Any

import numpy as np
from distributed.comm import connect
from distributed.protocol import to_serialize

from distlp.messages.errors import ClusterError, WorkerLost

_POLL_SECONDS = 0.1
_INLINE_BYTES = 1 << 17
"""Shorter arrays ride inside the message. Longer ones are worth Dask's machinery, which avoids a copy."""


class Aborted(WorkerLost):
    def __init__(self, message: str = "the solve was given up while this worker waited for the others") -> None:
        super().__init__(message)


class Channels:
    """A one-way stream to each peer. Ranks run the same program, so messages need no tag and no receipt."""

    def __init__(self, worker: Any, token: str, rank: int, addresses: Sequence[str]) -> None:
        self.rank, self.addresses = rank, addresses
        self.aborted = np.zeros(1, np.int64)
        """Set to end every wait. It is an array so that compiled code can watch it."""
        self.on_abort: list[Callable[[], None]] = []
        """Calls that end the waits which cannot watch `aborted`. They run on the worker's event loop."""
        self._worker, self._token, self._loop = worker, token, asyncio.get_running_loop()
        self._inboxes: list[SimpleQueue[Any]] = [SimpleQueue() for _ in addresses]
        self._outboxes: dict[int, asyncio.Queue[Any]] = {}
        self._senders: list[asyncio.Task[None]] = []

    def all_to_all(self, ranks: Sequence[int], outgoing: Sequence[Any]) -> list[Any]:
        """Send each of `ranks`, this one among them, its message; return the message from each.

        Long arrays are sent from where they lie, perhaps after this returns: do not change them.
        """
        messages = dict(zip(ranks, outgoing, strict=True))
        own = messages.pop(self.rank)
        self._loop.call_soon_threadsafe(self._post, {rank: _packed(message) for rank, message in messages.items()})
        return [own if rank == self.rank else self._receive(rank) for rank in ranks]

    def raise_if_aborted(self) -> None:
        if self.aborted[0]:
            raise Aborted

    def _receive(self, rank: int) -> Any:
        while True:
            self.raise_if_aborted()
            with suppress(Empty):
                message = self._inboxes[rank].get(timeout=_POLL_SECONDS)
                if isinstance(message, ClusterError):
                    raise message
                return pickle.loads(message["pickled"], buffers=message["buffers"])

    # The rest runs on the worker's event loop.

    def abort(self) -> None:
        self.aborted[0] = 1
        for sender in self._senders:
            sender.cancel()
        while self.on_abort:
            self.on_abort.pop()()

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
            await comm.write(
                {"op": "distlp_stream", "key": f"{self._token}-{rank}", "sender": self.rank, "reply": False}
            )
            while True:
                await comm.write(await self._outboxes[rank].get())
        except Exception as error:
            for inbox in self._inboxes:  # whoever we wait for may be waiting for this message
                inbox.put(self._lost(rank, error))
        finally:
            if comm is not None:
                comm.abort()

    async def listen_to(self, sender: int, comm: Any) -> None:
        try:
            while not self.aborted[0]:
                self._inboxes[sender].put(await comm.read())
        except Exception as error:
            self._inboxes[sender].put(self._lost(sender, error))

    def _lost(self, rank: int, error: Exception) -> ClusterError:
        return WorkerLost(
            f"worker {self.addresses[rank]} cannot be reached from worker {self.addresses[self.rank]} ({error}); "
            "look in its log, and check that workers can connect to each other"
        )


def _packed(message: Any) -> dict[str, Any]:
    buffers = []

    def stays_inside(buffer: pickle.PickleBuffer) -> bool:
        if buffer.raw().nbytes > _INLINE_BYTES:
            buffers.append(to_serialize(buffer.raw()))
        return buffer.raw().nbytes <= _INLINE_BYTES

    return {"pickled": pickle.dumps(message, 5, buffer_callback=stays_inside), "buffers": buffers}
