"""The job of a transport: its ranks' memory, its checkpoints and its answer."""

import logging
import os
from collections.abc import Callable, Iterable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from distlp.linalg.pair_costs import SOURCES
from distlp.messages.errors import InputError
from distlp.messages.progress import Meter, Phase
from distlp.methods.driver import Context
from distlp.methods.loop import no_checkpoint
from distlp.methods.state import DIAGONAL, MetricPlan, SolveState
from distlp.methods.transport.coordinator import PER_POINT, TransportMethod, pairs_for
from distlp.methods.transport.worker import Assignment, PairSet, open_pairs
from distlp.methods.working_set.rounds import on_ranks_working_set
from distlp.model.axis import Axis
from distlp.model.clouds import Clouds
from distlp.model.pieces import share_of, spans
from distlp.options import Device
from distlp.partition.gpu_footprint import COMMUNICATOR_BYTES, RESERVE_BYTES
from distlp.result import Fetch, Result, Transport
from distlp.runtime.executor import Executor
from distlp.runtime.resources import Resources
from distlp.runtime.shard import Shard
from distlp.solving import reporting, result_vectors
from distlp.solving.devices import free_gpu_bytes
from distlp.solving.job import Job
from distlp.solving.ordered_clouds import OrderedClouds
from distlp.storage.solution import Values, find_solution, write_values
from distlp.storage.stores.location import Location
from distlp.system.memory import RUNTIME_BYTES, format_bytes, require_memory

if TYPE_CHECKING:
    from distlp.solving.checkpoints.coordinator import Checkpoints
    from distlp.solving.checkpoints.schema import Saved

logger = logging.getLogger(__name__)

_POINT_BYTES, _COORDINATE_BYTES, _PLACE_BYTES, _PAIR_BYTES, _GPU_PAIR_BYTES = 400, 48, 48, 300, 170
_ROUTING_BYTES = 600
"""For each point, on every rank. Paths are found while no restricted LP is held."""
_GPU_RESERVE = RESERVE_BYTES + COMMUNICATOR_BYTES
_SENT_AT_ONCE = 1 << 22


@dataclass
class TransportJob(Job[OrderedClouds, OrderedClouds]):
    """Its `start` is an earlier `Transport`, or the place of one."""

    def transport(self, open_clouds: Callable[[Meter], Clouds]) -> Transport:
        asked = {
            "feasibility polishing": self.options.polish,
            "crossover": self.options.crossover,
            "presolve": self.options.presolve == "on",
            "solving without a working set": self.options.working_set == "off",
            "a grid": self.options.grid,
        }
        for feature in filter(asked.get, asked):
            raise InputError(f"{feature} is not for a transport between points; leave that option out")
        self._answer: tuple[Any, ...] = None, None, None
        result = self.solve(lambda meter: self._open(open_clouds(meter)))
        return Transport(*self._answer, result)

    @staticmethod
    def start_of(given: Any, storage_options: Mapping[str, Any] | None) -> Any:
        if isinstance(given, str | os.PathLike):
            return Location.of(given, storage_options)
        if given is not None and not (isinstance(given, Transport) and given.plan is not None):
            raise InputError("warm_start is not a transport's answer; give an earlier one, or its directory")
        return given

    def _open(self, clouds: Clouds) -> OrderedClouds:
        logger.info(f"transport: {clouds.shape[0]:,} sources and {clouds.shape[1]:,} targets, cost {clouds.cost}")
        self._clouds, self._start = OrderedClouds(clouds), None
        self._record.header, self._record.nnz = clouds.header, 2 * clouds.header.cols
        if isinstance(self.start, Location):
            from distlp.storage.plans import read_plan

            self._start = read_plan(find_solution(self.start), clouds.shape)
        elif self.start:
            if self.start.plan.shape != clouds.shape:
                raise InputError(f"warm_start has shape {self.start.plan.shape}, not {clouds.shape}; leave it out")
            self._start = self.start.plan, self.start.result.y
        return self._clouds

    def fields_of(self, result: Result) -> dict[str, Any]:
        clouds = self._clouds.given if result.rows else None
        kind = {"sources": clouds.shape[0], "targets": clouds.shape[1], "cost": clouds.cost} if clouds else {}
        return {**result.to_dict(), "lower_bound": result.dual_objective, "transport": kind}

    def _solve_on(
        self,
        executor: Executor,
        device_for: Callable[[int], Device],
        source: OrderedClouds,
        checkpoints: "Checkpoints | None",
    ) -> tuple[OrderedClouds, Result]:
        record, resources = self._record, Resources.of(executor, self.options.threads, self.options.memory_limit)
        self._cancellation.is_enabled = True
        with self._budget.stopwatch(Phase.LOADING):
            self._cancellation.meter("ordering the points", 0, None)
            assignment = source.assignment(device_for(int(2 * pairs_for(sum(source.given.shape), PER_POINT))))
            room = _Room.of(executor, assignment, source.given.matrix, min(resources.memory))
            _hand_out(executor, assignment, source.given.matrix, resources.threads, self._cancellation.meter)
        self._cancellation.is_enabled = False
        record.start_solving()
        method_for = partial(self._method, executor, assignment, room, checkpoints)

        def take_up(folder: Location, saved: "Saved") -> TransportMethod:
            assert checkpoints is not None
            with self._budget.stopwatch(Phase.CHECKPOINTS):
                checkpoints.restore(executor, source, folder, saved, method := method_for(saved.state))
            record.resumed_from = saved.iterations
            return method

        if not (method := checkpoints and checkpoints.resume(self.options.method, take_up)):
            method = method_for(SolveState(self.options.method))
            method.start(*(source.ordered(*self._start) if self._start else (None, None)))
        with self._budget.stopwatch(Phase.RESTARTS):
            status, stats, plan, potentials = method.run()
        self._answer = source.plan_of(plan), *source.potentials_of(potentials)
        counts = executor.run(on_ranks_working_set, PairSet.size)
        record.pricing_passes, record.grid = record.pricing_passes + method.passes, (1, executor.size)
        record.workers = [
            reporting.worker_load(name, assignment.device, threads, traffic, source.header.rows, count, 2 * count)
            for name, threads, traffic, count in zip(
                executor.names, resources.threads, executor.run(Shard.traffic), counts, strict=True
            )
        ]
        result = record.result(status, stats, reporting.explain_transport(status, stats))
        return source, replace(result, objective_scale=stats.kkt.objective_size)

    def _method(
        self,
        executor: Executor,
        assignment: Assignment,
        room: "_Room",
        checkpoints: "Checkpoints | None",
        state: SolveState,
    ) -> TransportMethod:
        may_factor = assignment.device == Device.CPU and self.options.metric != "diagonal"

        def metric_for(pairs: float, per_point: int) -> MetricPlan:
            return MetricPlan("factored", room.for_factor(pairs, per_point)) if may_factor else DIAGONAL

        context = Context(
            executor=executor,
            test=self._record.test,
            budget=self._budget,
            state=state,
            observe=self._record.observe,
            checkpoint=checkpoints.writer(executor, self._clouds, state, self._budget)
            if checkpoints
            else no_checkpoint,
        )
        return TransportMethod(context, assignment, self._clouds.given.typical_cost, room.fits, metric_for)

    def _dual(self) -> Iterable[Values]:
        plan, *potentials = self._answer
        y, activities = np.concatenate(potentials), np.append(plan.sum(axis=1), plan.sum(axis=0))
        return [Values(np.arange(span.start, span.stop), y[span], activities[span]) for span in spans(y.size)]

    def _write(self, executor: Executor, root: Location, problem: OrderedClouds, result: Result) -> None:
        from distlp.storage.plans import write_plan

        write_plan(root, self._answer[0])
        write_values(root, Axis.ROWS.solution_table, self._dual(), named=False)

    def _keep_vectors(
        self, executor: Executor, owners: list[ExitStack], problem: OrderedClouds, result: Result
    ) -> Fetch:
        return _RowsOnly(problem.header, lambda axis: self._dual() if axis is Axis.ROWS else [])


