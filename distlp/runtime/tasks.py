"""Independent tasks, on this process's threads or on a Dask cluster."""

import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import suppress
from functools import cache
from typing import Any, TypeVar

from distlp.messages.errors import ClusterError, DistlpError
from distlp.runtime.settings import Settings
from distlp.storage.stores.credentials import redacted

Answer = TypeVar("Answer")
_POLL_SECONDS = 0.1


def run_tasks(tasks: Sequence[Callable[[], Answer]], client: Any, threads: int) -> Iterator[Answer]:
    """The answers as they come, from at most `threads` at a time in any process.

    A task may run twice if its worker dies.
    """
    if client is not None:
        yield from _on_cluster(tasks, client, threads)
        return
    pool = ThreadPoolExecutor(threads)
    try:
        for future in as_completed([pool.submit(task) for task in tasks]):
            yield future.result()
    finally:
        pool.shutdown(cancel_futures=True)


@cache
def _turns(threads: int) -> threading.Semaphore:
    return threading.Semaphore(threads)


def _in_turn(task: Callable[[], Answer], threads: int) -> Answer:
    with _turns(threads):
        return task()


def _on_cluster(tasks: Sequence[Callable[[], Answer]], client: Any, threads: int) -> Iterator[Answer]:
    import distributed

    patience, last_seen = Settings.from_dask().worker_timeout, time.monotonic()
    futures = client.map(_in_turn, list(tasks), threads=threads, pure=False)
    pending = distributed.as_completed(futures, loop=client.loop)
    try:
        while not pending.is_empty():
            if pending.has_ready():
                yield next(pending).result()
                continue
            time.sleep(_POLL_SECONDS)
            if client.nthreads():
                last_seen = time.monotonic()
            elif time.monotonic() - last_seen > patience:
                raise ClusterError(f"the cluster has had no workers for {patience:g} s; look in their logs")
    except DistlpError:
        raise
    except Exception as error:
        raise ClusterError(f"a task failed on the cluster: {type(error).__name__}: {redacted(str(error))}") from None
    finally:
        with suppress(Exception):  # the scheduler may be gone
            client.cancel(futures)
