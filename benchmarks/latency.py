"""Time per step with each worker in a network namespace of its own, in turn with a checkout of another release.

python -m benchmarks.latency ../released --workers 4 --delay 1
"""

import argparse
import subprocess
import tempfile
from pathlib import Path

from benchmarks import harness, namespaces
from benchmarks.harness import print_row
from benchmarks.namespaces import HERE, SCHEDULER, address, running

STEPS = """
import sys, distlp, distributed
scheduler, workers, dataset, steps = sys.argv[1:]
(client := distributed.Client(scheduler)).wait_for_workers(int(workers))
checks, options = [], dict(threads=1, working_set="off", presolve="off", device="cpu")
distlp.solve(dataset, client=client, iteration_limit=int(steps), callback=checks.append, **options)
print(1e3 * (checks[-1].seconds - checks[0].seconds) / (checks[-1].iterations - checks[0].iterations))
"""
ECHO = """
import socket, sys
with socket.create_server((sys.argv[1], 5000)) as server:
    print(flush=True)
    connection = server.accept()[0]
    while data := connection.recv(1 << 20):
        connection.sendall(b"!" * data.count(b"?"))
"""
PROBE = """
import socket, statistics, sys, time
connection = socket.create_connection((sys.argv[1], 5000))
def seconds(size):
    began = time.perf_counter()
    connection.sendall(bytes(size) + b"?"), connection.recv(1)
    return time.perf_counter() - began
round_trip, bandwidth = statistics.median(map(seconds, [0] * 99)), 20 / seconds(20_000_000)
print(f"a round trip takes {1e3 * round_trip:.2g} ms, and a link carries {bandwidth:.0f} MB/s")
"""


def output_of(host: int, script: str, *words: object, checkout: Path = HERE) -> str:
    with running(host, "-c", script, *words, checkout=checkout, stdout=subprocess.PIPE) as process:
        return process.communicate(timeout=3000)[0].decode().strip()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("other", type=Path)
    parser.add_argument("--kinds", nargs="+", default=harness.KINDS)
    parser.add_argument("--workers", type=int, default=4)
    parser.add_argument("--delay", type=int, default=1, help="milliseconds, one way")
    parser.add_argument("--nnz", default="2e6")
    parser.add_argument("--steps", type=int, default=80)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder, namespaces.network(arguments.workers + 1, arguments.delay):
        with running(1, "-c", ECHO, address(1), stdout=subprocess.PIPE) as echo:
            echo.stdout.readline()
            print(output_of(2, PROBE, address(1)))
        print_row("problem", "other release, ms per step", "this one")
        for kind in arguments.kinds:
            harness.distlp("generate", kind, dataset := Path(folder, kind), "--nnz", arguments.nnz, "--quiet")
            words, times = (SCHEDULER, arguments.workers, dataset, arguments.steps), []
            for checkout in arguments.other, HERE:
                with namespaces.cluster(arguments.workers, checkout):
                    times.append(float(output_of(0, STEPS, *words, checkout=checkout)))
            print_row(kind, *times)


if __name__ == "__main__":
    main()
