"""Finding out which workers of a cluster can be counted on."""

import asyncio
import logging
import time
from collections.abc import Callable
from concurrent.futures import wait
from contextlib import closing
from typing import Any

from distlp.messages.errors import ClusterError
from distlp.runtime.adaptive import Demand
from distlp.runtime.settings import Settings

logger = logging.getLogger(__name__)

_POLL_SECONDS = 0.2
_ANSWER_SECONDS, _PINGS_AT_ONCE = 5.0, 128


def wait_for_workers(client: Any, count: int, watch: Callable[[], None]) -> None:
    """An adaptive cluster is asked for them. `watch` may raise to end the wait."""
    seconds = Settings.from_dask().worker_timeout
    deadline, is_announced = time.monotonic() + seconds, False
    with closing(Demand(client, count)) as demand:
        while (present := len(_ask(client, lambda: client.scheduler.ncores(), watch))) < count:
            if time.monotonic() > deadline:
                raise ClusterError(
                    f"the cluster has {present} of {count} workers after {seconds:g} s; "
                    "start them, or raise distlp.worker-timeout"
                )
            if not is_announced:
                logger.info("waiting up to %g s for %d worker%s", seconds, count, "s" * (count != 1))
                is_announced = True
            _press(client, demand, watch)


def _press(client: Any, demand: Demand, watch: Callable[[], None]) -> None:
    demand.raise_from(_ask(client, lambda: client.scheduler.adaptive_target(), watch))
    time.sleep(_POLL_SECONDS)


def workers_after_loss(client: Any, count: int, watch: Callable[[], None]) -> list[str]:
    """The workers that answer, once there are `count` again or the time for replacements is up.

    The scheduler goes on listing a frozen worker for minutes, so its word is not enough.
    """
    settings, scheduler = Settings.from_dask(), client.scheduler
    deadline = time.monotonic() + settings.replacement_timeout

    async def answers(address: str, turns: asyncio.Semaphore) -> bool:
        async with turns:
            request = scheduler.broadcast(msg={"op": "ping"}, workers=[address], on_error="ignore")
            try:
                return address in await asyncio.wait_for(request, min(_ANSWER_SECONDS, settings.worker_timeout / 2))
            except TimeoutError:
                return False

    async def answering() -> list[str]:
        addresses, turns = list(await scheduler.ncores()), asyncio.Semaphore(_PINGS_AT_ONCE)
        alive = await asyncio.gather(*(answers(address, turns) for address in addresses))
        return [address for address, is_alive in zip(addresses, alive, strict=True) if is_alive]

    with closing(Demand(client, count)) as demand:
        while len(workers := _ask(client, answering, watch)) < count and time.monotonic() < deadline:
            _press(client, demand, watch)
    return list(workers)


def _ask(client: Any, question: Callable[[], Any], watch: Callable[[], None]) -> Any:
    watch()
    if client.status != "running":
        raise ClusterError("the Dask client is closed or has lost its scheduler; connect again")
    future = asyncio.run_coroutine_threadsafe(question(), client.loop.asyncio_loop)
    deadline = time.monotonic() + (seconds := Settings.from_dask().worker_timeout)
    try:
        while not wait([future], _POLL_SECONDS).done:
            watch()
            if time.monotonic() > deadline:
                raise ClusterError(f"the scheduler has not answered for {seconds:g} s; look in its log")
        return future.result()
    except (OSError, RuntimeError) as error:
        raise ClusterError(f"the scheduler cannot be reached ({error}); check that it runs") from None
    finally:
        future.cancel()
