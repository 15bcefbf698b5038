"""Keeping and getting workers on a cluster that scales itself.

Such a cluster goes by the scheduler's tasks, and a solve has none. So it submits some that only stand for it.
They are local functions, which are pickled as code and run at once, and Dask drops them if the client dies.
"""

import threading
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

_POLL_SECONDS = 0.25
_MOST_TASKS_PER_WORKER = 2000


def hold_workers(client: Any, addresses: Sequence[str], token: str) -> list[Any]:
    """Dask retires no worker that runs a task which has seceded. Each runs until `end_hold` or its release."""
    seconds = _POLL_SECONDS

    def hold() -> None:
        from distributed import get_worker, secede

        worker = get_worker()
        key, holds = worker.get_current_task(), vars(worker).setdefault("distlp_holds", {})
        ended = holds[token] = threading.Event()
        secede()
        while worker.state.tasks[key].state != "cancelled" and not worker.status.name.startswith("clos"):
            if ended.wait(seconds):
                break
        holds.pop(token, None)

    keys = {f"distlp_hold-{token}{number:06d}": address for number, address in enumerate(addresses)}
    return [client.submit(hold, key=key, workers=[address], priority=1e9) for key, address in keys.items()]


def end_hold(worker: Any, token: str) -> None:
    """At once, since a worker that is closed while it runs a task prints a traceback."""
    if ended := getattr(worker, "distlp_holds", {}).get(token):
        ended.set()


class Demand:
    """Tasks that no worker can run, as many as make the scheduler want `count` workers."""

    def __init__(self, client: Any, count: int) -> None:
        self._client, self._count, self._futures = client, count, list[Any]()

    def raise_from(self, wanted: int) -> None:
        """Call it with the scheduler's target from time to time, which depends on settings that only it knows."""
        present = len(self._futures)
        if wanted < self._count and present < _MOST_TASKS_PER_WORKER * self._count:
            more = max(min(present * (self._count - wanted) // max(wanted, 1), present), 1) if present else self._count
            unmet = {"distlp-never": 1}
            self._futures += self._client.map(abs, range(more), key="distlp_demand", resources=unmet, pure=False)

    def close(self) -> None:
        release(self._futures)


def release(futures: list[Any]) -> None:
    while futures:
        with suppress(RuntimeError):  # the client may be closed
            futures.pop().release()
