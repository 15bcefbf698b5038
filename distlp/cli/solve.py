"""`distlp solve`"""

import sys
import threading
import time
from typing import Any

import click

from distlp.cli import flags
from distlp.cli.display import showing
from distlp.cli.wording import duration, figure_fields, print_fields, print_json
from distlp.io.location import Location
from distlp.io.solution import result_document
from distlp.io.sources import Duplicates, open_source
from distlp.options import DEFAULT_TOLERANCE, DEVICES, METHODS, SWITCHES, ClusterOptions, Options, parse_grid
from distlp.result import Result, Status
from distlp.signals import signals_set

EXIT_CODES = {
    Status.OPTIMAL: 0,
    Status.NUMERICAL_ERROR: 1,
    Status.PRIMAL_INFEASIBLE: 3,
    Status.DUAL_INFEASIBLE: 3,
    Status.TIME_LIMIT: 4,
    Status.ITERATION_LIMIT: 4,
    Status.INTERRUPTED: 130,
}


@click.command(short_help="Solve a dataset, an MPS file or an LP file.")
@click.argument("path", metavar="INPUT")
@click.option("--tol", default=DEFAULT_TOLERANCE, show_default=True, help="Relative tolerance on residuals and gap.")
@click.option("--gap-tol", type=float, help="A separate tolerance for the gap.  [default: --tol]")
@click.option("--polish", is_flag=True, help="Once the gap is small enough, solve for feasibility alone.")
@click.option("--warm-start", metavar="DIR", help="Start from this solution.")
@click.option("--time-limit", type=float, metavar="S", help="Stop after this many seconds, loading included.")
@click.option("--iteration-limit", type=flags.Count(0), help="Stop after this many steps.")
@click.option("--guard/--no-guard", default=True, help="Test each single row and column too.  [default: guard]")
@click.option("--out", metavar="DIR", help="Write the solution here.")
@flags.overwrite
@flags.as_json
@flags.quiet
@flags.cluster
@flags.threads
@click.option("--device", type=click.Choice(DEVICES), default="auto", show_default=True, help="Where to compute.")
@flags.grid
@flags.memory_limit
@flags.scratch
@click.option(
    "--working-set",
    type=click.Choice(SWITCHES),
    default="auto",
    show_default=True,
    help="Solve on a few columns at a time, and price the rest.",
)
@click.option(
    "--presolve", type=click.Choice(SWITCHES), default="auto", show_default=True, help="By HiGHS, in this process."
)
@click.option("--method", type=click.Choice(METHODS), default="halpern", show_default=True, help="The iteration.")
@click.option("--crossover", is_flag=True, help="Go on to a vertex and its basis, by HiGHS in this process.")
@click.option("--checkpoint", metavar="DIR", help="Write checkpoints here, resume from them, and outlast lost workers.")
@click.option("--checkpoint-every", type=float, metavar="S", help="Seconds between them.  [default: 300 or more]")
@flags.duplicates
def solve(
    path: str,
    out: str | None,
    overwrite: bool,
    warm_start: str | None,
    checkpoint: str | None,
    as_json: bool,
    quiet: bool,
    cluster: ClusterOptions,
    grid: str | None,
    duplicates: Duplicates,
    **options: Any,
) -> None:
    """Solve INPUT: a dataset, or an MPS or LP file, plain or compressed.

    The exit code is 0 if optimal, 3 if infeasible or unbounded, 4 at a limit, 130 if interrupted,
    2 for bad input and 1 for any other failure.
    """
    interrupt, began = threading.Event(), time.monotonic()
    with signals_set(interrupt, owns_process=True), showing(quiet) as display:
        from distlp.solving.run import Run
        from distlp.solving.warm_start import WarmStart

        target, checkpoints = (None if place is None else Location.of(place) for place in (out, checkpoint))
        run = Run(Options(grid=parse_grid(grid), **options), cluster, target, overwrite, display.check)
        run.start, run.checkpoint, run.meter = WarmStart.of(warm_start), checkpoints, display.meter
        run.keeps_vectors, run.interrupt, run.began = False, interrupt, began
        result = run.solve(lambda meter: open_source(Location.of(path), duplicates=duplicates, meter=meter))
    if as_json:
        print_json(result_document(result.to_dict()))
    else:
        print_fields({**_summary(result), **({"solution": str(target)} if target and result.workers else {})})
    sys.exit(EXIT_CODES[result.status])


def _summary(result: Result) -> dict[str, str]:
    workers = f"{result.workers} workers, {result.grid[0]}x{result.grid[1]}" if result.workers > 1 else "1 worker"
    return {
        "status": f"{result.status}: {result.message}",
        **figure_fields(result.to_dict()),
        "steps": f"{result.iterations:,} with {result.restarts} restarts"
        + ("" if result.resumed_from_iteration is None else f", resumed from step {result.resumed_from_iteration:,}"),
        "time": f"{duration(result.solve_seconds)} solving, {duration(result.total_seconds)} in all",
        **({"ran on": f"{result.device}, {workers}"} if result.workers else {}),
    }
