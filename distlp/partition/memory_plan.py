"""Dividing the memory limit: whether tiles are held whole, or in panels that are partly streamed."""

import logging
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from distlp.linalg.vectors import STATE_VECTORS
from distlp.messages.errors import InputError
from distlp.model.pieces import PIECE_LENGTH
from distlp.partition.footprint import StorageTraits, cpu_bytes, index_bytes
from distlp.partition.sizes import Partition
from distlp.system.memory import MB, RUNTIME_BYTES, require_memory

logger = logging.getLogger(__name__)

PANEL_BYTES_PER_ENTRY, PANEL_BYTES_PER_LINE = 48, 192
"""The most that a panel takes for each entry and line, while it is built or in both streaming buffers."""
_PIECE_BYTES = 24 * PIECE_LENGTH
_PIECES_IN_TRANSIT, _PIECES_IN_ROUTING = 8, 8
_LARGEST_PANEL_BYTES = 256 * MB
_BATCH_RECORD_BYTES, _LONGEST_BATCH = 96, 8 * PIECE_LENGTH
_SPOOL_FRACTION = 0.04
_SPOOLED_LINE_BYTES = 48  # the best point, and five more vectors in polishing or for the result
_FACTOR_LINE_BYTES = 64  # up to four vectors, and as many temporaries
_COPIED_FIXED = 3  # the tile's, the copy's, and room for panels
_BOTH_SPOOLS = 2 * _SPOOL_FRACTION


@dataclass(frozen=True)
class MemoryPlan:
    """How a rank spends its memory limit. By default, everything is in memory."""

    panel_bytes: float = math.inf
    resident_bytes: float = math.inf
    """How much of the panels' arrays stays in memory."""
    batch_length: int = PIECE_LENGTH
    spool_bytes: float = math.inf
    """What names may take in memory, and snapshots too."""
    spare_bytes: float = math.inf
    """What a working set may take. In a streamed tile, it comes out of `resident_bytes`."""
    factor_bytes: float = math.inf
    """The same for a factored metric, beside its vectors. In a tile that is held whole, it shares this with the copy of
    the moving lines."""
    scratch_bytes: int = 0

    @property
    def streams(self) -> bool:
        return self.panel_bytes < math.inf


class DeviceMemory(NamedTuple):
    """A GPU's own memory."""

    holds_the_tile: bool
    for_panels: int


def least_panel_bytes(partition: Partition) -> int:
    return int(partition.largest_segment[partition.major] @ (PANEL_BYTES_PER_ENTRY, PANEL_BYTES_PER_LINE))


def first_that_fits(
    choices: Iterable[Partition], plan: Callable[[Partition], list[MemoryPlan]]
) -> tuple[Partition, list[MemoryPlan] | InputError]:
    """If none fits, the first choice comes with its refusal, as that is the one worth making room for."""
    refused: list[tuple[Partition, InputError]] = []
    for partition in choices:
        try:
            memory_plans = plan(partition)
        except InputError as refusal:
            refused.append((partition, refusal))
            continue
        if refused:
            logger.warning("the grid is used, as a better partition does not fit: %s", refused[0][1])
        return partition, memory_plans
    return refused[0]


def plan_memory(
    partition: Partition,
    traits: StorageTraits,
    threads: list[int],
    limits: list[int],
    held: list[float],
    gpus: list[DeviceMemory] | None,
    is_copied: bool = False,
) -> list[MemoryPlan]:
    """A plan for each rank. `held` is what a rank's slice of the input occupies already.

    A tile that `is_copied` by presolve is streamed if that alone leaves room for the copy.
    """
    entries, major, minor = partition.entries, partition.lines[partition.major], partition.lines[partition.major.other]
    ranks, least_panel = entries.size, least_panel_bytes(partition)
    # The size of the pieces that a rank handles at one time, which in a small problem are small too.
    transit = held + np.minimum(
        (_PIECES_IN_TRANSIT + min(ranks, _PIECES_IN_ROUTING)) * _PIECE_BYTES, 200.0 * (entries + major + minor).sum()
    )
    available = (np.array(limits) - RUNTIME_BYTES - transit) / (1 + _BOTH_SPOOLS)
    stepping, peak = cpu_bytes(partition, traits, max(threads))
    # The minor axis's state and data, an accumulator for each further thread, and three temporaries.
    fixed = 8 * minor * (STATE_VECTORS + traits.data_vectors[partition.major.other] + np.array(threads) - 1 + 3)
    fixed += index_bytes(partition)
    streamed = fixed + max(least_panel, _BATCH_RECORD_BYTES * PIECE_LENGTH)
    if is_copied and (np.maximum(streamed, _COPIED_FIXED * fixed) <= available).all():
        peak = peak + stepping + 2 * _FACTOR_LINE_BYTES * (major + minor)
    if (peak <= available).all() and all(gpu.holds_the_tile for gpu in gpus or []):
        # A working set leaves most of the tile's state untouched.
        spare = available - stepping + 8 * (STATE_VECTORS - 1) * major
        for_factor = available - stepping - _FACTOR_LINE_BYTES * (major + minor)
        spooled = _SPOOL_FRACTION * available
        spilled = np.maximum(_SPOOLED_LINE_BYTES * (major + minor) - spooled, 0).astype(int).tolist()
        return [
            MemoryPlan(
                spool_bytes=spooled[r], spare_bytes=spare[r], factor_bytes=for_factor[r], scratch_bytes=spilled[r]
            )
            for r in range(ranks)
        ]

    least = np.minimum(peak, streamed)
    tightest = int((least - available).argmax())
    needed = transit[tightest] + least[tightest] * (1 + _BOTH_SPOOLS)
    require_memory(limits[tightest], needed, "each worker of this solve" if ranks > 1 else "this solve")

    # All ranks stream if one does, and alike, because those of a band cut their shared lines the same way.
    rest = np.maximum(available - fixed, 0)
    for_panels = np.array([gpu.for_panels for gpu in gpus]) if gpus else rest
    panel_bytes = min(rest.min() / 4, for_panels.min() / 4, _LARGEST_PANEL_BYTES)
    resident = np.maximum(for_panels - max(panel_bytes, least_panel), 0)
    data = 8 * major * traits.data_vectors[partition.major]
    matrix = entries * (24 if gpus else 4 + traits.value_bytes) + 4 * major
    if gpus:  # every panel has a transpose, with an index pointer for each minor line
        built = PANEL_BYTES_PER_ENTRY * entries + PANEL_BYTES_PER_LINE * major
        matrix += 4 * minor * np.ceil(2 * built / max(panel_bytes, least_panel, 1)).astype(int)
    # Beside the matrix lie the unsorted entries, then the unsorted lines, then the state and snapshots.
    state = (8 * STATE_VECTORS + _SPOOLED_LINE_BYTES) * major
    scratch = matrix + np.max([entries * (8 + traits.value_bytes), 4 * major + 2 * data, data + state], axis=0)
    return [
        MemoryPlan(
            panel_bytes=panel_bytes,
            resident_bytes=resident[rank],
            batch_length=int(min(rest[rank] / _BATCH_RECORD_BYTES - PIECE_LENGTH, _LONGEST_BATCH)),
            spool_bytes=_SPOOL_FRACTION * available[rank],
            spare_bytes=resident[rank],
            factor_bytes=resident[rank] / 2 - _FACTOR_LINE_BYTES * minor[rank] - 8 * major[rank],
            scratch_bytes=int(scratch[rank] + (4 + _SPOOLED_LINE_BYTES) * minor[rank]),
        )
        for rank in range(ranks)
    ]
