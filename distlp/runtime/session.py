"""A worker's side of one solve.

A solve is no Dask task. A pinned task hangs or reruns when its worker dies, is not started by a worker
that has paused for memory, and cannot be cancelled. So the shard runs on a thread of its own, and the
coordinator reaches it through handlers on the worker's event loop, which stays free to answer and abort.
"""

import asyncio
import gc
import logging
import os
import pickle
import socket
import threading
import time
import traceback
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from enum import StrEnum, auto
from typing import Any

from distlp.kernels.devices import usable_cores
from distlp.messages.errors import ClusterError, DistlpError
from distlp.runtime.settings import Settings
from distlp.runtime.shard import Shard
from distlp.runtime.transports.channels import Channels
from distlp.runtime.transports.world import DaskWorld
from distlp.storage.stores.credentials import redacted
from distlp.system.memory import machine_limit

_sessions: dict[str, "Session"] = {}
_package_logger = logging.getLogger("distlp")


class Action(StrEnum):
    """What the client can ask of a session."""

    CALL = auto()
    HEARTBEAT = auto()
    END = auto()


@dataclass(frozen=True)
class Machine:
    host: str
    affinity: frozenset[int]
    cores: int
    memory: int
    """The default limit, were the worker alone on the host."""
    worker_memory: int
    """Dask's limit for this worker, or 0."""


@dataclass(frozen=True)
class Heartbeat:
    progress: tuple[str, float, float | None] | None
    notices: list[tuple[int, str]]


class Session(logging.Handler):
    """One rank's shard and its thread. It is a log handler too, to pass on what that thread has to say."""

    def __init__(self, worker: Any, token: str, rank: int, addresses: Sequence[str], settings: Settings) -> None:
        super().__init__()
        self.key = f"{token}-{rank}"
        self.channels = Channels(worker, token, rank, addresses)
        self._world = DaskWorld(self.channels, settings)
        self._shard = Shard(self._world, self._meter)
        self._thread = ThreadPoolExecutor(1, f"distlp-{self.key}")
        self._progress: tuple[str, float, float | None] | None = None
        self._notices: list[tuple[int, str]] = []
        self._heard_at = time.monotonic()
        self._watch = asyncio.create_task(self._end_when_abandoned(worker, settings.lease))
        _package_logger.addHandler(self)
        if not _package_logger.isEnabledFor(logging.INFO):
            _package_logger.setLevel(logging.INFO)

    def emit(self, record: logging.LogRecord) -> None:
        if threading.current_thread().name.startswith(f"distlp-{self.key}_") and record.levelno >= logging.INFO:
            self._notices.append((record.levelno, record.getMessage()))

    def _meter(self, phase: str, done: float, total: float | None) -> None:
        self.channels.raise_if_aborted()
        self._progress = phase, done, total

    def heartbeat(self) -> Heartbeat:
        self._heard_at = time.monotonic()
        notices, self._notices = self._notices, []
        return Heartbeat(self._progress, notices)

    async def call(self, request: bytes) -> Any:
        return await asyncio.wrap_future(self._thread.submit(self._answer, request))

    def _answer(self, request: bytes) -> Any:
        """Run the pickled call. An error is an answer too."""
        address = self.channels.addresses[self.channels.rank]
        try:
            self.channels.raise_if_aborted()
            function, arguments, on_tile = pickle.loads(request)
            answer = self._shard.call(function, arguments, on_tile=on_tile)
            self._world.abort_flag.raise_if_set()
            return answer
        except DistlpError as error:
            return error.with_traceback(None)
        except MemoryError as error:
            return ClusterError(f"worker {address} ran out of memory ({error}); use more workers")
        except Exception as error:
            failure = ClusterError(f"worker {address} failed: {type(error).__name__}: {redacted(str(error))}")
            failure.add_note(redacted(traceback.format_exc()))
            return failure
        finally:
            self._progress = None

    async def _end_when_abandoned(self, worker: Any, lease: float) -> None:
        try:
            while time.monotonic() - self._heard_at < lease and not worker.status.name.startswith("clos"):
                await asyncio.sleep(min(lease / 8, 1.0))
        finally:
            self.end()

    def end(self) -> asyncio.Future[None] | None:
        """Abort whatever runs. The future is done once the shard's memory is free."""
        if _sessions.pop(self.key, None) is None:
            return None
        self._watch.cancel()
        _package_logger.removeHandler(self)
        self.channels.abort()
        freed = asyncio.wrap_future(self._thread.submit(self._free))
        self._thread.shutdown(wait=False)
        return freed

    def _free(self) -> None:
        self._shard.close()
        gc.collect()  # an error's traceback holds arrays and mappings in a cycle, and an idle worker never collects


def open_session(
    token: str, rank: int, addresses: Sequence[str], settings: Settings, dask_worker: Any = None
) -> Machine:
    """Runs on the worker's event loop."""
    dask_worker.handlers.update(distlp_request=_handle_request, distlp_stream=_handle_stream)
    session = Session(dask_worker, token, rank, addresses, settings)
    _sessions[session.key] = session
    affinity = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else range(usable_cores())
    return Machine(
        socket.gethostname(),
        frozenset(affinity),
        usable_cores(),
        machine_limit(),
        dask_worker.memory_manager.memory_limit or 0,
    )


async def _handle_request(key: str, action: str, request: bytes = b"") -> bytes | None:
    """The pickled answer, or None if this process has no such session."""
    if (session := _sessions.get(key)) is None:
        return None
    if action == Action.END and (freed := session.end()):
        await freed
    answer = await session.call(request) if action == Action.CALL else None
    return pickle.dumps((answer, session.heartbeat()), pickle.HIGHEST_PROTOCOL)


async def _handle_stream(comm: Any, key: str, sender: int) -> None:
    try:
        if session := _sessions.get(key):
            await session.channels.listen_to(sender, comm)
    finally:
        comm.abort()
