"""`distlp.solve`, `distlp.solve_batch` and `distlp.transport`."""

import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from dataclasses import fields
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar

from distlp.messages.errors import InputError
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
from distlp.result import Progress, Result, Transport
from distlp.storage.sources import Duplicates
from distlp.storage.stores.location import Location
from distlp.system.memory import parse_bytes
from distlp.system.signals import signals_set

if TYPE_CHECKING:
    from distlp.solving.job import Job

AnyJob = TypeVar("AnyJob", bound="Job[Any, Any]")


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
    """Solve a `Problem`, a dataset, or an MPS, LP, CBF or SDPA file.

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
        grid: Rows by columns of workers, such as "2x4". By default, the quickest partition.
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
        duplicates: What to do with an entry that a file gives twice: "error", "sum" or "first".
        storage_options: Passed to fsspec for URLs.
        callback: Called with a `Progress` at every check. If it returns True, the solve is interrupted.
    """
    keywords = dict(locals())
    from distlp.solving.problem_job import ProblemJob
    from distlp.solving.warm_start import WarmStart

    with _job(ProblemJob, keywords, WarmStart.of) as job:
        return job.solve(partial(source_of, problem, duplicates, storage_options, scratch=job.options.scratch))


def solve_batch(
    problem: Problem | Path,
    *,
    c: Any = None,
    row_lower: Any = None,
    row_upper: Any = None,
    col_lower: Any = None,
    col_upper: Any = None,
    **options: Any,
) -> list[Result]:
    """Solve many problems that differ from this one only in their costs or bounds. The matrix is loaded once.

    Args:
        c: An array with a row of costs for each member. A single row serves all, and None leaves the problem's own.
        row_lower: Likewise, as are `row_upper`, `col_lower` and `col_upper`.
        options: The keywords of `solve`. The `time_limit` is for all members, and the `iteration_limit` for each.
            The `callback` is called as each one ends.
    """
    from distlp.model.members import Members
    from distlp.solving.batch.job import BatchJob
    from distlp.solving.warm_start import WarmStart

    keywords = with_defaults(options)
    members = Members.checked(c=c, row_lower=row_lower, row_upper=row_upper, col_lower=col_lower, col_upper=col_upper)
    with _job(BatchJob, keywords, WarmStart.of) as job:
        reading = keywords["duplicates"], keywords["storage_options"]
        return job.solve_all(members, partial(source_of, problem, *reading, scratch=job.options.scratch))


def transport(
    sources: Any,
    targets: Any,
    a: Any = None,
    b: Any = None,
    cost: Any = "sqeuclidean",
    tol: float = DEFAULT_TOLERANCE,
    **options: Any,
) -> Transport:
    """Move the masses `a` on the sources to the masses `b` on the targets, at the least cost. No matrix is made.

    Args:
        sources: A row of coordinates for each point. With a matrix of costs, it may be None.
        targets: Likewise.
        a: The sources' masses, in any units. By default they are equal, and add up to those of `b`, or to 1.
        b: Likewise. The two totals must be equal.
        cost: "sqeuclidean", "euclidean", "l1" or "cosine"; or a matrix of sources by targets.
        tol: The most by which the lower bound may lie below the plan's cost, relative to that.
        options: The keywords of `solve`. A `warm_start` is an earlier answer for as many points, or its directory.
    """
    from distlp.model.clouds import Clouds
    from distlp.solving.transport_job import TransportJob

    with _job(TransportJob, with_defaults({**options, "tol": tol}), TransportJob.start_of) as job:
        return job.transport(lambda _: Clouds.checked((sources, targets), (a, b), cost))


def with_defaults(options: Mapping[str, Any]) -> dict[str, Any]:
    """All keywords of `solve`."""
    defaults = solve.__kwdefaults__ or {}
    if unknown := sorted(options.keys() - defaults.keys()):
        raise InputError(f"{unknown[0]} is not an option of distlp; choose among {', '.join(sorted(defaults))}")
    return {**defaults, **options}


@contextmanager
def _job(kind: type[AnyJob], given: dict[str, Any], start_of: Callable[[Any, Any], Any]) -> Iterator[AnyJob]:
    own: Any = {each.name: given[each.name] for each in fields(Options)}
    own |= {"grid": parse_grid(own["grid"]), "memory_limit": parse_bytes(own["memory_limit"])}
    options = Options(**own | {"scratch": None if own["scratch"] is None else os.path.abspath(own["scratch"])})
    file = None if given["scheduler_file"] is None else os.fspath(given["scheduler_file"])
    cluster = ClusterOptions(given["workers"], given["scheduler"], file, given["client"], given["min_workers"])
    out, checkpoint = (
        None if given[name] is None else Location.of(given[name], given["storage_options"])
        for name in ("out", "checkpoint")
    )
    start = start_of(given["warm_start"], given["storage_options"])
    job = kind(
        options,
        cluster,
        out=out,
        overwrite=given["overwrite"],
        callback=given["callback"],
        start=start,
        checkpoint=checkpoint,
    )
    with signals_set(job.interrupt, owns_process=False) if checkpoint is not None else nullcontext():
        yield job
