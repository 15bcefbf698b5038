"""Dividing the memory limit: whether tiles are held whole, or in panels that are partly streamed."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from distlp.linalg.vectors import STATE_VECTORS
from distlp.model.pieces import PIECE_LENGTH
from distlp.partition.footprint import Variety, cpu_bytes
from distlp.partition.grid import Plan
from distlp.system.memory import MB, RUNTIME_BYTES, require_memory

ENTRY_BYTES, LINE_BYTES = 48, 192
"""The most that a panel takes for each entry and line, while it is built or in both streaming buffers."""
_PIECE_BYTES = 24 * PIECE_LENGTH
_PIECES_IN_TRANSIT = 8
_LARGEST_PANEL_BYTES = 256 * MB
_BATCH_RECORD_BYTES, _LONGEST_BATCH = 96, 8 * PIECE_LENGTH
_ASIDE_SHARE = 0.04
_ASIDE_LINE_BYTES = 48  # the best point, and five more vectors in polishing or for the result
_SIDE_SHARES = 2 * _ASIDE_SHARE


@dataclass(frozen=True)
class Allotment:
    """By default, everything is in memory."""

    panel_bytes: float = math.inf
    resident_bytes: float = math.inf
    """Of the panels' arrays."""
    batch_length: int = PIECE_LENGTH
    aside_bytes: float = math.inf
    """For names, and as much again for snapshots of the iterate."""
    spare_bytes: float = math.inf
    """What a working set may take. In a streamed tile, it comes out of `resident_bytes`."""
    scratch_bytes: int = 0

    @property
    def streams(self) -> bool:
        return self.panel_bytes < math.inf


class DeviceRoom(NamedTuple):
    """A GPU's own memory."""

    holds_the_tile: bool
    for_panels: int


def least_panel_bytes(plan: Plan) -> int:
    """A panel is at least one bin."""
    cut = plan.cuts[plan.major]
    return int((ENTRY_BYTES * cut.entries.max(axis=1) + LINE_BYTES * cut.bins.sizes).max(initial=0))


def allot(
    plan: Plan,
    variety: Variety,
    threads: list[int],
    limits: list[int],
    held: list[float],
    gpus: list[DeviceRoom] | None,
) -> list[Allotment]:
    """By rank, like the lists. `held` is what a rank's share of the input occupies already."""
    entries, major, minor = plan.entries, plan.lines(plan.major), plan.lines(plan.major.other)
    ranks, least_panel = entries.size, least_panel_bytes(plan)
    # The size of the pieces that a rank handles at one time, which in a small problem are small too.
    transit = held + np.minimum((_PIECES_IN_TRANSIT + ranks) * _PIECE_BYTES, 200.0 * (entries + major + minor).sum())
    room = (np.array(limits) - RUNTIME_BYTES - transit) / (1 + _SIDE_SHARES)
    stepping, peak = cpu_bytes(plan, variety, max(threads))
    if (peak <= room).all() and all(gpu.holds_the_tile for gpu in gpus or []):
        # A working set leaves most of the tile's state untouched.
        spare = room - stepping + 8 * (STATE_VECTORS - 1) * major
        aside = _ASIDE_SHARE * room
        spilled = np.maximum(_ASIDE_LINE_BYTES * (major + minor) - aside, 0).astype(int).tolist()
        return [Allotment(aside_bytes=aside[r], spare_bytes=spare[r], scratch_bytes=spilled[r]) for r in range(ranks)]

    # The minor axis's state and data, an accumulator for each further thread, and three temporaries.
    fixed = 8 * minor * (STATE_VECTORS + variety.data_vectors[plan.major.other] + np.array(threads) - 1 + 3)
    least = np.minimum(peak, fixed + max(least_panel, _BATCH_RECORD_BYTES * PIECE_LENGTH))
    tightest = int((least - room).argmax())
    needed = transit[tightest] + least[tightest] * (1 + _SIDE_SHARES)
    require_memory(limits[tightest], needed, "each worker of this solve" if ranks > 1 else "this solve")

    # All ranks stream if one does, and alike, because those of a band cut their shared lines the same way.
    rest = np.maximum(room - fixed, 0)
    for_panels = np.array([gpu.for_panels for gpu in gpus]) if gpus else rest
    panel_bytes = min(rest.min() / 4, for_panels.min() / 4, _LARGEST_PANEL_BYTES)
    resident = np.maximum(for_panels - max(panel_bytes, least_panel), 0)
    data = 8 * major * variety.data_vectors[plan.major]
    matrix = entries * (24 if gpus else 4 + variety.value_bytes) + 4 * major
    if gpus:  # every panel has a transpose, with an index pointer for each minor line
        matrix += (
            4
            * minor
            * np.ceil(2 * (ENTRY_BYTES * entries + LINE_BYTES * major) / max(panel_bytes, least_panel, 1)).astype(int)
        )
    # Beside the matrix lie the unsorted entries, then the unsorted lines, then the state and snapshots.
    state = (8 * STATE_VECTORS + _ASIDE_LINE_BYTES) * major
    scratch = matrix + np.max([entries * (8 + variety.value_bytes), 4 * major + 2 * data, data + state], axis=0)
    return [
        Allotment(
            panel_bytes=panel_bytes,
            resident_bytes=resident[rank],
            batch_length=int(min(rest[rank] / _BATCH_RECORD_BYTES - PIECE_LENGTH, _LONGEST_BATCH)),
            aside_bytes=_ASIDE_SHARE * room[rank],
            spare_bytes=resident[rank],
            scratch_bytes=int(scratch[rank] + (4 + _ASIDE_LINE_BYTES) * minor[rank]),
        )
        for rank in range(ranks)
    ]
