"""How many bytes of GPU memory the ranks of a partition hold, and how many GPUs a problem needs."""

from dataclasses import replace
from typing import Any

import numpy as np

from distlp.kernels.cuda.kernels import BLOCK_THREADS, RUN, blocks_for
from distlp.kernels.interface import Sum
from distlp.linalg.vectors import STATE_VECTORS
from distlp.model.pieces import PIECE_LENGTH, Indices
from distlp.partition import loading
from distlp.partition.footprint import StorageTraits, halo_bytes, vector_bytes
from distlp.partition.grid import choose_grid
from distlp.partition.histogram import Histogram
from distlp.partition.sizes import Partition

RESERVE_BYTES = 1_500_000_000
"""An allowance, not a measurement, for the CUDA context, NCCL's buffers and cuSPARSE's workspace."""
MOST_GPUS = 1024
_PIECES_AT_ONCE = 5


def gpu_bytes(partition: Partition, traits: StorageTraits) -> Indices:
    """Each rank's bytes in distlp's own arrays at their peak, without the reserve."""
    entries, major, minor = partition.entries, partition.lines[partition.major], partition.lines[partition.major.other]
    panels = 1 + (partition.shared_lines[partition.major] > 0) + (entries + major) // loading.LARGEST_PANEL
    # Two copies of the indices and of the values, which both copies share if they are all equal.
    matrix = entries * (24 if traits.value_bytes else 16) + 4 * major + 4 * panels * minor
    lanes = BLOCK_THREADS * np.array([blocks_for(int(lines)) for lines in np.maximum(major, minor)])
    workspace = 8 * len(Sum) * lanes + 8 * np.minimum(entries, loading.LARGEST_PANEL) // RUN
    # Scaling and the test of a ray take two products of one axis, and the ray itself on the other.
    passing = 8 * np.maximum(2 * major + minor, 2 * minor + major)
    # The guard and its repair hold two products, and work on them a piece at a time.
    longer = np.maximum(major, minor)
    passing = np.maximum(passing, 8 * (2 * longer + _PIECES_AT_ONCE * np.minimum(longer, PIECE_LENGTH)))
    total: Any = matrix + vector_bytes(partition, traits) + workspace + passing + halo_bytes(partition)
    return total


def unstreamed_bytes(partition: Partition, traits: StorageTraits) -> Indices:
    """What stays on each GPU when the panels are streamed: the minor axis's vectors, with
    three temporaries, a transposed panel's index pointers, and the kernels' partial sums."""
    axis = partition.major.other
    minor, lanes = partition.lines[axis], BLOCK_THREADS * blocks_for(int(partition.lines[partition.major].max()))
    return minor * (8 * (STATE_VECTORS + 3 + traits.data_vectors[axis]) + 4) + 8 * len(Sum) * lanes


def gpus_needed(histogram: Histogram, partition: Partition, gpu_memory: int, traits: StorageTraits) -> int | None:
    """A count of GPUs whose grid fits beside the reserve, where one fewer does not. None if none is found.

    If `partition` is of the graph, the count is an estimate that keeps its shared lines and divides the rest.
    """
    available, too_few, count = gpu_memory - RESERVE_BYTES, 0, 1
    if partition.grid is None:
        shared = replace(partition, entries=0 * partition.entries, lines=partition.shared_lines)
        fullest, fixed = (int(gpu_bytes(each, traits).max()) for each in (partition, shared))
        return (
            max(-(-(fullest - fixed) * partition.entries.size // (available - fixed)), 1) if fixed < available else None
        )

    def fits(gpus: int) -> bool:
        return bool(gpu_bytes(choose_grid(histogram, gpus), traits).max() <= available)

    while not fits(count):
        if available <= 0 or count >= MOST_GPUS:
            return None
        too_few, count = count, 2 * count
    while count - too_few > 1:
        middle = (too_few + count) // 2
        too_few, count = (too_few, middle) if fits(middle) else (middle, count)
    return count
