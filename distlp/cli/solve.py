"""`distlp solve` and `distlp transport`"""

import sys
import threading
import time
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import click

from distlp.cli import flags
from distlp.cli.printing import print_fields, print_json
from distlp.display.showing import showing
from distlp.messages.wording import summary
from distlp.options import (
    COSTS,
    DEFAULT_TOLERANCE,
    DEVICES,
    METHODS,
    METRICS,
    SWITCHES,
    ClusterOptions,
    Options,
    parse_grid,
)
from distlp.result import Result, Status
from distlp.storage.solution import result_document
from distlp.storage.stores.location import Location
from distlp.system.signals import signals_set

if TYPE_CHECKING:
    from distlp.solving.job import Job

EXIT_CODES = {
    Status.OPTIMAL: 0,
    Status.NUMERICAL_ERROR: 1,
    Status.PRIMAL_INFEASIBLE: 3,
    Status.DUAL_INFEASIBLE: 3,
    Status.TIME_LIMIT: 4,
    Status.ITERATION_LIMIT: 4,
    Status.INTERRUPTED: 130,
}
_FLAGS = (
    click.option(
        "--tol", default=DEFAULT_TOLERANCE, show_default=True, help="Relative tolerance on residuals and gap."
    ),
    click.option("--gap-tol", type=float, help="A separate tolerance for the gap.  [default: --tol]"),
    click.option("--polish", is_flag=True, help="Once the gap is small enough, solve for feasibility alone."),
    click.option("--warm-start", metavar="DIR", help="Start from this solution."),
    click.option("--time-limit", type=float, metavar="S", help="Stop after this many seconds, loading included."),
    click.option("--iteration-limit", type=flags.Count(0), help="Stop after this many steps."),
    click.option(
        "--guard/--no-guard", default=True, help="Test in any units, or by PDLP's test alone.  [default: guard]"
    ),
    click.option("--out", metavar="DIR", help="Write the solution here."),
    flags.overwrite,
    flags.as_json,
    flags.quiet,
    flags.cluster,
    flags.threads,
    click.option("--device", type=click.Choice(DEVICES), default="auto", show_default=True, help="Where to compute."),
    flags.grid,
    flags.memory_limit,
    flags.scratch,
    click.option(
        "--working-set",
        type=click.Choice(SWITCHES),
        default="auto",
        show_default=True,
        help="Solve on a few columns at a time, and price the rest. With off, every step has all rows and columns.",
    ),
    click.option(
        "--presolve",
        type=click.Choice(SWITCHES),
        default="auto",
        show_default=True,
        help="Remove needless rows and columns.",
    ),
    click.option("--method", type=click.Choice(METHODS), default="halpern", show_default=True, help="The iteration."),
    click.option(
        "--metric",
        type=click.Choice(METRICS),
        default="auto",
        show_default=True,
        help="What sets the lengths of steps.",
    ),
    click.option("--crossover", is_flag=True, help="Go on to a vertex and its basis, by HiGHS on this machine."),
    click.option(
        "--checkpoint", metavar="DIR", help="Write checkpoints here, resume from them, and outlast lost workers."
    ),
    click.option("--checkpoint-every", type=float, metavar="S", help="Seconds between them.  [default: 300 or more]"),
)


def _solving_flags(command: Any) -> Any:
    for add in reversed(_FLAGS):
        command = add(command)
    return command


@click.command(short_help="Solve a dataset, or an MPS, LP, CBF or SDPA file.")
@flags.reading
@_solving_flags
def solve(open_input: flags.OpenInput, **given: Any) -> None:
    """Solve INPUT: a dataset, or an MPS, LP, CBF or SDPA file, plain or compressed. It may be a pipe, or - for stdin.

    The exit code is 0 if optimal, 3 if infeasible or unbounded, 4 at a limit, 130 if interrupted,
    2 for bad input and 1 for any other failure.
    """

    def run(start: Location | None, **settings: Any) -> tuple["Job[Any, Any]", Result]:
        from distlp.solving.problem_job import ProblemJob
        from distlp.solving.warm_start import WarmStart

        return (job := ProblemJob(start=start and WarmStart.at(start), **settings)), job.solve(open_input)

    _run(run, **given)


@click.command(short_help="Move mass between two tables of points.")
@click.argument("sources")
@click.argument("targets")
@click.option("--cost", default=COSTS[0], show_default=True, help=f"{', '.join(COSTS)}, or a .npy file with a matrix.")
@flags.storage
@_solving_flags
def transport(sources: str, targets: str, cost: str, **given: Any) -> None:
    """Find the cheapest plan that moves the masses of SOURCES to those of TARGETS.

    Each is a table in CSV, Parquet or .npy format: a row for each point, a column for each coordinate, and perhaps
    one named mass. --tol bounds how far the plan's cost may be from the least. The exit codes are those of solve.
    """

    def run(**settings: Any) -> tuple["Job[Any, Any]", Result]:
        from distlp.solving.transport_job import TransportJob

        job = TransportJob(**settings)
        return job, job.transport(partial(flags.open_clouds, sources, targets, cost, given["locate"])).result

    _run(run, **given)


for _flag in transport.params:  # the job refuses these with a reason, which is more help than an unknown flag
    if isinstance(_flag, click.Option) and _flag.name in {"polish", "crossover", "grid", "presolve", "working_set"}:
        _flag.hidden = True


def _run(
    run: Callable[..., tuple["Job[Any, Any]", Result]],
    locate: flags.Locate,
    out: str | None,
    overwrite: bool,
    warm_start: str | None,
    checkpoint: str | None,
    as_json: bool,
    quiet: bool,
    cluster: ClusterOptions,
    grid: str | None,
    **options: Any,
) -> None:
    interrupt, began = threading.Event(), time.monotonic()
    with signals_set(interrupt, owns_process=True), showing(quiet) as display:
        target, checkpoints, start = (
            None if place is None else locate(place) for place in (out, checkpoint, warm_start)
        )
        job, result = run(
            options=Options(grid=parse_grid(grid), **options),
            cluster=cluster,
            out=target,
            overwrite=overwrite,
            callback=display.check,
            start=start,
            checkpoint=checkpoints,
            meter=display.meter,
            keeps_vectors=False,
            interrupt=interrupt,
            began=began,
        )
    if as_json:
        print_json(result_document(job.fields_of(result)))
    else:
        print_fields(
            {**summary(job.fields_of(result)), **({"solution": str(target)} if target and result.workers else {})}
        )
    sys.exit(EXIT_CODES[result.status])
