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
from itertools import chain
from types import MethodType
from typing import Any

from distributed.comm import connect
from distributed.core import send_recv

from distlp.kernels.devices import usable_cores
from distlp.messages.errors import ClusterError, DistlpError
from distlp.runtime.adaptive import end_hold
from distlp.runtime.settings import Settings
from distlp.runtime.shard import Shard
from distlp.runtime.transports.channels import Channels
from distlp.runtime.transports.world import DaskWorld
from distlp.runtime.tree import Action, Reply, Request, all_of, has_left, in_time
from distlp.storage.stores.credentials import redacted
from distlp.system.allocator import reuse_freed_blocks
from distlp.system.memory import machine_limit, release_freed_memory

_sessions: dict[tuple[str, str], "Session"] = {}
"""By token and worker's address, since one process may hold several workers."""
_package_logger = logging.getLogger("distlp")


@dataclass(frozen=True)
class Machine:
    host: str
    affinity: frozenset[int]
    cores: int
    memory: int
    """The default limit, were the worker alone on the host."""
    worker_memory: int
    """Dask's limit for this worker, or 0."""


class Session(logging.Handler):
    """One rank's shard and its thread. It is a log handler too, to pass on what that thread has to say."""

    def __init__(self, worker: Any, token: str, rank: int, addresses: Sequence[str], settings: Settings) -> None:
        super().__init__()
        self._worker, self._token, self._settings, self._name = worker, token, settings, f"distlp-{token}-{rank}"
        self.channels = Channels(worker, token, rank, addresses)
        self._world = DaskWorld(self.channels, settings)
        self._shard = Shard(self._world, self._meter)
        self._thread = ThreadPoolExecutor(1, self._name)
        self._progress: dict[str, float] = {}
        self._notices: dict[str, int] = {}
        self._idle_comms: dict[int, list[Any]] = {}
        self._heard_at, self._has_ended = time.monotonic(), False
        self._watch = asyncio.create_task(self._end_when_abandoned(worker, settings.lease))
        reuse_freed_blocks(reuses=True)
        _package_logger.addHandler(self)
        if not _package_logger.isEnabledFor(logging.INFO):
            _package_logger.setLevel(logging.INFO)

    def emit(self, record: logging.LogRecord) -> None:
        if threading.current_thread().name.startswith(f"{self._name}_") and record.levelno >= logging.INFO:
            self._notices[record.getMessage()] = record.levelno

    def _meter(self, phase: str, done: float, total: float | None) -> None:
        self.channels.raise_if_aborted()
        self._progress = {phase: done / total if total else 0.0}

    async def serve(self, request: Request) -> Reply:
        """Pass the request on, do this rank's part, and merge the replies. The first error is raised at once."""
        self._heard_at = time.monotonic()
        passed_on = [asyncio.ensure_future(self._pass_on(each)) for each in request.for_subtrees()]
        return Reply.merged(await all_of([self._reply_to(request), *passed_on]), request.combine)

    async def _reply_to(self, request: Request) -> Reply:
        rank, answers = self.channels.rank, list[Any]()
        if request.action is Action.OPEN:
            answers = [_machine_of(self._worker)]
        elif request.action is Action.CALL and (request.own is None or rank in request.own):
            own = request.own[rank] if request.own else None
            answers = [await asyncio.wrap_future(self._thread.submit(self._answer, request.common, own))]
            if isinstance(answers[0], DistlpError):
                raise answers[0]
        notices, self._notices = self._notices, {}
        return Reply(answers, self._progress, notices)

    async def _pass_on(self, request: Request) -> Reply:
        if request.action is Action.CALL:
            return await self._ask_child(request)
        child, seconds = self.channels.addresses[request.ranks[0]], request.patience(self._settings.worker_timeout)
        return await in_time(f"worker {child}", self._ask_child(request), seconds)

    async def _ask_child(self, request: Request) -> Reply:
        """Connections stay open, so that a child's death shows at once. Dask's pool would keep trying to reconnect."""
        child, idle = self.channels.addresses[request.ranks[0]], self._idle_comms.setdefault(request.ranks[0], [])
        try:
            comm = idle.pop() if idle else await connect(child, **self._worker.connection_args)
        except OSError as error:
            raise self.channels.unreachable(request.ranks[0], error) from None
        try:
            reply = await send_recv(comm, **message_for(self._token, request))
        except OSError:
            raise has_left(child) from None
        comm.abort() if self._has_ended else idle.append(comm)
        return reply_from(child, reply)

    def _answer(self, common: bytes, own: bytes | None) -> Any:
        """Run the pickled calls, and answer the last. An error is an answer too."""
        address = self.channels.addresses[self.channels.rank]
        try:
            self.channels.raise_if_aborted()
            *deferred, (function, arguments, on_tile) = map(pickle.loads, pickle.loads(common))
            for each in deferred:
                self._call(*each)
            return self._call(function, pickle.loads(own) if own else arguments, on_tile)
        except DistlpError as error:
            error.__context__ = None  # its frames, like the traceback's, would keep the shard's memory alive
            return error.with_traceback(None)
        except MemoryError as error:
            return ClusterError(f"worker {address} ran out of memory ({error}); use more workers")
        except Exception as error:
            failure = ClusterError(f"worker {address} failed: {type(error).__name__}: {redacted(str(error))}")
            failure.add_note(redacted(traceback.format_exc()))
            return failure
        finally:
            self._progress = {}

    def _call(self, function: Any, arguments: tuple[Any, ...], on_tile: bool) -> Any:
        try:
            return self._shard.call(function, arguments, on_tile=on_tile)
        finally:  # what follows from an aborted all-reduce's garbage may be an answer or any error
            self._world.abort_flag.raise_if_set()

    async def _end_when_abandoned(self, worker: Any, lease: float) -> None:
        try:
            while time.monotonic() - self._heard_at < lease and not worker.status.name.startswith("clos"):
                await asyncio.sleep(min(lease / 8, 1.0))
        finally:
            self.end()

    def end(self) -> asyncio.Future[None] | None:
        """Abort whatever runs. The future is done once the shard's memory is free."""
        if _sessions.pop((self._token, self._worker.address), None) is None:
            return None
        self._watch.cancel()
        self._has_ended = True
        for comm in chain(*self._idle_comms.values()):
            comm.abort()
        reuse_freed_blocks(reuses=bool(_sessions))
        _package_logger.removeHandler(self)
        self.channels.abort()
        freed = asyncio.wrap_future(self._thread.submit(self._free))
        self._thread.shutdown(wait=False)
        return freed

    def _free(self) -> None:
        self._shard.close()
        gc.collect()  # an error's traceback holds arrays and mappings in a cycle, and an idle worker never collects
        release_freed_memory()


