"""An executor with one rank on each worker of a Dask cluster."""

import asyncio
import importlib
import logging
import pickle
import uuid
from collections.abc import Awaitable, Callable, Coroutine, Iterable
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import suppress
from typing import Any, TypeVar

from distributed.comm import get_address_host

from distlp.messages.errors import ClusterError, DistlpError, WorkerLost
from distlp.messages.progress import Meter
from distlp.runtime.executor import Executor, RankResources
from distlp.runtime.session import Action, Heartbeat, Machine, open_session
from distlp.runtime.settings import Settings
from distlp.system.memory import MACHINE_FRACTION
from distlp.system.version import __version__

logger = logging.getLogger(__name__)
Answer = TypeVar("Answer")

_WAKE_SECONDS = 0.2
_HEARTBEATS_PER_SECOND = 16
_END_SECONDS = 5.0


class DaskExecutor(Executor):
    """Requests go by way of the scheduler, so the client need not be able to reach the workers."""

    def __init__(
        self, client: Any, meter: Meter, watch: Callable[[], None] = lambda: None, workers: Iterable[str] | None = None
    ) -> None:
        """Use all workers, unless some are named. `watch` is called during every wait, and may raise to end it."""
        self._client, self._scheduler, self._meter, self._watch = client, client.scheduler, meter, watch
        self._settings, self._token = Settings.from_dask(), uuid.uuid4().hex
        self._heartbeat: Future[Any] = Future()
        self._progress: dict[int, tuple[str, float, float | None]] = {}
        self._told: set[str] = set()
        self._waiting, self._is_open = False, True
        self.names: list[str] = []
        try:
            self.names = self._wait(self._list_workers(workers))
            self._machines: list[Machine] = self._wait(_all(self._open(rank) for rank in range(self.size)))
        except BaseException:
            self.close()
            raise
        self._heartbeat = self._start(self._keep_in_touch())

    def run_each(
        self, function: Callable[..., Answer], arguments: dict[int, tuple[Any, ...]], *, on_tiles: bool = False
    ) -> list[Answer]:
        requests = {
            rank: pickle.dumps((function, args, on_tiles), pickle.HIGHEST_PROTOCOL) for rank, args in arguments.items()
        }
        answers: list[Answer] = self._wait(_all(self._ask(rank, Action.CALL, data) for rank, data in requests.items()))
        return answers

    def default_resources(self) -> list[RankResources]:
        def default(machine: Machine) -> RankResources:
            neighbours = [other for other in self._machines if other.host == machine.host]
            rivals = sum(bool(other.affinity & machine.affinity) for other in neighbours)
            memory = int(MACHINE_FRACTION * machine.worker_memory) or machine.memory // len(neighbours)
            return RankResources(machine.host, max(machine.cores // rivals, 1), min(memory, machine.memory))

        return [default(machine) for machine in self._machines]

    def close(self) -> None:
        """Workers that cannot be told free their shards when their lease runs out."""
        self._heartbeat.cancel()
        was_open, self._is_open = self._is_open, False
        if was_open and self._client.status == "running":
            ends = [self._start(asyncio.wait_for(self._end(rank), _END_SECONDS)) for rank in range(self.size)]
            wait(ends, _END_SECONDS)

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
        if reports := list(self._progress.values()):
            phase = reports[0][0]
            # Ranks that have not reported yet count as not started; ranks have about equal work.
            fraction = sum(done / total for name, done, total in reports if name == phase and total)
            self._meter(phase, fraction / self.size, 1.0)

    async def _list_workers(self, named: Iterable[str] | None) -> list[str]:
        addresses = named or await self._in_time("the scheduler", self._scheduler.ncores(), ClusterError)
        if not addresses:
            raise ClusterError("the cluster has no workers; start some, or wait until they have connected")
        return sorted(addresses, key=lambda address: (get_address_host(address), address))

    async def _open(self, rank: int) -> Machine:
        address = self.names[rank]

        # A local function is pickled as code, so it runs on a worker that lacks distlp.
        def installed_version() -> str | None:
            try:
                return str(importlib.import_module("distlp").__version__)  # where every release has it
            except ImportError:
                return None

        async def run(function: Callable[..., Any], *args: Any) -> Any:
            answers = await self._in_time(f"worker {address}", self._client.run(function, *args, workers=[address]))
            if address not in answers:
                raise WorkerLost(f"worker {address} has left the cluster; look in its log")
            return answers[address]

        if (version := await run(installed_version)) != __version__:
            found = f"distlp {version}" if version else "no distlp"
            raise ClusterError(f"worker {address} has {found}; install distlp {__version__} on every worker")
        machine: Machine = await run(open_session, self._token, rank, self.names, self._settings)
        return machine

    async def _in_time(self, who: str, request: Awaitable[Answer], failure: type[ClusterError] = WorkerLost) -> Answer:
        seconds = self._settings.worker_timeout
        try:
            return await asyncio.wait_for(request, seconds)
        except DistlpError:
            raise
        except TimeoutError:
            raise failure(
                f"{who} has not answered for {seconds:g} s; look in its log, or raise distlp.worker-timeout"
            ) from None
        except OSError as error:
            raise failure(f"{who} cannot be reached ({error}); look in its log") from None

    async def _ask(self, rank: int, action: Action, request: bytes = b"") -> Any:
        address = self.names[rank]
        message = {"op": "distlp_request", "key": f"{self._token}-{rank}", "action": action.value, "request": request}
        try:
            replies = await self._scheduler.broadcast(msg=message, workers=[address], on_error="ignore")
        except (OSError, RuntimeError) as error:
            raise ClusterError(f"the connection to the scheduler was lost ({error}); look in its log") from None
        if replies.get(address) is None:
            raise WorkerLost(
                f"worker {address} died, restarted or gave up on this client; look in its log, and if it "
                "ran out of memory, use more workers"
            )
        answer, heartbeat = pickle.loads(replies[address])
        self._take(rank, heartbeat)
        if isinstance(answer, DistlpError):
            raise answer
        return answer

    def _take(self, rank: int, heartbeat: Heartbeat) -> None:
        if heartbeat.progress:
            self._progress[rank] = heartbeat.progress
        for level, notice in heartbeat.notices:
            if notice not in self._told:
                self._told.add(notice)
                logger.log(level, "%s", notice)

    async def _keep_in_touch(self) -> None:
        """Renews the workers' leases and fetches their progress. It ends only by a worker's failure."""
        interval = min(max(self.size / _HEARTBEATS_PER_SECOND, 1.0), self._settings.lease / 8)
        quiet = 0.0
        while True:
            await asyncio.sleep(interval)
            quiet += interval
            if self._waiting or quiet >= self._settings.lease / 8:
                quiet = 0.0
                names = enumerate(self.names)
                await _all(self._in_time(f"worker {name}", self._ask(rank, Action.HEARTBEAT)) for rank, name in names)

    async def _end(self, rank: int) -> None:
        with suppress(ClusterError):
            await self._ask(rank, Action.END)


async def _all(coroutines: Any) -> list[Any]:
    """All results in order, or the first error at once."""
    tasks = [asyncio.ensure_future(coroutine) for coroutine in coroutines]
    try:
        return await asyncio.gather(*tasks)
    finally:
        for task in tasks:
            task.cancel()
