"""One Dask worker of one thread against two, on all columns: time per step, and memory.

The solves take turns from check to check, so that a noisy machine treats them alike. They take the same steps, and
the speed-up is the median over those stretches. In a third turn, two unconnected workers each solve the whole LP at
the same time. What they gain is the most that this machine's second core gives. A worker's idle size is taken after
it has solved a tiny LP, so that its libraries are loaded.

python -m benchmarks.two_workers
"""

import argparse
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from threading import Semaphore

import numpy as np
import psutil

import distlp
from benchmarks import harness
from benchmarks.harness import KINDS, MB, high_water_mark, print_row
from distlp.options import ClusterOptions
from distlp.runtime.cluster import connect

OPTIONS = {"threads": 1, "metric": "diagonal", "working_set": "off", "presolve": "off", "device": "cpu", "tol": 1e-300}


@dataclass
class Measured:
    seconds: dict[tuple[int, int], float]
    """Of each stretch, by its first and last step."""
    waiting: float
    above_idle: int


def measure(client, folder: Path, steps: int, before: list[Semaphore], after: list[Semaphore]) -> Measured:
    """Its turn comes when all solves `before` it have had theirs."""
    seconds, since = {}, []

    def wait() -> None:
        for each in before:
            each.acquire()

    def pass_on(turns: int) -> None:
        for each in after:
            each.release(turns)

    def take_turns(progress: distlp.Progress) -> None:
        if since and since[0] < progress.iterations:
            seconds[since[0], progress.iterations] = time.perf_counter() - since[1]
        pass_on(1)
        wait()
        since[:] = progress.iterations, time.perf_counter()

    wait()
    try:
        distlp.solve(folder / "tiny", client=client, iteration_limit=1, **OPTIONS)
        idle = client.run(lambda: psutil.Process().memory_info().rss)
        result = distlp.solve(folder / "big", client=client, iteration_limit=steps, callback=take_turns, **OPTIONS)
    finally:
        pass_on(steps)
    waiting = np.mean([worker.communication_seconds for worker in result.history.workers])
    busy = result.history.phases["scaling"] + sum(seconds.values())
    peaks = client.run(high_water_mark)
    return Measured(seconds, waiting / busy, max(peaks[worker] - idle[worker] for worker in peaks))


def compare(folder: Path, steps: int) -> list[object]:
    to_one, to_two, to_twins = [Semaphore(1), Semaphore(1)], [Semaphore(0)], [Semaphore(0), Semaphore(0)]
    before, after = [to_one, to_two, to_twins[:1], to_twins[1:]], [to_two, to_twins, to_one[:1], to_one[1:]]
    with ExitStack() as stack:
        clients = [stack.enter_context(connect(ClusterOptions(workers=count))) for count in (1, 2, 1, 1)]
        pool = stack.enter_context(ThreadPoolExecutor(4))
        one, two, _, _ = solves = list(pool.map(measure, clients, [folder] * 4, [steps] * 4, before, after))
    stretches = sorted(one.seconds.keys() & two.seconds.keys())
    alone, together, *twins = (np.array([each.seconds[stretch] for stretch in stretches]) for each in solves)
    per_step = 1e3 / sum(last - first for first, last in stretches)
    least, median, most = np.quantile(alone / together, [0, 0.5, 1])
    return [
        f"{alone.sum() * per_step:.0f}, {together.sum() * per_step:.0f}",
        f"{median:.2f} ({least:.2f} to {most:.2f})",
        f"{np.median(2 * alone / np.maximum(*twins)):.2f}",
        f"{two.waiting:.0%}",
        f"{one.above_idle / MB:,.0f}, {two.above_idle / MB:,.0f}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kinds", nargs="+", default=KINDS)
    parser.add_argument("--nnz", default="2e7")
    parser.add_argument("--steps", type=int, default=280)
    arguments = parser.parse_args()
    print_row(
        "problem", "ms per step, 1 and 2 workers", "speed-up", "that of unconnected workers", "waiting", "MB above idle"
    )
    for kind in arguments.kinds:
        with tempfile.TemporaryDirectory() as folder:
            for name, nnz in ("big", arguments.nnz), ("tiny", "2e5"):
                harness.distlp("generate", kind, Path(folder, name), "--nnz", nnz, "--quiet")
            print_row(kind, *compare(Path(folder), arguments.steps))


if __name__ == "__main__":
    main()
