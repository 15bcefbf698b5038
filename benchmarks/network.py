"""Solve across network namespaces, then again with one worker's link cut in mid-solve. It needs root and iproute2.

The namespaces are joined by a bridge in one more, so the machine's own network is not touched.

python -m benchmarks.network --workers 2
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from benchmarks import harness
from benchmarks.harness import MB, print_row

SWITCH = f"distlp-{os.getpid()}"
SETTINGS = {
    "DASK_DISTLP__SHARED_MEMORY": "False",  # the namespaces share /dev/shm, as real hosts would not
    "DASK_DISTLP__WORKER_TIMEOUT": "10s",
    "DASK_DISTLP__REPLACEMENT_TIMEOUT": "2s",
    "DASK_LOGGING__DISTRIBUTED": "critical",
}


def ip(words: str) -> None:
    subprocess.run(["ip", *words.split()], check=True)


def address(host: int) -> str:
    return f"192.0.2.{host + 1}"


@contextmanager
def network(hosts: int) -> Iterator[None]:
    with ExitStack() as stack:
        for name in (SWITCH, *(f"{SWITCH}-{host}" for host in range(hosts))):
            ip(f"netns add {name}")
            stack.callback(ip, f"netns delete {name}")
        ip(f"-n {SWITCH} link add name hub up type bridge")
        for host in range(hosts):
            ip(f"-n {SWITCH} link add name port{host} up master hub type veth peer name eth0 netns {SWITCH}-{host}")
            for words in (f"address add {address(host)}/24 dev eth0", "link set eth0 up", "link set lo up"):
                ip(f"-n {SWITCH}-{host} {words}")
        yield


@contextmanager
def running(host: int, *words: object) -> Iterator[subprocess.Popen]:
    command = ["ip", "netns", "exec", f"{SWITCH}-{host}", sys.executable, "-m", *map(str, words)]
    with subprocess.Popen(command, env={**os.environ, **SETTINGS}, stdout=subprocess.DEVNULL) as process:
        try:
            yield process
        finally:
            process.kill()


def solve(folder: Path, workers: int, *, cut: bool) -> None:
    out, saved = folder / f"out-{cut}", folder / f"saved-{cut}"
    flags = "--scheduler", f"tcp://{address(0)}:8786", "--min-workers", workers, "--threads", 1, "--out", out
    checkpoints = ("--checkpoint", saved, "--checkpoint-every", 2) if cut else ()
    with running(0, "distlp", "solve", folder / "lp", *flags, *checkpoints) as client:
        if cut:
            while not any(saved.glob("*/checkpoint.json")) and client.poll() is None:
                time.sleep(0.1)
            print(f"cutting the link to {address(workers)}", file=sys.stderr)
            ip(f"-n {SWITCH} link set port{workers} down")
        if client.wait(900):
            raise SystemExit("the solve failed")
    harness.distlp("verify", folder / "lp", out, "--quiet")
    result, history = (json.loads((out / name).read_text()) for name in ("result.json", "history/history.json"))
    if result["recoveries"] != cut:
        raise SystemExit(f"{result['recoveries']} recoveries; if the solve ended before the cut, raise --nnz")
    shares = [worker["communication_seconds"] / result["solve_seconds"] for worker in history["workers"]]
    sent = max(worker["bytes_sent"] for worker in history["workers"]) / MB
    figures = [result[key] for key in ("workers", "resumed_from_iteration", "iterations", "solve_seconds")]
    print_row(
        "cut" if cut else "whole", *figures, *(("", "") if cut else (round(sent), f"{sum(shares) / workers:.0%}"))
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--nnz", default="1e7")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder, network(arguments.workers + 1), ExitStack() as stack:
        harness.distlp("generate", "mcf", Path(folder, "lp"), "--nnz", arguments.nnz, "--quiet")
        stack.enter_context(running(0, "dask", "scheduler", "--host", address(0), "--no-dashboard"))
        for host in range(1, arguments.workers + 1):
            flags = "--host", address(host), "--no-nanny", "--no-dashboard", "--nthreads", 1, "--memory-limit", 0
            stack.enter_context(running(host, "dask", "worker", f"tcp://{address(0)}:8786", *flags))
        print_row(
            "network", "workers at the end", "resumed from", "steps", "seconds", "MB sent by each", "in all-reduces"
        )
        for cut in (False, True):
            solve(Path(folder), arguments.workers, cut=cut)


if __name__ == "__main__":
    main()
