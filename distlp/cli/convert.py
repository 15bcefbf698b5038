"""`distlp convert`"""

from typing import Any

import click

from distlp.cli import flags
from distlp.display.showing import showing
from distlp.messages.wording import printable
from distlp.options import ClusterOptions


@click.command(short_help="Write any input as a dataset, or as MPS.")
@flags.reading
@click.argument("out")
@flags.overwrite
@flags.cluster
@flags.memory_limit
@flags.scratch
@flags.quiet
def convert(
    open_input: flags.OpenInput, locate: flags.Locate, out: str, quiet: bool, cluster: ClusterOptions, **options: Any
) -> None:
    """Write INPUT as a dataset at OUT, or as MPS if OUT is -, a pipe, or a .mps or .qps file, compressed or not."""
    from distlp.runtime.conversion import convert_on

    target = locate(out)
    with showing(quiet) as display:
        header, nnz = convert_on(cluster, open_input(display.meter), target, meter=display.meter, **options)
    click.echo(printable(f"wrote {target}: {header.sizes(nnz)}"), err=target.is_pipe)
