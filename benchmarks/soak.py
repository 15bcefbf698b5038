"""Kill workers at seeded random moments over a series of solves. Each must end verified, with nothing left behind.

python -m benchmarks.soak --kills 50
"""

import argparse
import faulthandler
import gc
import os
import random
import signal
import tempfile
import threading
import time
from collections import Counter
from itertools import count
from pathlib import Path

import psutil

import distlp
from benchmarks import harness
from benchmarks.harness import MB, print_row
from distlp.options import ClusterOptions
from distlp.runtime.cluster import connect

WORKERS, MOST_KILLS_IN_A_SOLVE, SECONDS_PER_SOLVE = 3, 4, 300
PROBLEMS = {
    "mcf": ("2e5", {"tol": 1e-6}),
    "ot": ("4e5", {"tol": 1e-6}),
    "polished": ("3e5", {"tol": 1e-8, "gap_tol": 1e-3, "polish": True}),
}


def leaks() -> list[str]:
    process = psutil.Process()
    threads = [thread.name for thread in threading.enumerate() if thread.name.startswith("distlp")]
    mapped = [each.path for each in process.memory_maps() if "/dev/shm/distlp-" in each.path]
    return threads + mapped + ["a tile" for each in gc.get_objects() if type(each).__name__ == "Tile"]


class Killer(threading.Thread):
    """Most kills wait for the solve to step again. The others fall into its recovery, or its first loading."""

    def __init__(self, client, seed: float, most: int) -> None:
        super().__init__()
        self._nannies, self._rng, self._most = list(client.cluster.workers.values()), random.Random(seed), most
        self.stepping, self.done, self.kills = threading.Event(), threading.Event(), 0

    def run(self) -> None:
        while self.kills < self._most:
            if self._rng.random() < 0.7:
                self.stepping.wait()
            if self.done.wait(self._rng.uniform(0, 0.6 if self.stepping.is_set() else 5)):
                return
            # A nanny does not replace a worker that is killed while it starts.
            worker = self._rng.choice(self._nannies).process
            if worker and worker.status.name == "running" and worker.pid:
                os.kill(worker.pid, signal.SIGKILL)
                self.kills += 1
                self.done.wait(0.3)
                self.stepping.clear()

    def stop(self) -> None:
        self.done.set()
        while self.is_alive():
            self.stepping.set()
            self.join(0.1)


def check_for_leaks(client, folder: Path) -> None:
    deadline = time.monotonic() + 30
    while len(found := client.run(leaks, on_error="ignore")) < WORKERS or any(found.values()):
        if time.monotonic() > deadline:
            raise SystemExit(f"the workers hold {found}")
        time.sleep(0.2)
    files = [*Path("/dev/shm").glob("distlp-*"), *(folder / "scratch").iterdir(), *(folder / "out").glob(".*")]
    if files or len(list(folder.glob("saved/*/checkpoint.json"))) > 2:
        raise SystemExit(f"files are left behind: {files}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=50)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    rng, totals = random.Random(arguments.seed), Counter()
    print_row("solve", "problem", "kills", "recoveries", "steps", "seconds", "fullest worker afterwards, MB")
    with connect(ClusterOptions(workers=WORKERS)) as client:
        for number in count(1):
            if totals["kills"] >= arguments.kills or number > 2 * arguments.kills:
                break
            faulthandler.dump_traceback_later(SECONDS_PER_SOLVE, exit=True)
            with tempfile.TemporaryDirectory() as name:
                folder, (kind, (nnz, options)) = Path(name), rng.choice(list(PROBLEMS.items()))
                (folder / "scratch").mkdir()
                harness.distlp(
                    "generate", "ot" if kind == "ot" else "mcf", folder / "lp", "--nnz", nnz, "--seed", number, "-q"
                )
                killer = Killer(client, rng.random(), min(MOST_KILLS_IN_A_SOLVE, arguments.kills - totals["kills"]))
                places = {"out": folder / "out", "checkpoint": folder / "saved", "scratch": folder / "scratch"}
                options = {**options, **places, "callback": lambda _, killer=killer: killer.stepping.set()}
                killer.start()
                try:
                    result = distlp.solve(folder / "lp", client=client, checkpoint_every=0.2, **options)
                finally:
                    killer.stop()
                if result.status != "optimal":
                    raise SystemExit(f"solve {number} ended as {result.status}")
                harness.distlp("verify", folder / "lp", folder / "out", "-q")
                check_for_leaks(client, folder)
            resident = max(client.run(lambda: psutil.Process().memory_info().rss).values())
            print_row(
                number,
                kind,
                killer.kills,
                result.recoveries,
                result.iterations,
                result.total_seconds,
                round(resident / MB),
            )
            totals.update(solves=1, kills=killer.kills, recoveries=result.recoveries)
    faulthandler.cancel_dump_traceback_later()
    print(f"all verified, and nothing left behind: {dict(totals)}")


if __name__ == "__main__":
    main()
