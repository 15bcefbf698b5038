"""The work that one process still does for all, at the size that it has with 1,024 workers and 1e11 nonzeros.

python -m benchmarks.control_plane
"""

import os
import pickle
import tempfile
import time
from contextlib import closing
from pathlib import Path
from unittest import mock

import numpy as np
import psutil
import pyarrow as pa
import pyarrow.parquet as pq

import distlp
from benchmarks import harness
from benchmarks.harness import KINDS, MB, print_row
from distlp.messages.progress import no_meter
from distlp.model.pieces import PIECE_LENGTH, Entries
from distlp.options import ClusterOptions
from distlp.partition.graph import coarsening
from distlp.partition.graph.metis import SmallGraph
from distlp.runtime.cluster import connect, start_executor
from distlp.runtime.executor import Executor, LocalExecutor, first
from distlp.runtime.shard import Shard
from distlp.runtime.tree import FAN_OUT
from distlp.storage.parquet.table import Table
from distlp.storage.parquet.writer import RECORDS_PER_FILE
from distlp.storage.stores.location import Location

WORKERS, NNZ = 1024, 10**11


def footers(folder: Path) -> None:
    """The files have as many row groups as those of a real matrix, but one record in each."""
    groups, files = RECORDS_PER_FILE // PIECE_LENGTH, NNZ // RECORDS_PER_FILE
    index = np.arange(groups)
    pq.write_table(pa.table({"row": index, "col": index, "value": index / 2}), folder / "0.parquet", row_group_size=1)
    for number in range(1, files):
        os.link(folder / "0.parquet", folder / f"{number}.parquet")
    began, before = time.perf_counter(), psutil.Process().memory_info().rss
    slices = Table.open(Location.of(folder), ("row", "col", "value")).slices(WORKERS)
    sent = sum(len(pickle.dumps(each)) for each in slices)
    seconds, held = time.perf_counter() - began, psutil.Process().memory_info().rss - before
    found = f"{seconds:.1f} s, {held / MB:.0f} MB held, {sent / MB:.0f} MB sent"
    print_row(f"reading {files:,} footers of {groups} row groups, and dealing them out", found)


def calls_per_step(folder: Path) -> None:
    for kind in KINDS:
        harness.distlp("generate", kind, folder / kind, "--nnz", "1e6", "--quiet")
        with mock.patch.object(LocalExecutor, "call", autospec=True, side_effect=LocalExecutor.call) as call:
            result = distlp.solve(folder / kind, iteration_limit=2000, threads=1)
        found = f"{call.call_count:,} in {result.iterations:,} steps, with {result.pricing_passes} pricing passes"
        print_row(f"requests in a solve of {kind}", found)


def seconds_per_call(executor: Executor) -> None:
    seconds = []
    for _ in range(200):
        began = time.perf_counter()
        executor.call(Shard.traffic, (), combine=first)
        seconds.append(time.perf_counter() - began)
    print_row(f"a request to a worker and its {FAN_OUT} children", f"{1e3 * np.median(seconds):.1f} ms")


def delivery(executor: Executor) -> None:
    index, pieces = np.arange(PIECE_LENGTH), 40
    piece = Entries(index, index + 1, np.random.default_rng(0).random(PIECE_LENGTH))
    executor.run(Shard.expect_pieces, np.inf, None)
    began = time.perf_counter()
    for turn in range(pieces):
        executor.call(Shard.deliver, {turn % executor.size: (piece,)})
    rate = pieces * PIECE_LENGTH / (time.perf_counter() - began)
    print_row("sending arrays or a text file through the scheduler", f"{rate / 1e6:.1f} million entries a second")


def small_graph_cuts() -> None:
    """The graphs are as large as coarsening leaves them. One without locality is the slowest to cut."""
    count, random = coarsening._VERTICES_PER_PART * WORKERS, np.random.default_rng(0)
    one = np.repeat(np.arange(count), coarsening._MOST_EDGES)
    for kind, reach in ("local", 1000), ("random", count // 2):
        pairs = np.unique(one * count + (one + random.integers(1, reach, one.size)) % count)
        graph = SmallGraph(np.ones(count, np.int64), *np.divmod(pairs, count), random.integers(1, 100, pairs.size))
        began = time.perf_counter()
        graph.cut(WORKERS)
        print_row(f"cutting a {kind} graph of {count:,} vertices", f"{time.perf_counter() - began:.1f} s")


def main() -> None:
    for measure in footers, calls_per_step:
        with tempfile.TemporaryDirectory() as folder:
            measure(Path(folder))
    small_graph_cuts()
    for workers, measure in (1 + FAN_OUT, seconds_per_call), (2, delivery):
        with connect(ClusterOptions(workers=workers)) as client, closing(start_executor(client, no_meter)) as executor:
            measure(executor)


if __name__ == "__main__":
    main()
