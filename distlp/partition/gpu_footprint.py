"""How many bytes of GPU memory the ranks of a plan hold, and how many GPUs a problem needs."""

from typing import Any

import numpy as np

from distlp.kernels.cuda.kernels import BLOCK_THREADS, RUN, blocks_for
from distlp.kernels.interface import Sum
from distlp.linalg.vectors import STATE_VECTORS
from distlp.model.pieces import PIECE_LENGTH, Indices
from distlp.partition import loading
from distlp.partition.footprint import Variety, vector_bytes
from distlp.partition.grid import Plan, choose_plan
from distlp.partition.histogram import Survey

RESERVE_BYTES = 1_500_000_000
"""An allowance, not a measurement, for the CUDA context, NCCL's buffers and cuSPARSE's workspace."""
MOST_GPUS = 1024
_PIECES_AT_ONCE = 5


def gpu_bytes(plan: Plan, variety: Variety) -> Indices:
    """By rank: distlp's own arrays at their peak, without the reserve."""
    entries, major, minor = plan.entries, plan.lines(plan.major), plan.lines(plan.major.other)
    panels = 1 + (plan.shared_lines(plan.major) > 0) + (entries + major) // loading.LARGEST_PANEL
    # Two copies of the indices and of the values, which both copies share if they are all equal.
    matrix = entries * (24 if variety.value_bytes else 16) + 4 * major + 4 * panels * minor
    lanes = BLOCK_THREADS * np.array([blocks_for(int(lines)) for lines in np.maximum(major, minor)])
    workspace = 8 * len(Sum) * lanes + 8 * np.minimum(entries, loading.LARGEST_PANEL) // RUN
    # Scaling and the test of a ray take two products of one axis, and the ray itself on the other.
    passing = 8 * np.maximum(2 * major + minor, 2 * minor + major)
    # The guard and its repair hold two products, and work on them a piece at a time.
    longer = np.maximum(major, minor)
    passing = np.maximum(passing, 8 * (2 * longer + _PIECES_AT_ONCE * np.minimum(longer, PIECE_LENGTH)))
    total: Any = matrix + vector_bytes(plan, variety) + workspace + passing
    return total


def unstreamed_bytes(plan: Plan, variety: Variety) -> Indices:
    """By rank: what stays on the GPU when the panels are streamed. It is the minor axis's vectors, with
    three temporaries, a transposed panel's index pointers, and the kernels' partial sums."""
    axis = plan.major.other
    minor, lanes = plan.lines(axis), BLOCK_THREADS * blocks_for(int(plan.lines(plan.major).max()))
    return minor * (8 * (STATE_VECTORS + 3 + variety.data_vectors[axis]) + 4) + 8 * len(Sum) * lanes


def gpus_needed(survey: Survey, gpu_memory: int, variety: Variety) -> int | None:
    """A count of GPUs whose plan fits beside the reserve, where one fewer does not. None if none is found."""
    room, too_few, count = gpu_memory - RESERVE_BYTES, 0, 1

    def fits(gpus: int) -> bool:
        return bool(gpu_bytes(choose_plan(survey, gpus), variety).max() <= room)

    while not fits(count):
        if room <= 0 or count >= MOST_GPUS:
            return None
        too_few, count = count, 2 * count
    while count - too_few > 1:
        middle = (too_few + count) // 2
        too_few, count = (too_few, middle) if fits(middle) else (middle, count)
    return count
