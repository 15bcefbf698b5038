"""One Dask worker of one thread against two, on all columns: time per step, and memory.

The two solves take turns from check to check, so that a noisy machine treats them alike. They take the same steps, and
the speed-up is the median over those stretches. A worker's idle size is taken after it has solved a tiny LP, so that
its libraries are loaded.

python -m benchmarks.two_workers
"""

import argparse
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import psutil

import distlp
from benchmarks import harness
from benchmarks.harness import KINDS, MB, high_water_mark, print_row
from distlp.options import ClusterOptions
from distlp.runtime.cluster import connect

OPTIONS = {"threads": 1, "working_set": "off", "device": "cpu", "tol": 1e-300}


@dataclass
class Measured:
    seconds: dict[tuple[int, int], float]
    """Of each stretch, by its first and last step."""
    waiting: float
    above_idle: int


def measure(
    client, folder: Path, steps: int, own_turn: threading.Semaphore, next_turn: threading.Semaphore
) -> Measured:
    seconds, since = {}, []

    def take_turns(progress: distlp.Progress) -> None:
        if since and since[0] < progress.iterations:
            seconds[since[0], progress.iterations] = time.perf_counter() - since[1]
        next_turn.release()
        own_turn.acquire()
        since[:] = progress.iterations, time.perf_counter()

    own_turn.acquire()
    try:
        distlp.solve(folder / "tiny", client=client, iteration_limit=1, **OPTIONS)
        idle = client.run(lambda: psutil.Process().memory_info().rss)
        result = distlp.solve(folder / "big", client=client, iteration_limit=steps, callback=take_turns, **OPTIONS)
    finally:
        next_turn.release(steps)
    waiting = np.mean([worker.communication_seconds for worker in result.history.workers])
    busy = result.history.phases["scaling"] + sum(seconds.values())
    peaks = client.run(high_water_mark)
    return Measured(seconds, waiting / busy, max(peaks[worker] - idle[worker] for worker in peaks))


def compare(folder: Path, steps: int) -> list[object]:
    turns = threading.Semaphore(1), threading.Semaphore(0)
    with (
        connect(ClusterOptions(workers=1)) as single,
        connect(ClusterOptions(workers=2)) as pair,
        ThreadPoolExecutor(2) as pool,
    ):
        one, two = pool.map(measure, (single, pair), [folder] * 2, [steps] * 2, turns, turns[::-1])
    stretches = sorted(one.seconds.keys() & two.seconds.keys())
    alone, together = (np.array([each.seconds[stretch] for stretch in stretches]) for each in (one, two))
    per_step = 1e3 / sum(last - first for first, last in stretches)
    least, median, most = np.quantile(alone / together, [0, 0.5, 1])
    return [
        f"{alone.sum() * per_step:.0f}, {together.sum() * per_step:.0f}",
        f"{median:.2f} ({least:.2f} to {most:.2f})",
        f"{two.waiting:.0%}",
        f"{one.above_idle / MB:,.0f}, {two.above_idle / MB:,.0f}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kinds", nargs="+", default=KINDS)
    parser.add_argument("--nnz", default="2e7")
    parser.add_argument("--steps", type=int, default=280)
    arguments = parser.parse_args()
    print_row("problem", "ms per step, 1 and 2 workers", "speed-up", "waiting", "MB above idle")
    for kind in arguments.kinds:
        with tempfile.TemporaryDirectory() as folder:
            for name, nnz in ("big", arguments.nnz), ("tiny", "2e5"):
                harness.distlp("generate", kind, Path(folder, name), "--nnz", nnz, "--quiet")
            print_row(kind, *compare(Path(folder), arguments.steps))


if __name__ == "__main__":
    main()
