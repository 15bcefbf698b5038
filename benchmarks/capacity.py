"""The capacity table of docs/gpu.md: the plan that `distlp info` makes, for problems too large to generate.

python -m benchmarks.capacity [--gpu-memory 80e9]
"""

import argparse

import numpy as np

from distlp.generators.flow import Flow
from distlp.generators.transport import Transport
from distlp.model.pieces import Indices
from distlp.partition.footprint import StorageTraits
from distlp.partition.gpu_footprint import MOST_GPUS, RESERVE_BYTES, gpu_bytes
from distlp.partition.grid import choose_partition
from distlp.partition.histogram import Bins, Histogram
from distlp.system.memory import format_bytes

# Transport's entries are all 1 and its rows equalities. Columns vary in cost and step alone.
TRAITS = {Transport: StorageTraits(0, (2, 2)), Flow: StorageTraits(4, (3, 2))}


def _striped(rows: Indices, cols: Indices, period: int) -> Indices:
    """Of the first `cols` columns, each with an entry in row `col % period`: how many are in the first `rows`."""
    return cols // period * rows + np.minimum(cols % period, rows)


def entries_before(instance: Transport | Flow, row: Indices, col: Indices) -> Indices:
    """How many entries lie above `row` and left of `col`. The heads of a flow's arcs are taken as evenly spread."""
    if isinstance(instance, Transport):
        sources, targets = instance.sources, instance.targets
        return np.minimum(np.minimum(row, sources) * targets, col) + _striped(
            np.maximum(row - sources, 0), col, targets
        )
    nodes, arcs, commodities = instance.nodes, instance.arcs, instance.commodities
    whole = np.minimum(np.minimum(row // nodes, col // arcs), commodities)
    node, arc = np.minimum(row - whole * nodes, nodes), np.minimum(col - whole * arcs, arcs)
    balances = 2 * whole * arcs + _striped(node, arc, nodes) + node * arc // nodes
    return balances + _striped(np.maximum(row - commodities * nodes, 0), col, arcs)


def histogram_of(instance: Transport | Flow, workers: int) -> Histogram:
    rows, cols = (Bins.of(length, workers) for length in (instance.header.rows, instance.header.cols))
    row_edges, col_edges = (np.append(bins.starts, bins.length) for bins in (rows, cols))
    per_cell = np.diff(np.diff(entries_before(instance, row_edges[:, None], col_edges), axis=0), axis=1).ravel()
    cells = np.flatnonzero(per_cell > 0)
    return Histogram(rows, cols, cells, per_cell[cells])


def table_row(instance: Transport | Flow, gpu_memory: int) -> list[str]:
    """For the fewest GPUs, among powers of two, that hold the instance."""
    for gpus in (2**power for power in range(MOST_GPUS.bit_length())):
        partition = choose_partition(histogram_of(instance, gpus), gpus)
        fullest = gpu_bytes(partition, TRAITS[type(instance)]).max() + RESERVE_BYTES
        if fullest <= gpu_memory:
            return [
                str(gpus),
                "{}x{}".format(*partition.grid),
                format_bytes(fullest),
                format_bytes(partition.bytes_per_step.max()),
            ]
    return [f"over {MOST_GPUS}", "", "", ""]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--gpu-memory", type=float, default=80e9, help="bytes")
    gpu_memory = int(parser.parse_args().gpu_memory)
    print("| Problem | Nonzeros | GPUs | Grid | Memory per GPU | Sent per GPU and step |\n|---|---|---|---|---|---|")
    for kind in TRAITS:
        for power in (9, 10, 11):
            cells = [kind.__name__.lower(), f"1e{power}", *table_row(kind.with_nnz(10**power), gpu_memory)]
            print(f"| {' | '.join(cells)} |")


if __name__ == "__main__":
    main()
