"""The job of a batch. A small problem's members are spread over workers and cores. A large one's each take all."""

import logging
import math
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain, pairwise
from typing import Any

from distlp.messages.errors import InputError
from distlp.messages.progress import Meter
from distlp.model.arrays import Arrays
from distlp.model.members import Members
from distlp.model.pieces import Header, Piece, Source, columns_of
from distlp.options import Device
from distlp.result import Result
from distlp.runtime.executor import Executor
from distlp.runtime.resources import Resources
from distlp.solving.batch import lanes
from distlp.solving.batch.lanes import ITEM_BYTES, Lane, LanePlan, plan_lanes
from distlp.solving.batch.series import SeriesJob, names_in, with_names
from distlp.storage.sources import is_dataset, naming_culprits
from distlp.system.memory import RUNTIME_BYTES

logger = logging.getLogger(__name__)

_LARGEST_SMALL = 1e7
"""In entries and lines. Beyond that, the workers share each member's steps well enough."""


class BatchJob(SeriesJob):
    advice_after_loss = "a batch does not outlast a lost worker; solve it again, in smaller batches if that recurs"

    def solve_all(self, members: Members, open_source: Callable[[Meter], Source]) -> list[Result]:
        asked = {
            "out": self.out,
            "checkpoint": self.checkpoint,
            "crossover": self.options.crossover,
            "presolve": self.options.presolve == "on",
        }
        for feature in filter(asked.get, asked):
            raise InputError(f"{feature} is not for a batch; leave that option out, or solve the members one by one")
        results: dict[int, Result] = {}
        unstarted = self.solve_members(members, open_source, results.__setitem__)
        return [results.get(number, unstarted) for number in range(len(members))]

    def _solve_on(
        self, executor: Executor, device_for: Callable[[int], Device], source: Source, checkpoints: Any
    ) -> tuple[None, Result]:
        resources = Resources.of(executor, self.options.threads, self.options.memory_limit)
        room = min((min(resources.memory) - RUNTIME_BYTES) / ITEM_BYTES, _LARGEST_SMALL)
        if len(self._members) > 1 and sum(resources.threads) > 1 and not self.options.grid:
            source = _read_if_small(source, room)
            if isinstance(source, Arrays) and sum(size := _size(source)) <= room:
                device, left = device_for(size[0]), self._budget.deadline - time.monotonic()
                threads = resources.threads if device is Device.CPU else [1] * executor.size
                plans = [
                    plan_lanes(*size, self._members, executor.size, *each, left)
                    for each in zip(threads, resources.memory, strict=True)
                ]
                if sum(each.lanes for each in plans) > 1:
                    self._spread(executor, source, self._shares(plans, device, resources, left))
                    return None, self._unstarted()
        return super()._solve_on(executor, device_for, source, checkpoints)

    def _shares(
        self, plans: list[LanePlan], device: Device, resources: Resources, left: float
    ) -> dict[int, list[Lane]]:
        """Neighbours stay together, since they tend to be alike. So the answers do not depend on timing either."""
        members = self._members
        options = replace(self.options, device=device.value, time_limit=max(left, 0) if left < math.inf else None)
        counts, shares = lanes.in_use(plans, len(members)), dict[int, list[Lane]]()
        lags = [plans[rank].lag * (turn > 0) for rank, count in counts.items() for turn in range(count)]
        for rank, (first, end) in zip(counts.elements(), pairwise(lanes.edges(len(members), lags)), strict=True):
            share, has_children = shares.setdefault(rank, []), plans[rank].has_children
            shared = 0 if has_children else RUNTIME_BYTES
            memory = shared + (resources.memory[rank] - shared) // counts[rank]
            own = replace(options, threads=resources.threads[rank] // counts[rank], memory_limit=memory)
            share.append(Lane(first, members.between(first, end), own, is_child=has_children and bool(share)))
        logger.info(f"{len(members):,} members in {len(lags)} lanes, on {len(shares)} of the workers")
        return shares

    def _spread(self, executor: Executor, problem: Arrays, shares: dict[int, list[Lane]]) -> None:
        self._members.check(problem.header)
        if self.start:
            self.start.check(problem.header)
        begin = partial(lanes.begin, problem=problem, start=self.start)
        executor.call(begin, {rank: (share,) for rank, share in shares.items()})
        self._cancellation.is_enabled = False
        self._collect(executor, list(shares))

    def _collect(self, executor: Executor, ranks: list[int]) -> None:
        names = None
        while ranks:
            answers = executor.call(lanes.collect, dict.fromkeys(ranks, (self.interrupt.is_set(),)))
            for rank, answer in zip(ranks, answers, strict=True):
                for number, result in answer.ended:
                    names = names or names_in(result)
                    loads = [replace(each, name=executor.names[rank]) for each in result.history.workers]
                    history, seconds = replace(result.history, workers=loads), time.monotonic() - self.began
                    self._deliver(number, replace(with_names(result, names), history=history, total_seconds=seconds))
            ranks = [rank for rank, answer in zip(ranks, answers, strict=True) if not answer.is_last]


def _size(problem: Any) -> tuple[int, int]:
    """Its entries and its lines."""
    header = problem.header
    return problem.nnz + header.quadratic_nnz, header.rows + header.cols


@dataclass
class _Begun:
    """A file that is partly read. It may be a pipe, which cannot be read again."""

    rest: Iterator[Piece]

    def pieces(self) -> Iterator[Piece]:
        return self.rest


def _read_if_small(source: Source, most: float) -> Source:
    """As `Arrays`, if it has at most so many entries and lines."""
    if isinstance(source, Arrays) or (is_dataset(source) and sum(_size(source)) > most):
        return source
    read, pieces = list[Piece](), source.pieces()
    with naming_culprits(source):
        for piece in pieces:
            read.append(piece)
            most -= 0 if isinstance(piece, Header) else len(next(iter(columns_of(piece).values())))
            if most < 0 and not is_dataset(source):
                return _Begun(chain(read, pieces))
        return Arrays.collect(read)
