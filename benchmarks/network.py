"""Solve across network namespaces, then again with one worker's link cut in mid-solve. It needs root and iproute2.

python -m benchmarks.network --workers 2
"""

import argparse
import json
import os
import sys
import tempfile
import time
from pathlib import Path

from benchmarks import harness
from benchmarks.harness import MB, print_row
from benchmarks.namespaces import SCHEDULER, SWITCH, address, cluster, ip, network, running

IMPATIENT = {"DASK_DISTLP__WORKER_TIMEOUT": "10s", "DASK_DISTLP__REPLACEMENT_TIMEOUT": "2s"}


def solve(folder: Path, workers: int, *, cut: bool) -> None:
    out, saved = folder / f"out-{cut}", folder / f"saved-{cut}"
    flags = "--scheduler", SCHEDULER, "--min-workers", workers, "--threads", 1, "--out", out
    checkpoints = ("--checkpoint", saved, "--checkpoint-every", 2) if cut else ()
    with running(0, "-m", "distlp", "solve", folder / "lp", *flags, *checkpoints) as client:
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
    os.environ.update(IMPATIENT)
    with tempfile.TemporaryDirectory() as folder, network(arguments.workers + 1), cluster(arguments.workers):
        harness.distlp("generate", "mcf", Path(folder, "lp"), "--nnz", arguments.nnz, "--quiet")
        print_row(
            "network", "workers at the end", "resumed from", "steps", "seconds", "MB sent by each", "in all-reduces"
        )
        for cut in (False, True):
            solve(Path(folder), arguments.workers, cut=cut)


if __name__ == "__main__":
    main()
