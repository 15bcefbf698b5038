"""What partitions exchange, and what finding them costs.

python -m benchmarks.partitioning traffic ../released    # a checkout of another release, to compare with
python -m benchmarks.partitioning cost ../released --nnz 1e7 1e8
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from contextlib import closing
from pathlib import Path

import numpy as np

import distlp
from benchmarks import harness
from benchmarks.harness import KINDS, MB, print_row
from distlp.messages.progress import no_meter
from distlp.problem import source_of
from distlp.runtime.datasets import hand_out
from distlp.runtime.executor import LocalExecutor
from distlp.runtime.partitioning import Partitioner

HERE = Path(__file__).parents[1]
PRELUDE = """
import json, os, sys, time, distlp
from distributed import Client, LocalCluster
def cpu_seconds():
    return time.process_time() + sum(client.run(time.process_time).values())
def peak():
    return 1024 * int(next(line for line in open("/proc/self/status") if "VmHWM" in line).split()[1])
dataset, tiny, parts = sys.argv[1:]
quiet = dict(host="127.0.0.1", dashboard_address=None, scheduler_kwargs=dict(dashboard_address="127.0.0.1:0"))
client = Client(LocalCluster(n_workers=2, threads_per_worker=1, memory_limit=0, silence_logs=50, **quiet))
options = dict(client=client, threads=1, working_set="off", device="cpu")
distlp.solve(tiny, iteration_limit=1, **options)
"""
LOADING = """
checks = []
began = cpu_seconds()
def note(*_):
    checks.append((_[0].iterations, cpu_seconds()))
result = distlp.solve(dataset, iteration_limit=40, callback=note, **options)
per_step = (checks[-1][1] - checks[0][1]) / (checks[-1][0] - checks[0][0])
print(json.dumps([2 * result.load_seconds, per_step]))
"""
PARTITIONING = """
from distlp.problem import source_of
from distlp.runtime.cluster import start_executor
from distlp.runtime.datasets import hand_out
from distlp.runtime.partitioning import Partitioner
for path in tiny, dataset:
    executor, source, began = start_executor(client, lambda *_: None), source_of(path), time.monotonic()
    hand_out(executor, source)
    partition = next(Partitioner().choices(executor, source.header, source.nnz, int(parts), None, 8e9, None))
    seconds = time.monotonic() - began
    executor.close()
print(json.dumps([2 * seconds, partition.kind, max(client.run(peak).values()), peak()]))
"""


def in_checkout(checkout: Path, *words: object):
    environment = {**os.environ, "PYTHONPATH": str(checkout.resolve())}
    command = [sys.executable, "-P", *map(str, words)]
    return json.loads(subprocess.run(command, env=environment, stdout=subprocess.PIPE, check=True).stdout)


def write_permuted(source: Path, target: Path) -> None:
    lp, random = distlp.read(source), np.random.default_rng(0)
    rows, cols = map(random.permutation, lp.A.shape)
    bounds = lp.row_lower[rows], lp.row_upper[rows], lp.col_lower[cols], lp.col_upper[cols]
    distlp.Problem(lp.c[cols], lp.A.tocsr()[rows][:, cols], *bounds).write(target)


def traffic(kind: str, nnz: str, folder: Path, other: Path, parts: int) -> None:
    write_permuted(folder / "lp", folder / "permuted")
    for order in ("lp", "permuted"):
        with closing(LocalExecutor(no_meter)) as executor:
            hand_out(executor, source := source_of(folder / order))
            partition = next(Partitioner().choices(executor, source.header, source.nnz, parts, None, 8e9, None))
        before = in_checkout(other, "-m", "distlp", "info", folder / order, "--workers", parts, "--json", "--quiet")
        sent = partition.bytes_per_step.max(), before["layout"]["exchanged_bytes_per_step"]
        loads = (f"{each.max() / each.mean():.3f}" for each in (partition.work, partition.entries))
        print_row(kind, nnz, order, partition.kind, *(f"{each / 1e3:,.1f}" for each in sent), *loads)


def cost(kind: str, nnz: str, folder: Path, other: Path, parts: int) -> None:
    """Seconds are those of two workers' cores together."""
    harness.distlp("generate", kind, folder / "tiny", "--nnz", "2e5", "--quiet")
    arguments = folder / "lp", folder / "tiny", parts
    seconds, chosen, *peaks = in_checkout(HERE, "-c", PRELUDE + PARTITIONING, *arguments)
    loading, per_step = in_checkout(other, "-c", PRELUDE + LOADING, *arguments)
    print_row(kind, nnz, chosen, seconds, 100 * per_step, 2 * loading, *(round(peak / MB) for peak in peaks))


HEADINGS = {
    traffic: ("order", "partition", "kB per rank and step", "other release", "most work over mean", "most entries"),
    cost: ("partition", "seconds", "other release's 100 steps", "twice its loading", "worker MB", "client MB"),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=[table.__name__ for table in HEADINGS])
    parser.add_argument("other", type=Path)
    parser.add_argument("--kinds", nargs="+", default=KINDS)
    parser.add_argument("--nnz", nargs="+", default=["1e7"])
    parser.add_argument("--parts", type=int, default=16)
    arguments = parser.parse_args()
    table = traffic if arguments.table == "traffic" else cost
    print_row("problem", "nonzeros", *HEADINGS[table])
    for kind in arguments.kinds:
        for nnz in arguments.nnz:
            with tempfile.TemporaryDirectory() as folder:
                harness.distlp("generate", kind, Path(folder, "lp"), "--nnz", nnz, "--quiet")
                table(kind, nnz, Path(folder), arguments.other, arguments.parts)


if __name__ == "__main__":
    main()
