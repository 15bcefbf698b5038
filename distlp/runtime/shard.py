"""Everything that the coordinator can ask of one rank. Arguments and answers are small and picklable."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from distlp.kernels.devices import release_gpu_memory
from distlp.linalg.communicator import Group, Peers, Traffic
from distlp.linalg.space import PRICING, STEPPING
from distlp.linalg.tile import Tile
from distlp.linalg.vectors import Field
from distlp.messages.progress import Meter
from distlp.methods.certificates import worker as rays
from distlp.methods.pdlp import worker as averaging
from distlp.methods.pdlp.worker import AdaptiveStep
from distlp.model.axis import Axis
from distlp.model.pieces import Cols, Entries, Floats, Indices, Rows
from distlp.partition.fingerprint import FingerprintedShare
from distlp.partition.histogram import Bins, Survey
from distlp.partition.inputs import DeliveredShare, Share
from distlp.partition.loading import Assignment, CrossedBounds, TileLoader
from distlp.partition.names import Names
from distlp.runtime.export import FOLDERS, solution_pieces
from distlp.storage.datasets.manifest import MANIFEST
from distlp.storage.prefetch import prefetched
from distlp.storage.solution import Values, read_values, write_values
from distlp.storage.spool import Held, Spool
from distlp.storage.stores.location import Location
from distlp.system.memory import release_freed_memory

if TYPE_CHECKING:
    from distlp.methods.working_set.worker import WorkingSet
    from distlp.storage.parquet.table import Table

Answer = TypeVar("Answer")


@dataclass(frozen=True)
class Loaded:
    named_axes: frozenset[Axis]
    crossed: CrossedBounds | None
    fingerprint: int


class Shard:
    tile: Tile
    """The one that is being solved: the whole problem's, or for a while the working set's."""
    _share: Share
    _working_set: WorkingSet

    def __init__(self, peers: Peers, meter: Meter) -> None:
        self.peers, self._meter = peers, meter
        self._everyone: Group | None = None
        self._devices_used: set[str] = set()
        self._problem = ExitStack()  # what is open for the sake of the loaded problem
        self._delivered_start: list[list[Held]] = []
        self._kept: dict[Axis, list[list[Held]]] = {}
        self._kept_spool = Spool(0, None)

    def call(self, method: Callable[..., Answer], arguments: tuple[Any, ...]) -> Answer:
        with np.errstate(all="ignore"):  # an overflow shows in the sums, and so in the status
            return method(self, *arguments)

    def sees_file(self, file: Location) -> bool:
        return file.exists()

    def traffic(self) -> Traffic:
        return self.peers.traffic

    # Loading

    def read_from(self, share: Share, dataset: Location | None) -> bool:
        """Returns whether this rank can see the dataset, if the share is of one."""
        self._free_problem()
        self._share = share
        return dataset is None or (dataset / MANIFEST).exists()

    def expect_pieces(self, allowance: float, scratch: str | None) -> None:
        self.read_from(DeliveredShare(spool := Spool(allowance, scratch)), None)
        self._problem.callback(spool.close)

    def deliver(self, piece: Entries | Rows | Cols) -> None:
        assert isinstance(self._share, DeliveredShare)
        self._share.add(piece)

    def survey(self, rows: Bins, cols: Bins, expected: float) -> Survey:
        def metered() -> Iterator[tuple[Indices, Indices]]:
            done = 0
            for positions in prefetched(self._share.pattern()):
                yield positions
                done += positions[0].size
                self._meter("planning", done, max(done, expected))

        return Survey.take(metered(), rows, cols)

    def load(self, assignment: Assignment, working_set_bytes: float | None) -> Loaded:
        self._devices_used.add(assignment.device)
        with self._problem.pop_all():  # the share has served once this ends
            loader = TileLoader(assignment, self.peers, self._meter)
            self._problem.callback(loader.name_spool.close)
            self._aside = Spool(assignment.allotment.aside_bytes, assignment.scratch)
            self._problem.callback(self._aside.close)
            share = FingerprintedShare(self._share)
            self.tile = loader.load(share if assignment.fingerprints else self._share, self._aside, self._problem)
        self._assignment, self._loader, self._layouts, self._names = assignment, loader, loader.layouts, loader.names
        self._is_warm = self._holds_ray = False
        if working_set_bytes is None or not assignment.allotment.streams:
            self.tile.panels.arrange()
        else:
            self.tile.panels.arrange(PRICING, assignment.allotment.resident_bytes - working_set_bytes)
        return Loaded(frozenset(loader.names), loader.crossed, share.total)

    def deliver_start(self, values: Values) -> None:
        self._delivered_start.append([self._aside.put(values.index), self._aside.put(values.value)])

    def start_from(self, axis: Axis, table: Table | None) -> None:
        """This rank's share of the point is in `table`, or else was delivered."""
        arrays = (list(map(self._aside.get, held)) for held in self._delivered_start)
        delivered = (Values(index, value, value) for index, value in arrays)
        length = (self._assignment.header.rows, self._assignment.header.cols)[axis]
        self._loader.load_point(self.tile, axis, delivered if table is None else read_values(table, length))
        self._delivered_start, self._is_warm = [], True

    def name_of(self, axis: Axis, index: int) -> str | None:
        """None unless this rank has the line, and the line has a name."""
        local = self._layouts[axis].find(index)
        return (
            None
            if local is None or axis not in self._names
            else self._names[axis].of(slice(local, local + 1))[0].as_py()
        )

    # Iterating

    def on_tile(self, function: Callable[..., Answer], arguments: tuple[Any, ...]) -> Answer:
        return function(self.tile, *arguments)

    def take_adaptive_steps(self, pace: AdaptiveStep, weight: float, count: int) -> AdaptiveStep:
        self._everyone = self._everyone or self.peers.group(range(self.peers.size), "cpu")
        return averaging.take_steps(self.tile, self._everyone, pace, weight, count)

    def present_ray(self, axis: Axis, factor: float, count: int) -> tuple[int, list[tuple[float, int]]]:
        """Returns how many lines the ray uses, and the weights and global indices of the `count` heaviest."""
        self._holds_ray = True
        rays.present(self.tile, axis, factor)
        used, heaviest = rays.heaviest_lines(self.tile, axis, count)
        return used, [(weight, int(self._layouts[axis].global_indices(np.array(line)))) for weight, line in heaviest]

    # The working set

    def count_moved(self) -> int:
        """How many columns a warm start has away from rest."""
        from distlp.methods.working_set.worker import count_moved

        return count_moved(self.tile) if self._is_warm else 0

    def stream_for_stepping(self) -> None:
        self.tile.panels.arrange(STEPPING, self._assignment.allotment.resident_bytes)

    def open_working_set(self) -> Floats:
        from distlp.methods.working_set.worker import WorkingSet

        self._working_set = WorkingSet(self.tile, self._assignment.header.rows, self.peers, self._meter)
        return self._working_set.open(self._is_warm)

    def on_working_set(self, function: Callable[..., Answer], arguments: tuple[Any, ...]) -> Answer:
        return function(self._working_set, *arguments)

    def restrict(self, holders: int, device: str) -> None:
        self._devices_used.add(device)
        self.tile = self._working_set.restrict(holders, device, self._assignment.threads)

    def absorb_restricted(self) -> None:
        self._working_set.absorb(self.tile)
        self.tile.backend.close()
        self.tile = self._working_set.whole

    def leave_working_set(self) -> None:
        self.stream_for_stepping()
        self._working_set.recall()
        self._working_set.spread(Field.POINT)
        del self._working_set

    # The answer

    def _pieces(self, axis: Axis, names: Names | None = None) -> Iterator[Values]:
        sense = None if self._holds_ray else self._assignment.header.sense
        return solution_pieces(self.tile, axis, self._layouts[axis], sense, names)

    def solution(self, axis: Axis) -> list[Values]:
        return list(self._pieces(axis))

    def write_solution(self, root: Location, named_axes: frozenset[Axis]) -> None:
        done, total = 0, sum(layout.length - layout.counted_from for layout in self._layouts)

        def metered(axis: Axis) -> Iterator[Values]:
            nonlocal done
            for values in self._pieces(axis, self._names.get(axis)):
                yield values
                done += values.index.size
                self._meter("writing", done, total)

        for axis in Axis:
            write_values(root, FOLDERS[axis], metered(axis), named=axis in named_axes)

    def keep_only_solution(self) -> dict[Axis, int]:
        """Free the tile. Returns how many pieces `solution_piece` has for each axis."""
        spool = self._kept_spool = Spool(self._assignment.allotment.aside_bytes, self._assignment.scratch)
        for axis in Axis:
            pieces = self._pieces(axis)
            self._kept[axis] = [
                [spool.put(v) for v in (each.index[:1].copy(), each.value, each.companion)] for each in pieces
            ]
        self._free_problem()
        return {axis: len(pieces) for axis, pieces in self._kept.items()}

    def solution_piece(self, axis: Axis, number: int) -> Values:
        first, value, companion = map(self._kept_spool.get, self._kept[axis][number])
        return Values(first + np.arange(value.size), value, companion)

    def start_from_kept_solution(self) -> None:
        """Make it the `point` of the problem that has been loaded since, and drop it."""
        for axis, pieces in self._kept.items():
            self._loader.load_point(self.tile, axis, (self.solution_piece(axis, n) for n in range(len(pieces))))
        self._drop_kept_solution()

    def _drop_kept_solution(self) -> None:
        self._kept = {}
        self._kept_spool.close()

    def _free_problem(self) -> None:
        loaded = hasattr(self, "tile")
        if loaded:
            self.tile.backend.close()
        self._problem.close()
        for name in ("tile", "_share", "_names", "_loader", "_working_set"):
            vars(self).pop(name, None)
        if loaded:
            release_freed_memory()
        if "cuda" in self._devices_used:
            release_gpu_memory()

    def close(self) -> None:
        self._free_problem()
        self._drop_kept_solution()
