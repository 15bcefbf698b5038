"""Getting a problem from its source into the team's tiles."""

import logging
from dataclasses import dataclass, replace

from distlp.messages.errors import InputError
from distlp.messages.wording import sizes
from distlp.methods.working_set.sizing import Extent, wants_working_set
from distlp.model.arrays import Arrays
from distlp.model.axis import Axis
from distlp.model.pieces import Entries, Header, Source
from distlp.options import Device, Options
from distlp.partition.footprint import Variety, variety_of
from distlp.partition.grid import Plan, choose_plan
from distlp.partition.histogram import Bins, Survey
from distlp.partition.loading import LARGEST_PANEL, Assignment, CrossedBounds
from distlp.partition.memory_plan import Allotment
from distlp.runtime.executor import LocalTeam, Team
from distlp.runtime.shard import Shard
from distlp.solving.devices import device_rooms, free_device_bytes
from distlp.solving.resources import DELIVERED_SHARE, Resources, prepare_scratch
from distlp.solving.warm_start import WarmStart
from distlp.storage.sources import is_dataset, naming_culprits
from distlp.system.memory import format_bytes

logger = logging.getLogger(__name__)

_FIRST_SETS_OF_ROOM = 8


@dataclass(frozen=True)
class Distributed:
    """What the caller's process knows of a loaded problem."""

    header: Header
    extent: Extent
    plan: Plan
    working_set_bytes: float | None
    """What each rank has for a working set, if the solve is to use one."""
    threads: list[int]
    named_axes: frozenset[Axis]
    crossed: CrossedBounds | None
    fingerprint: int

    def fits(self, columns: float, per_row: int) -> bool:
        addressable = columns * (1 + self.extent.nnz / max(self.extent.cols, 1)) <= LARGEST_PANEL
        return addressable and self.extent.bytes_for(columns, per_row, max(self.threads)) <= (
            self.working_set_bytes or 0
        )


def distribute(
    team: Team,
    source: Source,
    options: Options,
    device: Device,
    start: WarmStart | None = None,
    fingerprints: bool = False,
) -> Distributed:
    resources = Resources.of(team, options)
    header, nnz, delivered = _hand_out(team, source, resources, options.scratch)
    logger.info(f"{header.name or 'problem'}: {sizes(header.rows, header.cols, nnz)}")
    if start:
        start.check(header)
    extent, threads = Extent(header.rows, header.cols, nnz), max(resources.threads)
    bins = Bins.of(header.rows, team.size), Bins.of(header.cols, team.size)
    survey = Survey.merge(team.run(Shard.survey, *bins, nnz / team.size))
    variety = variety_of(source) if is_dataset(source) else Variety()

    room = None
    if wants_working_set(options.working_set, options.grid, extent):
        plan = replace(choose_plan(survey, team.size, (1, team.size)), by_columns=True)
        allotments = resources.allotments(plan, variety, delivered / team.size)
        room = _room_for_working_set(extent, allotments, free_device_bytes(team, device), threads)
    if room is None:
        plan = choose_plan(survey, team.size, options.grid)
        gpus = device_rooms(team, device, plan, survey, variety)
        allotments = resources.allotments(plan, variety, delivered / team.size, gpus)
    if team.size > 1:
        logger.info(f"{team.size} workers in a {plan.grid[0]}x{plan.grid[1]} grid")
    prepare_scratch(team, options.scratch, needs := [each.scratch_bytes for each in allotments])
    if allotments[0].streams:
        logger.info(f"what does not fit in memory is streamed, through up to {format_bytes(sum(needs))} of scratch")

    tile_device = device if room is None else Device.CPU  # columns are priced where they are stored
    assignments = {
        rank: (
            Assignment(header, plan, tile_device, resources.threads[rank], each, options.scratch, fingerprints),
            room,
        )
        for rank, each in enumerate(allotments)
    }
    with naming_culprits(source):
        tiles = team.run_each(Shard.load, assignments)
    if start:
        start.apply(team, header)
    crossed = min((tile.crossed for tile in tiles if tile.crossed), default=None)
    named_axes = frozenset().union(*(tile.named_axes for tile in tiles))
    fingerprint = sum(tile.fingerprint for tile in tiles) % 2**64
    return Distributed(header, extent, plan, room, resources.threads, named_axes, crossed, fingerprint)


def _room_for_working_set(extent: Extent, allotments: list[Allotment], on_device: float, threads: int) -> float | None:
    per_row, ranks = extent.first_per_row, len(allotments)
    spare = min(on_device, *(each.spare_bytes for each in allotments))
    first = extent.bytes_for(min(extent.rows * per_row, extent.cols) / ranks, per_row, threads)
    if first > spare:
        logger.info("a working set would not fit in memory; using all columns")
        return None
    return min(spare, _FIRST_SETS_OF_ROOM * first) if allotments[0].streams else spare


def _hand_out(team: Team, source: Source, resources: Resources, scratch: str | None) -> tuple[Header, int, int]:
    """Tell each rank which blocks of a dataset to read; stream anything else to the ranks in turn.

    Returns the header, the number of entries, and the bytes that were sent.
    """
    if is_dataset(source):
        shares = {rank: (source.share(rank, team.size), source.location) for rank in range(team.size)}
        for name, sees in zip(team.names, team.run_each(Shard.read_from, shares), strict=True):
            if not sees:
                raise InputError(f"{source.location}: worker {name} cannot see it; put it on shared storage")
        return source.header, source.nnz, 0
    if isinstance(source, Arrays) and isinstance(team, LocalTeam):
        team.run(Shard.read_from, source, None)
        return source.header, source.nnz, 0
    team.run(Shard.expect_pieces, DELIVERED_SHARE * min(resources.memory), scratch)
    nnz = sent = 0
    for turn, piece in enumerate(source.pieces()):
        if isinstance(piece, Header):
            header = piece
        else:
            team.run_each(Shard.deliver, {turn % team.size: (piece,)})
            nnz += piece.value.size if isinstance(piece, Entries) else 0
            sent += sum(column.nbytes for column in vars(piece).values() if column is not None)
    return header, nnz, sent
