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
from contextlib import suppress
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


def kill_at_random(client, rng: random.Random, kills: int, done: threading.Event, victims: list[int]) -> None:
    while len(victims) < kills and not done.wait(rng.uniform(0.05, 2.0)):
        with suppress(Exception):  # the victim may be dead already
            address = rng.choice(sorted(client.nthreads()))
            pid = client.run(os.getpid, workers=[address])[address]
            os.kill(pid, signal.SIGKILL)
            victims.append(pid)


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
                done, victims = threading.Event(), []
                kills = min(MOST_KILLS_IN_A_SOLVE, arguments.kills - totals["kills"])
                killer = threading.Thread(
                    target=kill_at_random, args=(client, random.Random(rng.random()), kills, done, victims)
                )
                places = {"out": folder / "out", "checkpoint": folder / "saved", "scratch": folder / "scratch"}
                killer.start()
                try:
                    result = distlp.solve(folder / "lp", client=client, checkpoint_every=0.2, **places, **options)
                finally:
                    done.set()
                    killer.join()
                if result.status != "optimal":
                    raise SystemExit(f"solve {number} ended as {result.status}")
                harness.distlp("verify", folder / "lp", folder / "out", "-q")
                check_for_leaks(client, folder)
            resident = max(client.run(lambda: psutil.Process().memory_info().rss).values())
            print_row(
                number,
                kind,
                len(victims),
                result.recoveries,
                result.iterations,
                result.total_seconds,
                round(resident / MB),
            )
            totals.update(solves=1, kills=len(victims), recoveries=result.recoveries)
    faulthandler.cancel_dump_traceback_later()
    print(f"all verified, and nothing left behind: {dict(totals)}")


if __name__ == "__main__":
    main()
