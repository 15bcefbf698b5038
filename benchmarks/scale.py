"""Solve and verify one LP on ever more ranks, and count what the runtime sends, opens and holds.

Each rank is a whole Dask worker. Workers may share a process, but they talk over TCP as if each had its own host.
The seconds only show what this machine's cores make of so many.

python -m benchmarks.scale 16 64 256 1024 --processes 8
python -m benchmarks.scale 64 --processes 64
"""

import argparse
import asyncio
import gc
import json
import multiprocessing
import os
import resource
import sys
import tempfile
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from pathlib import Path

import psutil

from benchmarks import harness
from benchmarks.harness import MB, print_row

SETTINGS = {
    "DASK_DISTLP__SHARED_MEMORY": "False",
    "DASK_DISTLP__WORKER_TIMEOUT": "1800s",
    "DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT": "600s",
    "DASK_DISTRIBUTED__COMM__TIMEOUTS__TCP": "600s",
    "DASK_DISTRIBUTED__SCHEDULER__WORKER_TTL": "None",
    "DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED": "False",
    "DASK_DISTRIBUTED__ADMIN__SYSTEM_MONITOR__GIL__ENABLED": "False",
    "DASK_LOGGING__DISTRIBUTED": "error",
    "OPENBLAS_NUM_THREADS": "1",
}
PLAIN_STEPS = "--metric", "diagonal", "--working-set", "off", "--presolve", "off"
LOOPBACK = {"host": "127.0.0.1", "dashboard": False, "dashboard_address": "127.0.0.1:0"}
SPAWN = multiprocessing.get_context("spawn")


def run_scheduler(file: Path, passed) -> None:
    """Adds to `passed` the bytes of every message that the scheduler sends or receives."""
    from distributed import Scheduler
    from distributed.comm import tcp
    from distributed.utils import nbytes

    to_frames, from_frames = tcp.to_frames, tcp.from_frames

    def counted(frames: list) -> list:
        passed.value += sum(map(nbytes, frames))
        return frames

    async def sending(*arguments, **options) -> list:
        return counted(await to_frames(*arguments, **options))

    async def serve() -> None:
        async with Scheduler(scheduler_file=str(file), port=0, **LOOPBACK):
            await asyncio.to_thread(multiprocessing.parent_process().join)

    tcp.to_frames, tcp.from_frames = sending, lambda frames, **options: from_frames(counted(frames), **options)
    asyncio.run(serve())


def run_workers(file: Path, count: int) -> None:
    from distributed import Worker

    sys.setswitchinterval(1)  # or hundreds of threads that wait for the GIL fill the cores with waking up

    async def serve() -> None:
        for _ in range(count):
            worker = await Worker(scheduler_file=str(file), nthreads=1, memory_limit=0, **LOOPBACK)
            for callback in worker.periodic_callbacks.values():  # Dask's own heartbeats would fill the cores
                callback.stop()
        gc.freeze()
        await asyncio.to_thread(multiprocessing.parent_process().join)

    asyncio.run(serve())


def run_client(file: Path, ranks: int, dataset: Path, flags: list) -> dict:
    out = file.with_name("solution")
    cluster = "--scheduler-file", file, "--min-workers", ranks, "--memory-limit", "1GB", "--json", "--quiet"
    solved = harness.distlp("solve", dataset, *flags, "--out", out, "--threads", 1, *cluster)
    verified, result = harness.distlp("verify", dataset, out, *cluster), solved.json
    workers = json.loads((out / "history/history.json").read_text())["workers"]
    seconds = result["load_seconds"], result["solve_seconds"], verified.seconds
    return {
        "partition": result["partition"],
        "steps": result["iterations"],
        "messages per step": round(sum(worker["messages_sent"] for worker in workers) / result["iterations"]),
        "client MB": round(max(solved.peak_bytes, verified.peak_bytes) / MB),
        "seconds to load, solve and verify": ", ".join(f"{each:.0f}" for each in seconds),
    }


def sockets_of(pid: int) -> int:
    count = 0
    for descriptor in os.scandir(f"/proc/{pid}/fd"):
        with suppress(OSError):
            count += os.readlink(descriptor).startswith("socket:")
    return count


def measure(dataset: Path, ranks: int, processes: int, flags: list) -> dict:
    counts = [len(range(number, ranks, processes)) for number in range(min(processes, ranks))]
    passed, done, sockets, memory = SPAWN.Value("q", 0, lock=False), threading.Event(), 0.0, 0
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        file, started = Path(folder, "scheduler.json"), []
        for target, argument in [(run_scheduler, passed), *((run_workers, count) for count in counts)]:
            started.append(process := SPAWN.Process(target=target, args=(file, argument)))
            process.start()
            stack.callback(process.kill)
        figures = stack.enter_context(ThreadPoolExecutor(1)).submit(run_client, file, ranks, dataset, flags)
        figures.add_done_callback(lambda _: done.set())
        while not done.wait(1 + ranks / 100):
            sockets = max(sockets, *(sockets_of(p.pid) / count for p, count in zip(started[1:], counts, strict=True)))
            memory = max(memory, psutil.virtual_memory().used)
        own = {"scheduler MB": passed.value / MB, "sockets per worker": round(sockets), "machine GB": memory / 1e9}
        return {"ranks": ranks, "processes": len(counts), **figures.result(), **own}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("ranks", type=int, nargs="+")
    parser.add_argument("--processes", type=int, default=8)
    parser.add_argument("--kind", default="energy")
    parser.add_argument("--nnz", default="2e6")
    parser.add_argument("--tol", type=float, default=0.1)
    parser.add_argument("--defaults", action="store_true", help="Allow presolve, shrinking and a factored metric.")
    arguments = parser.parse_args()
    flags = ["--tol", arguments.tol, *(() if arguments.defaults else PLAIN_STEPS)]
    os.environ.update(SETTINGS)
    resource.setrlimit(resource.RLIMIT_NOFILE, [resource.getrlimit(resource.RLIMIT_NOFILE)[1]] * 2)
    with tempfile.TemporaryDirectory() as folder:
        harness.distlp("generate", arguments.kind, dataset := Path(folder, "lp"), "--nnz", arguments.nnz, "--quiet")
        for number, ranks in enumerate(arguments.ranks):
            figures = measure(dataset, ranks, arguments.processes, flags)
            if not number:
                print_row(*figures)
            print_row(*figures.values())


if __name__ == "__main__":
    main()
