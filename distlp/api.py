"""`distlp.solve`."""

import os
from collections.abc import Callable, Mapping
from contextlib import nullcontext
from functools import partial
from typing import Any

from distlp.options import (
    DEFAULT_TOLERANCE,
    ClusterOptions,
    DeviceChoice,
    MethodName,
    Metric,
    Options,
    Switch,
    parse_grid,
)
from distlp.problem import Path, Problem, source_of
from distlp.result import Progress, Result
from distlp.storage.sources import Duplicates
from distlp.storage.stores.location import Location
from distlp.system.memory import parse_bytes
from distlp.system.signals import signals_set


def solve(
    problem: Problem | Path,
    *,
    tol: float = DEFAULT_TOLERANCE,
    gap_tol: float | None = None,
    polish: bool = False,
    warm_start: Any = None,
    time_limit: float | None = None,
    iteration_limit: int | None = None,
    guard: bool = True,
    out: Path | None = None,
    overwrite: bool = False,
    client: Any = None,
    workers: int | None = None,
    scheduler: str | None = None,
    scheduler_file: Path | None = None,
    min_workers: int | None = None,
    threads: int | None = None,
    device: DeviceChoice = "auto",
    grid: str | tuple[int, int] | None = None,
    memory_limit: int | str | None = None,
    scratch: Path | None = None,
    working_set: Switch = "auto",
    method: MethodName = "halpern",
    metric: Metric = "auto",
    presolve: Switch = "auto",
    crossover: bool = False,
    checkpoint: Path | None = None,
    checkpoint_every: float | None = None,
    duplicates: Duplicates = "error",
    storage_options: Mapping[str, Any] | None = None,
    callback: Callable[[Progress], object] | None = None,
) -> Result:
    """Solve a `Problem`, a dataset, or an MPS or LP file.

    Args:
        tol: Relative tolerance on both residuals and on the objective.
        gap_tol: A separate tolerance for the objective, such as 0.01 beside a `tol` of 1e-8.
        polish: Once the gap is within its tolerance, try to meet `tol` by solving for feasibility alone.
        warm_start: A solution directory, a `Result`, a vector x, or a tuple (x, y) of which either may be None.
        time_limit: Seconds from this call, loading included.
        iteration_limit: The most PDHG steps.
        guard: Bound the objective's error and test each row and column, in any units. Without it, the test is PDLP's.
        out: A directory or URL for the solution. Workers write their own parts, so all must see it.
        overwrite: Replace a solution that is already in `out`.
        client: A `distributed.Client`, all of whose workers take part.
        workers: Start a local cluster of this many workers instead.
        scheduler: Or connect to the scheduler at this address,
        scheduler_file: or to the one that wrote this file. With none of the four, solve in this process.
        min_workers: Wait until the running cluster has this many workers.
        threads: CPU threads per worker. By default, the workers of a host share its cores.
        device: Where the arithmetic runs.
        grid: Rows by columns of workers, such as "2x4". By default, the grid with the least traffic.
        memory_limit: Per worker, in bytes or as text such as "8GB". What does not fit is streamed from scratch.
            By default, three quarters of the Dask worker's limit, or of its share of the machine.
        scratch: A directory on each worker's own disk. By default, the system's temporary directory.
        working_set: "on" solves on a few columns at a time and prices the rest; "auto" does so for wide LPs.
            With "off", no row or column is ever set aside.
        method: "halpern", or "pdlp" for the classic method with averaging and an adaptive step size.
        metric: "factored" takes far fewer steps on many LPs, but dearer ones; "auto" uses it on CPUs where it pays.
        presolve: Remove plainly needless rows and columns first. "auto" does so where there are enough.
        crossover: Go on to a vertex and its basis, by HiGHS on this machine.
        checkpoint: A directory or URL that all workers see. The solve resumes from it, and outlasts lost workers.
            Ctrl-C and SIGTERM then write a checkpoint and return the best point.
        checkpoint_every: Seconds between checkpoints. By default 300, or more if writing takes over 2% of that.
        duplicates: What to do with an entry that an MPS file gives twice: "error", "sum" or "first".
        storage_options: Passed to fsspec for URLs.
        callback: Called with a `Progress` at every check. If it returns True, the solve is interrupted.
    """
    from distlp.solving.job import Job
    from distlp.solving.warm_start import WarmStart

    options = Options(
        tol=tol,
        gap_tol=gap_tol,
        polish=polish,
        time_limit=time_limit,
        iteration_limit=iteration_limit,
        guard=guard,
        threads=threads,
        device=device,
        grid=parse_grid(grid),
        memory_limit=parse_bytes(memory_limit),
        scratch=None if scratch is None else os.path.abspath(scratch),
        working_set=working_set,
        method=method,
        metric=metric,
        presolve=presolve,
        crossover=crossover,
        checkpoint_every=checkpoint_every,
    )
    file = None if scheduler_file is None else os.fspath(scheduler_file)
    cluster = ClusterOptions(workers, scheduler, file, client, min_workers)
    target, checkpoints = (None if path is None else Location.of(path, storage_options) for path in (out, checkpoint))
    start = WarmStart.of(warm_start, storage_options)
    job = Job(options, cluster, out=target, overwrite=overwrite, callback=callback, start=start, checkpoint=checkpoints)
    with signals_set(job.interrupt, owns_process=False) if checkpoint is not None else nullcontext():
        return job.solve(partial(source_of, problem, duplicates, storage_options, scratch=options.scratch))
