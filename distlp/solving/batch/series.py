"""Members that are solved one after another, on one loaded matrix."""

import math
import time
from collections import deque
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any, NoReturn

from distlp.messages.progress import Meter, Phase, Stopwatch
from distlp.methods.batch.coordinator import Precedents
from distlp.methods.state import SolveState
from distlp.methods.termination.kkt import IterationStats
from distlp.model.axis import Axis
from distlp.model.members import Member, Members
from distlp.model.pieces import Floats, Source
from distlp.options import Device
from distlp.result import Fetch, Result, Status
from distlp.runtime.executor import Executor
from distlp.runtime.shard import Shard
from distlp.solving import reporting, result_vectors
from distlp.solving.attempt import Attempt
from distlp.solving.distribution import DistributedProblem
from distlp.solving.problem_job import StoredJob
from distlp.solving.record import Record
from distlp.solving.warm_start import WarmStart
from distlp.storage.solution import Values, assemble, assemble_names


@dataclass
class MemberVectors:
    """A `Fetch`. The members share their names."""

    vectors: dict[Axis, tuple[Floats, Floats]]
    named_pieces: dict[Axis, list[Values]]

    def __call__(self, axis: Axis) -> tuple[Floats, Floats]:
        return self.vectors[axis]

    def names(self, axis: Axis) -> list[str | None]:
        return assemble_names(self.named_pieces.get(axis, []), self.vectors[axis][0].size)


def with_names(result: Result, named_pieces: dict[Axis, list[Values]]) -> Result:
    assert isinstance(result._fetch, MemberVectors)
    return replace(result, _fetch=replace(result._fetch, named_pieces=named_pieces))


def names_in(result: Result) -> dict[Axis, list[Values]]:
    assert isinstance(result._fetch, MemberVectors)
    return result._fetch.named_pieces


class SeriesJob(StoredJob[None]):
    def solve_members(
        self, members: Members, open_source: Callable[[Meter], Source], deliver: Callable[[int, Result], None]
    ) -> Result:
        """A member that was started is delivered once, with its number. The result stands for the others."""
        self._members, self._recipient = members, deliver
        return self.solve(open_source)

    def _deliver(self, number: int, result: Result) -> None:
        self._recipient(number, result)
        self._observe((result.history.checks or [self._record.progress(IterationStats.before_start())])[-1])

    def _solve_on(
        self, executor: Executor, device_for: Callable[[int], Device], source: Source, checkpoints: Any
    ) -> tuple[None, Result]:
        budget, attempt = self._budget, self._attempt_on(executor, device_for, source, checkpoints)
        attempt.start, attempt.members = None, self._members
        series = _Series(attempt, attempt.load(self.options, None), self.start)
        queue, paused = deque(range(len(self._members))), dict[int, Result]()
        while queue and not budget.stop_reason():
            # A hard member must not take all the time. It goes on after the others.
            number, now = queue.popleft(), time.monotonic()
            deadline = now + (budget.deadline - now) / math.sqrt(len(queue) + 1)
            result = series.solve(self._members[number], deadline, paused.pop(number, None))
            if result.status is Status.TIME_LIMIT:
                paused[number] = result
                queue.append(number)
            else:
                self._deliver(number, result)
        for number, result in paused.items():
            self._deliver(number, result)
        return None, self._unstarted()

    def _unstarted(self) -> Result:
        status = self._budget.stop_reason() or Status.INTERRUPTED
        return self._record.result(status, IterationStats.before_start(), reporting.explain_unstarted(status))

    def _write(self, *_: Any) -> NoReturn:
        raise NotImplementedError("a batch refuses `out`")

    def _keep_vectors(self, executor: Executor, owners_of_executor: list[ExitStack], *_: Any) -> Fetch:
        return result_vectors.NotKept()


class _Series:
    def __init__(self, loaded: Attempt, problem: DistributedProblem, start: WarmStart | None) -> None:
        """The `start` serves until a member is optimal."""
        assert loaded.members is not None
        self._loaded, self._problem, self._start = loaded, problem, start
        self._precedents = Precedents(loaded.executor, loaded.members.arrays, problem.working_set_bytes)
        self._named_pieces = {axis: self._pieces(axis, named=True) for axis in problem.named_axes}

    def solve(self, member: Member, deadline: float, paused: Result | None) -> Result:
        attempt, problem = self._new_attempt(deadline, paused), self._problem
        context = attempt.context(problem, SolveState(attempt.options.method))
        with attempt.budget.stopwatch(Phase.SCALING):
            problem = replace(problem, crossed=self._precedents.take(member))
            if start := attempt.start:
                start.apply(attempt.executor, problem.header)
            weight = start.weight if start else self._precedents.start(context, member)
        result = attempt.solve(problem, context, weight)
        self._precedents.note(member, result)
        if result.status is Status.OPTIMAL:
            self._start = None
        if paused:
            counts = ("iterations", "restarts", "solve_seconds", "pricing_seconds", "pricing_passes")
            result = replace(result, **{name: getattr(result, name) + getattr(paused, name) for name in counts})
        vectors = {axis: assemble(self._pieces(axis), slice(0, problem.header.length(axis))) for axis in Axis}
        return replace(result, _fetch=MemberVectors(vectors, self._named_pieces))

    def _new_attempt(self, deadline: float, paused: Result | None) -> Attempt:
        """It has a clock and a history of its own, but for the loading."""
        loaded, first, stopwatch = self._loaded, self._loaded.record, Stopwatch()
        stopwatch.seconds.update(first.stopwatch.seconds)
        record = Record(first.began, stopwatch, first.test, first.method, lambda _: None, first.device)
        record.header, record.nnz = self._problem.header, self._problem.size.nnz
        record.start_solving()
        iterations = loaded.budget.iterations - (paused.iterations if paused else 0)
        budget = replace(loaded.budget, deadline=deadline, iterations=iterations, stopwatch=stopwatch)
        return replace(loaded, budget=budget, record=record, start=WarmStart.of(paused) or self._start)

    def _pieces(self, axis: Axis, *, named: bool = False) -> list[Values]:
        return list(chain(*self._loaded.executor.run(Shard.solution, axis, named=named)))