class _RowsOnly(result_vectors.InMemory):
    def pieces(self, axis: Axis, *, named: bool) -> list[Values]:
        if axis is Axis.COLS:
            raise InputError("a transport keeps no value for each pair; use its plan")
        return super().pieces(axis, named=named)


@dataclass(frozen=True)
class _Room:
    """What each rank has for the set and its lists: on the host, and on a GPU."""

    points: int
    host_bytes: float
    gpu_bytes: float
    reserved_bytes: float = 0.0
    """The part of the host's that the set may not grow into, for the sake of the factor."""

    @classmethod
    def of(cls, executor: Executor, assignment: Assignment, matrix: Any, limit: int) -> "_Room":
        """A set cannot be streamed, so what does not fit is refused."""
        points, on_gpus = sum(assignment.clouds.shape), assignment.device == Device.CUDA
        fixed = points * (_POINT_BYTES + _COORDINATE_BYTES * assignment.clouds.axes)
        fixed += 0 if matrix is None or executor.is_local else matrix.nbytes // executor.size
        gpu_bytes = free_gpu_bytes(executor).min() - _GPU_RESERVE if on_gpus else np.inf
        room, pairs = (
            cls(points, limit - RUNTIME_BYTES - fixed, gpu_bytes),
            pairs_for(points, PER_POINT) / executor.size,
        )
        needed = room._needed(pairs, PER_POINT)
        require_memory(limit, fixed + needed, f"a transport of {points:,} points, which cannot be streamed,")
        if not room.fits(pairs, PER_POINT):
            raise InputError(
                f"each GPU needs {format_bytes(_GPU_RESERVE + pairs * _GPU_PAIR_BYTES)} for this transport; "
                "use more GPUs, or device cpu"
            )
        return replace(room, reserved_bytes=0.0 if on_gpus else room.for_factor(pairs, PER_POINT))

    def _needed(self, pairs: float, per_point: int) -> float:
        return max(pairs * _PAIR_BYTES, self.points * _ROUTING_BYTES) + self.points * per_point * _PLACE_BYTES

    def fits(self, pairs: float, per_point: int) -> bool:
        fits_host = self._needed(pairs, per_point) <= self.host_bytes - self.reserved_bytes
        return fits_host and pairs * _GPU_PAIR_BYTES <= self.gpu_bytes

    def for_factor(self, pairs: float, per_point: int) -> float:
        return 0.75 * max(self.host_bytes - self._needed(pairs, per_point), 0.0)


def _hand_out(executor: Executor, assignment: Assignment, matrix: Any, threads: list[int], meter: Meter) -> None:
    """Each rank gets all the points, and its own sources' rows of a matrix."""
    executor.call(partial(open_pairs, assignment=assignment), {rank: (each,) for rank, each in enumerate(threads)})
    sources = assignment.indices[SOURCES]
    if matrix is not None and executor.is_local:
        executor.run(on_ranks_working_set, PairSet.hold_matrix, matrix, sources)
    elif matrix is not None:
        for rank in range(executor.size):
            own = sources[share := share_of(sources.size, rank, executor.size)]
            for span in spans(own.size, _SENT_AT_ONCE // matrix.shape[1] + 1):
                meter("sending the costs", share.start + span.start, sources.size)
                rows = span.start, matrix[own[span]], own.size
                executor.call(on_ranks_working_set, {rank: (PairSet.receive_rows, *rows)})
