"""`distlp generate`"""

from typing import Any

import click

from distlp.cli import flags
from distlp.display.showing import showing
from distlp.generators.flow import Flow
from distlp.generators.instance import Instance
from distlp.generators.transport import COSTS, Transport
from distlp.messages.wording import printable, sizes
from distlp.options import ClusterOptions


@click.group()
def generate() -> None:
    """Write a test problem of any size as a dataset."""


def _generator_flags(command: flags.Command) -> flags.Command:
    nnz = click.option("--nnz", type=flags.Count(), help="Choose the sizes for this many nonzeros, such as 1e9.")
    seed = click.option("--seed", type=int, default=0, show_default=True, help="The same seed gives the same data.")
    for add in (
        flags.storage,
        flags.memory_limit,
        flags.threads,
        flags.cluster,
        flags.quiet,
        flags.overwrite,
        seed,
        nnz,
        click.argument("out"),
    ):
        command = add(command)
    return command


@generate.command()
@click.option("--sources", type=flags.Count(), help="Points that send mass.")
@click.option("--targets", type=flags.Count(), help="Points that receive it.")
@click.option("--cost", type=click.Choice(COSTS), default=COSTS[0], show_default=True, help="Of moving a unit.")
@_generator_flags
def ot(nnz: int | None, sources: int, targets: int, cost: str, seed: int, **rest: Any) -> None:
    """Optimal transport between two point clouds, written to OUT."""
    _check_sizes(nnz, sources=sources, targets=targets)
    _write(Transport.with_nnz(nnz, cost, seed) if nnz else Transport(sources, targets, cost, seed), **rest)


@generate.command()
@click.option("--nodes", type=flags.Count(2), help="Nodes of the network.")
@click.option("--arcs", type=flags.Count(2), help="Arcs of the network, at least one per node.")
@click.option("--commodities", type=flags.Count(), help="Commodities that share the arcs' capacities.")
@_generator_flags
def mcf(nnz: int | None, nodes: int, arcs: int, commodities: int, seed: int, **rest: Any) -> None:
    """Multi-commodity flow on a sparse network, written to OUT."""
    _check_sizes(nnz, nodes=nodes, arcs=arcs, commodities=commodities)
    _write(Flow.with_nnz(nnz, seed) if nnz else Flow(nodes, arcs, commodities, seed), **rest)


def _check_sizes(nnz: int | None, **dimensions: int | None) -> None:
    if any((size is None) == (nnz is None) for size in dimensions.values()):
        raise click.UsageError(f"give either --nnz, or all of {', '.join(f'--{name}' for name in dimensions)}")


def _write(
    instance: Instance,
    out: str,
    locate: flags.Locate,
    overwrite: bool,
    quiet: bool,
    cluster: ClusterOptions,
    threads: int | None,
    memory_limit: int | None,
) -> None:
    from distlp.generators.writing import generate

    target = locate(out)
    with showing(quiet) as display:
        nnz = generate(
            instance,
            target,
            cluster,
            overwrite=overwrite,
            threads=threads,
            memory_limit=memory_limit,
            meter=display.meter,
        )
    click.echo(printable(f"wrote {target}: {sizes(instance.header.rows, instance.header.cols, nnz)}"))
