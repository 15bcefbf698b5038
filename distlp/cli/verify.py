"""`distlp verify`"""

import sys
from typing import Any

import click

from distlp.cli import flags
from distlp.cli.printing import print_fields, print_json
from distlp.display.showing import showing
from distlp.messages.wording import figure_fields


@click.command(short_help="Check a solution against its problem.")
@flags.reading
@click.argument("solution")
@click.option("--tol", type=float, help="Test at this tolerance.  [default: that of the solve]")
@click.option("--gap-tol", type=float, help="And the gap at this one.  [default: --tol, or that of the solve]")
@click.option(
    "--guard/--no-guard", default=None, help="Test in any units, or by PDLP's test alone.  [default: as the solve]"
)
@flags.cluster
@flags.memory_limit
@flags.scratch
@flags.as_json
@flags.quiet
def verify(
    open_input: flags.OpenInput, locate: flags.Locate, solution: str, as_json: bool, quiet: bool, **options: Any
) -> None:
    """Recompute the verdict on SOLUTION by streaming its files and INPUT. Exit with 0 only if it holds."""
    from distlp.verification.verdict import verify

    with showing(quiet) as display:
        verdict = verify(open_input(display.meter), locate(solution), meter=display.meter, **options)
    if as_json:
        claim = {
            "holds": verdict.holds,
            "status": verdict.status,
            "tol": verdict.tol,
            "gap_tol": verdict.gap_tol,
            "guard": verdict.guard,
        }
        print_json({**claim, **verdict.figures, "faults": verdict.faults, "warnings": verdict.warnings})
    else:
        test = f"tolerance {verdict.tol:g}, gap {verdict.gap_tol:g}, {'with' if verdict.guard else 'without'} the guard"
        test = "the ray is a proof" if "ray_gain" in verdict.figures else test
        outcome = "verified" if verdict.holds else "FAILED: " + "; ".join(verdict.faults)
        print_fields({"claim": verdict.status, "test": test, **figure_fields(verdict.figures), "verdict": outcome})
    sys.exit(0 if verdict.holds else 1)