def _machine_of(worker: Any) -> Machine:
    affinity = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else range(usable_cores())
    limit = worker.memory_manager.memory_limit or 0
    return Machine(socket.gethostname(), frozenset(affinity), usable_cores(), machine_limit(), limit)


def message_for(token: str, request: Request) -> dict[str, Any]:
    return {"op": "distlp_request", "token": token, "request": pickle.dumps(request, pickle.HIGHEST_PROTOCOL)}


def reply_from(address: str, pickled: bytes | None) -> Reply:
    reply = has_left(address) if pickled is None else pickle.loads(pickled)
    if isinstance(reply, DistlpError):
        raise reply
    return reply


def add_handlers(worker: Any) -> None:
    worker.handlers.update(distlp_request=MethodType(_on_request, worker), distlp_stream=MethodType(_on_stream, worker))


async def _on_request(worker: Any, token: str, request: bytes) -> bytes | None:
    """The pickled reply or error, or None if this worker has no such session."""
    asked: Request = pickle.loads(request)
    if asked.action is Action.OPEN:
        _sessions[token, worker.address] = Session(worker, token, asked.ranks[0], *pickle.loads(asked.common))
    if (session := _sessions.get((token, worker.address))) is None:
        return None
    if asked.action is Action.END:
        end_hold(worker, token)
        await (session.end() or asyncio.sleep(0))
        return None
    try:
        return pickle.dumps(await session.serve(asked), pickle.HIGHEST_PROTOCOL)
    except DistlpError as error:
        return pickle.dumps(error)


async def _on_stream(worker: Any, comm: Any, token: str, sender: int) -> None:
    try:
        if session := _sessions.get((token, worker.address)):
            await session.channels.listen_to(sender, comm)
    finally:
        comm.abort()
