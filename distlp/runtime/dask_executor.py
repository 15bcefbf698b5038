"""An executor with one rank on each worker of a Dask cluster."""

import asyncio
import importlib
import logging
import pickle
import time
import uuid
from collections import Counter
from collections.abc import Callable, Coroutine, Iterable
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import suppress
from typing import Any, TypeVar

from distributed.comm import get_address_host

from distlp.messages.errors import ClusterError
from distlp.messages.progress import Meter
from distlp.runtime.adaptive import hold_workers, release
from distlp.runtime.executor import Executor, RankResources, first
from distlp.runtime.session import Machine, message_for, reply_from
from distlp.runtime.settings import Settings
from distlp.runtime.tree import Action, Request, all_of, has_left, in_time
from distlp.system.memory import MACHINE_FRACTION
from distlp.system.version import __version__

logger = logging.getLogger(__name__)
Answer = TypeVar("Answer")

_WAKE_SECONDS = 0.2
_HEARTBEAT_SECONDS = 1.0
_GREETINGS_AT_ONCE = 64
_END_SECONDS = 5.0


class DaskExecutor(Executor):
    """A request goes by way of the scheduler to the first worker, so the client need not reach the workers."""

    def __init__(
        self, client: Any, meter: Meter, watch: Callable[[], None] = lambda: None, workers: Iterable[str] | None = None
    ) -> None:
        """Use all workers, unless some are named. `watch` is called during every wait, and may raise to end it."""
        self._client, self._scheduler, self._meter, self._watch = client, client.scheduler, meter, watch
        self._settings, self._token = Settings.from_dask(), uuid.uuid4().hex
        self._heartbeat: Future[Any] = Future()
        self._progress: dict[str, float] = {}
        self._told: set[str] = set()
        self._deferred: list[bytes] = []
        self._waiting, self._is_open, self._holds = False, True, list[Any]()
        self.names: list[str] = []
        try:
            self.names = self._wait(self._list_workers(workers))
            self._holds = hold_workers(client, self.names, self._token)
            self._resources = _divided(self._wait(self._open()))
        except BaseException:
            self.close()
            raise
        self._heartbeat = self._start(self._keep_in_touch())

    def call(
        self,
        function: Callable[..., Answer],
        arguments: tuple[Any, ...] | dict[int, tuple[Any, ...]],
        *,
        on_tiles: bool = False,
        combine: Callable[[Answer, Answer], Answer] | None = None,
    ) -> list[Answer]:
        own = {rank: _pickled(each) for rank, each in arguments.items()} if isinstance(arguments, dict) else None
        if own == {}:
            return []
        if own and len(own) < self.size and self._deferred:  # all ranks must make those
            self.call(id, (), combine=first)
        calls, self._deferred = [*self._deferred, _pickled((function, () if own else arguments, on_tiles))], []
        common, ranks = _pickled(calls), range(self.size)
        if own and len(own) == 1:  # a long piece need not pass through the ranks above its own
            ranks = range(min(own), min(own) + 1)
        answers: list[Answer] = self._wait(self._ask(Request(Action.CALL, ranks, common, own, combine)))
        return answers

    def defer(self, function: Callable[..., Any], arguments: tuple[Any, ...], *, on_tiles: bool) -> None:
        self._deferred.append(_pickled((function, arguments, on_tiles)))

    def default_resources(self) -> list[RankResources]:
        return self._resources

    def close(self) -> None:
        """Workers that cannot be told free their shards when their lease runs out."""
        self._heartbeat.cancel()
        was_open, self._is_open = self._is_open, False
        if was_open and self.names and self._client.status == "running":
            wait([self._start(asyncio.wait_for(self._end(), _END_SECONDS))], _END_SECONDS)
        release(self._holds)

    def _start(self, coroutine: Coroutine[Any, Any, Any]) -> Future[Any]:
        return asyncio.run_coroutine_threadsafe(coroutine, self._client.loop.asyncio_loop)

    def _wait(self, coroutine: Coroutine[Any, Any, Any]) -> Any:
        closed = ClusterError("the Dask client is closed or has lost its scheduler; connect again")
        if self._client.status != "running":
            coroutine.close()
            raise closed
        future, self._waiting = self._start(coroutine), True
        try:
            while not wait([future, self._heartbeat], _WAKE_SECONDS, FIRST_COMPLETED).done:
                if self._client.status != "running":
                    raise closed
                self._watch()
                self._show_progress()
            finished = future if future.done() else self._heartbeat
            if finished.cancelled():
                raise closed
            return finished.result()
        finally:
            future.cancel()
            self._waiting, self._progress = False, {}

    def _show_progress(self) -> None:
        # Ranks that are in another phase count as not started, and ranks have about equal work.
        for phase, done in list(self._progress.items())[:1]:
            self._meter(phase, done / self.size, 1.0)

    async def _list_workers(self, named: Iterable[str] | None) -> list[str]:
        seconds = self._settings.worker_timeout
        addresses = named or await in_time("the scheduler", self._scheduler.ncores(), seconds, ClusterError)
        if not addresses:
            raise ClusterError("the cluster has no workers; start some, or wait until they have connected")
        return sorted(addresses, key=lambda address: (get_address_host(address), address))

    async def _open(self) -> list[Machine]:
        turns, wanted = asyncio.Semaphore(_GREETINGS_AT_ONCE), __version__

        # A local function is pickled as code, so it runs on a worker that lacks distlp.
        def prepare(dask_worker: Any) -> str | None:
            try:
                version = str(importlib.import_module("distlp").__version__)  # where every release has it
            except ImportError:
                return None
            if version == wanted:
                importlib.import_module("distlp.runtime.session").add_handlers(dask_worker)
            return version

        async def greet(address: str) -> None:
            async with turns:
                asked = self._client.run(prepare, workers=[address])
                versions = await in_time(f"worker {address}", asked, self._settings.worker_timeout)
            if address not in versions:
                raise has_left(address)
            if versions[address] != wanted:
                found = f"distlp {versions[address]}" if versions[address] else "no distlp"
                raise ClusterError(f"worker {address} has {found}; install distlp {wanted} on every worker")

        await all_of(map(greet, self.names))
        return await self._ask_in_time(Request(Action.OPEN, range(self.size), _pickled((self.names, self._settings))))

    async def _ask_in_time(self, request: Request) -> list[Any]:
        seconds = request.patience(self._settings.worker_timeout)
        return await in_time(f"worker {self.names[0]}", self._ask(request), seconds)

    async def _ask(self, request: Request) -> list[Any]:
        address = self.names[request.ranks[0]]
        reply = reply_from(address, (await self._send(request, [address])).get(address))
        self._progress = reply.progress if request.action is Action.HEARTBEAT else self._progress
        for notice, level in reply.notices.items():
            if notice not in self._told:
                self._told.add(notice)
                logger.log(level, "%s", notice)
        return reply.answers

    async def _send(self, request: Request, addresses: list[str]) -> Any:
        message = message_for(self._token, request)
        try:
            return await self._scheduler.broadcast(msg=message, workers=addresses, on_error="ignore")
        except (OSError, RuntimeError) as error:
            raise ClusterError(f"the connection to the scheduler was lost ({error}); look in its log") from None

    async def _keep_in_touch(self) -> None:
        """Renews the workers' leases and fetches their progress. It ends only by a worker's failure."""
        quiet = round_trip = 0.0
        while True:
            await asyncio.sleep(interval := min(max(_HEARTBEAT_SECONDS, 8 * round_trip), self._settings.lease / 8))
            quiet += interval
            if self._waiting or quiet >= self._settings.lease / 8:
                quiet, began = 0.0, time.monotonic()
                await self._ask_in_time(Request(Action.HEARTBEAT, range(self.size)))
                round_trip = time.monotonic() - began  # a cluster that is slow to answer is asked less often

    async def _end(self) -> None:
        """The scheduler tells each worker, because the tree may be broken."""
        with suppress(ClusterError):
            await self._send(Request(Action.END, range(0)), self.names)


def _pickled(value: Any) -> bytes:
    return pickle.dumps(value, pickle.HIGHEST_PROTOCOL)


def _divided(machines: list[Machine]) -> list[RankResources]:
    """Each host's cores and memory, divided among its workers."""
    affinities: dict[str, Counter[frozenset[int]]] = {}
    for machine in machines:
        affinities.setdefault(machine.host, Counter())[machine.affinity] += 1

    def default(machine: Machine) -> RankResources:
        neighbours = affinities[machine.host]
        rivals = sum(count for affinity, count in neighbours.items() if affinity & machine.affinity)
        memory = int(MACHINE_FRACTION * machine.worker_memory) or machine.memory // neighbours.total()
        return RankResources(machine.host, max(machine.cores // rivals, 1), min(memory, machine.memory))

    return [default(machine) for machine in machines]
