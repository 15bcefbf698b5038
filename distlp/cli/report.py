"""`distlp report`"""

import click

from distlp.cli import flags
from distlp.display.showing import showing
from distlp.messages.wording import printable
from distlp.storage.solution import REPORT


@click.command(short_help="Draw a solve's convergence, time and traffic as one HTML page.")
@click.argument("solution")
@click.option("--out", "-o", metavar="FILE", help=f"Write the page here.  [default: SOLUTION/{REPORT}]")
@click.option("--overwrite", is_flag=True, help="Replace a file that is not a report.")
@flags.storage
def report(solution: str, out: str | None, overwrite: bool, locate: flags.Locate) -> None:
    """Write one self-contained HTML page about SOLUTION, a directory written by `distlp solve --out`."""
    from distlp.report.page import write_report

    file = locate(solution) / REPORT if out is None else locate(out)
    with showing(quiet=False):
        write_report(locate(solution), file, overwrite=overwrite)
    click.echo(printable(f"wrote {file}"), err=file.is_pipe)
