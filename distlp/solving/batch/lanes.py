"""A rank's share of a small problem's batch. Each of its *lanes* solves a series by itself."""

import logging
import queue
import threading
import time
from collections import Counter
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from dataclasses import dataclass
from functools import partial
from itertools import accumulate
from typing import NamedTuple

from distlp.messages.errors import ClusterError
from distlp.model.arrays import Arrays
from distlp.model.members import Members
from distlp.options import Options
from distlp.result import Result
from distlp.runtime.shard import Shard
from distlp.solving.batch.series import SeriesJob, with_names
from distlp.solving.warm_start import WarmStart
from distlp.system.children import Child, Parent
from distlp.system.memory import RUNTIME_BYTES

logger = logging.getLogger(__name__)

ITEM_BYTES = 300
"""What a lane takes for each entry and line, with its factor and its precedents."""
_MOST_THREADS, _LEAST_FOR_THREADS = 4, 5e4
"""Threads share Python's lock, which the calls of a smaller problem would hold nearly all the time."""
_MEMBER_SECONDS, _ENTRY_SECONDS, _LINE_SECONDS = 0.01, 5e-8, 1.5e-6
"""About what an easy member takes."""
_CHILD_SECONDS, _STARTING = 2.0, 0.6
"""So much work repays a child process, whose start takes this fraction of it."""
_WAIT_SECONDS = 0.1

Ended = tuple[int, Result]
"""A member's number and its result. Only a lane's first has the names, which may take more than the vectors."""


class Collected(NamedTuple):
    ended: list[Ended]
    is_last: bool


class LanePlan(NamedTuple):
    lanes: int
    has_children: bool
    """Whether the lanes but the first are child processes, or else threads."""
    lag: int
    """The members that the first lane solves while a child starts."""


def plan_lanes(
    entries: int, lines: int, members: Members, ranks: int, threads: int, memory: int, seconds: float
) -> LanePlan:
    """For one of the ranks, with so many `seconds` until the time limit."""
    repaying = _CHILD_SECONDS / (_MEMBER_SECONDS + _ENTRY_SECONDS * entries + _LINE_SECONDS * lines)
    size = max(entries + lines, 1)
    need = ITEM_BYTES * size
    spare = memory - members.nbytes // ranks  # children have copies
    processes = min(threads, int(len(members) / ranks / repaying), spare // (RUNTIME_BYTES + need))
    threads = min(threads, _MOST_THREADS, (memory - RUNTIME_BYTES) // need) if size >= _LEAST_FOR_THREADS else 1
    if processes < threads or seconds < _CHILD_SECONDS:
        return LanePlan(threads, has_children=False, lag=0)
    return LanePlan(processes, has_children=True, lag=int(_STARTING * repaying))


def in_use(plans: list[LanePlan], members: int) -> Counter[int]:
    """Each rank's lanes. Where the members are fewer, every rank gets one before any gets two."""
    turns = sorted((turn, rank) for rank, plan in enumerate(plans) for turn in range(plan.lanes))
    return Counter(rank for _, rank in turns[:members])


def edges(members: int, lags: list[int]) -> list[int]:
    """Where the lanes' members begin and end, so that all lanes end together. Each has one at least."""
    lagged = list(accumulate((min(lag, members // len(lags) - 1) for lag in lags), initial=0))
    return [(members + lagged[-1]) * lane // len(lags) - lag for lane, lag in enumerate(lagged)]


@dataclass(frozen=True)
class Lane:
    first: int
    """The number of its first member."""
    members: Members
    options: Options
    is_child: bool

    def solve(
        self,
        problem: Arrays,
        start: WarmStart | None,
        began: float,
        interrupt: threading.Event,
        deliver: Callable[[Ended], None],
    ) -> None:
        job = SeriesJob(self.options, start=start, interrupt=interrupt, began=began)
        is_first = True

        def hand_on(number: int, result: Result) -> None:
            nonlocal is_first
            deliver((self.first + number, result if is_first else with_names(result, {})))
            is_first = False

        job.solve_members(self.members, lambda _: problem, hand_on)


class Share:
    def __init__(self, lanes: int) -> None:
        self._interrupt, self._ended = threading.Event(), queue.SimpleQueue[Ended]()
        self._pool = ThreadPoolExecutor(lanes, "distlp-lane")
        self._lanes, self._children = list[Future[None]](), list[Child]()

    def begin(self, lane: Lane, problem: Arrays, start: WarmStart | None) -> None:
        solve = partial(lane.solve, problem, start, time.monotonic())
        if child := Child(_solve_in_child, solve) if lane.is_child else None:
            self._children.append(child)
        self._lanes.append(self._pool.submit(self._run, solve, child))

    def _run(self, solve: Callable[..., None], child: Child | None) -> None:
        if not (child and self._relay(child)):
            solve(self._interrupt, self._ended.put)

    def _relay(self, child: Child) -> bool:
        """False if a thread must take its place."""
        try:
            for ended in child.answers():
                self._ended.put(ended)
        except ChildProcessError as error:
            if self._interrupt.is_set():
                return True
            if not child.has_begun:
                logger.warning(
                    "a process for some of the batch did not start (%s), so a thread takes its place, which is slower",
                    error,
                )
                return False
            raise ClusterError(
                f"a process that solved some of the batch failed ({error}); give it more memory, or set threads to 1"
            ) from None
        return True

    def collect(self, *, interrupts: bool) -> Collected:
        """The members that have ended since the last call, for which it waits a little. It raises a lane's error."""
        if interrupts and not self._interrupt.is_set():
            self._interrupt.set()
            for child in self._children:
                child.interrupt()
        done, running = wait(self._lanes, _WAIT_SECONDS)
        for lane in done:
            lane.result()
        return Collected([self._ended.get() for _ in range(self._ended.qsize())], is_last=not running)

    def close(self) -> None:
        self._interrupt.set()
        for child in self._children:
            child.kill()
        self._pool.shutdown()


def _solve_in_child(parent: Parent, solve: Callable[..., None]) -> None:
    solve(parent.interrupt, parent.send)


def begin(shard: Shard, lanes: list[Lane], *, problem: Arrays, start: WarmStart | None) -> None:
    shard.share = Share(len(lanes))
    for lane in lanes:
        shard.share.begin(lane, problem, start)


def collect(shard: Shard, interrupts: bool) -> Collected:
    return shard.share.collect(interrupts=interrupts)
