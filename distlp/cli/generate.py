"""`distlp generate`"""

from typing import Any

import click

from distlp.cli import flags
from distlp.display.showing import showing
from distlp.generators.energy import Energy
from distlp.generators.facility import Facility
from distlp.generators.flow import Flow
from distlp.generators.instance import Instance
from distlp.generators.market import Market
from distlp.generators.portfolio import Portfolio
from distlp.generators.quantile import Quantile
from distlp.generators.supply import Supply
from distlp.generators.transport import COSTS, Transport
from distlp.messages.wording import printable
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
def mcf(**given: Any) -> None:
    """Multi-commodity flow on a sparse network, written to OUT."""
    _write_sized(Flow, ("nodes", "arcs", "commodities"), **given)


@generate.command()
@click.option("--buses", type=flags.Count(4), help="Buses of the grid.")
@click.option("--hours", type=flags.Count(2), help="Hours that stand for the year.")
@_generator_flags
def energy(**given: Any) -> None:
    """Capacity expansion of a power system, written to OUT."""
    _write_sized(Energy, ("buses", "hours"), **given)


@generate.command()
@click.option("--products", type=flags.Count(), help="Products that share the machines and trucks.")
@click.option("--sites", type=flags.Count(), help="Sites that sell them.")
@click.option("--weeks", type=flags.Count(2), help="Weeks to plan for.")
@_generator_flags
def supply(**given: Any) -> None:
    """Production, stock and shipping, written to OUT."""
    _write_sized(Supply, ("products", "sites", "weeks"), **given)


@generate.command()
@click.option("--sites", type=flags.Count(), help="Sites that may open.")
@click.option("--customers", type=flags.Count(), help="Customers to serve.")
@_generator_flags
def facility(**given: Any) -> None:
    """Capacitated facility location, written to OUT."""
    _write_sized(Facility, ("sites", "customers"), **given)


@generate.command()
@click.option("--samples", type=flags.Count(), help="Observations.")
@click.option("--features", type=flags.Count(), help="Features of each, the intercept among them.")
@_generator_flags
def quantile(**given: Any) -> None:
    """Quantile regression on correlated features, written to OUT."""
    _write_sized(Quantile, ("samples", "features"), **given)


@generate.command()
@click.option("--assets", type=flags.Count(), help="Assets to choose among.")
@click.option("--groups", type=flags.Count(), help="Risk factors in each of nine families.")
@_generator_flags
def portfolio(**given: Any) -> None:
    """A QP: a portfolio under a factor model of risk, written to OUT."""
    _write_sized(Portfolio, ("assets", "groups"), **given)


@generate.command()
@click.option("--buyers", type=flags.Count(), help="Buyers, each with a budget.")
@click.option("--goods", type=flags.Count(), help="Goods in each of 16 sectors.")
@_generator_flags
def market(**given: Any) -> None:
    """A conic problem: a market's clearing prices, written to OUT."""
    _write_sized(Market, ("buyers", "goods"), **given)


def _write_sized(kind: Any, dimensions: tuple[str, ...], nnz: int | None, seed: int, **rest: Any) -> None:
    given = {name: rest.pop(name) for name in dimensions}
    _check_sizes(nnz, **given)
    _write(kind.with_nnz(nnz, seed) if nnz else kind(**given, seed=seed), **rest)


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
        header, nnz = generate(
            instance,
            target,
            cluster,
            overwrite=overwrite,
            threads=threads,
            memory_limit=memory_limit,
            meter=display.meter,
        )
    click.echo(printable(f"wrote {target}: {header.sizes(nnz)}"))
