"""Finding out which workers of a cluster can be counted on."""

import asyncio
import logging
import time
from collections.abc import Callable
from concurrent.futures import wait
from typing import Any

from distlp.messages.errors import ClusterError
from distlp.runtime.settings import Settings

logger = logging.getLogger(__name__)

_POLL_SECONDS = 0.2
_ANSWER_SECONDS = 5.0


def wait_for_workers(client: Any, count: int, watch: Callable[[], None]) -> None:
    """`watch` may raise to end the wait."""
    seconds = Settings.from_dask().worker_timeout
    deadline, is_announced = time.monotonic() + seconds, False
    while (present := len(_ask(client, lambda: client.scheduler.ncores(), watch))) < count:
        if time.monotonic() > deadline:
            raise ClusterError(
                f"the cluster has {present} of {count} workers after {seconds:g} s; "
                "start them, or raise distlp.worker-timeout"
            )
        if not is_announced:
            logger.info("waiting up to %g s for %d worker%s", seconds, count, "s" * (count != 1))
            is_announced = True
        time.sleep(_POLL_SECONDS)


def workers_after_loss(client: Any, count: int, watch: Callable[[], None]) -> list[str]:
    """The workers that answer, once there are `count` again or the time for replacements is up.

    The scheduler goes on listing a frozen worker for minutes, so its word is not enough.
    """
    settings, scheduler = Settings.from_dask(), client.scheduler
    deadline = time.monotonic() + settings.replacement_timeout

    async def answers(address: str) -> bool:
        request = scheduler.broadcast(msg={"op": "ping"}, workers=[address], on_error="ignore")
        try:
            return address in await asyncio.wait_for(request, min(_ANSWER_SECONDS, settings.worker_timeout / 2))
        except TimeoutError:
            return False

    async def answering() -> list[str]:
        addresses = list(await scheduler.ncores())
        alive = await asyncio.gather(*map(answers, addresses))
        return [address for address, is_alive in zip(addresses, alive, strict=True) if is_alive]

    while len(workers := _ask(client, answering, watch)) < count and time.monotonic() < deadline:
        time.sleep(_POLL_SECONDS)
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
