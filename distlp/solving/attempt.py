"""A solve on one team: load, presolve or resume, iterate, and cross over."""

import logging
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from distlp.messages.errors import InputError
from distlp.messages.progress import Phase
from distlp.methods import iterates
from distlp.methods.certificates.coordinator import is_exact
from distlp.methods.driver import Context, solve_tiles
from distlp.methods.scaling.coordinator import precondition
from distlp.methods.state import SolveState
from distlp.methods.termination.kkt import Check, Measures
from distlp.methods.working_set.sizing import Extent, wants_working_set
from distlp.model.arrays import Arrays
from distlp.model.axis import Axis
from distlp.model.norms import Norms
from distlp.model.pieces import Floats, Source
from distlp.options import Device, Options
from distlp.result import Result, Status, WorkerLoad
from distlp.runtime.executor import LocalTeam, Team
from distlp.runtime.shard import Shard
from distlp.solving import reporting, vectors
from distlp.solving.cancellation import Lookout
from distlp.solving.distribution import Distributed, distribute
from distlp.solving.record import Record
from distlp.solving.warm_start import WarmStart
from distlp.storage.sources import is_dataset
from distlp.system.budget import Budget
from distlp.system.memory import RUNTIME_BYTES, format_bytes, machine_limit
from distlp.transforms import highs, presolve

if TYPE_CHECKING:
    from distlp.methods.working_set.coordinator import WorkingSetMethod
    from distlp.solving.checkpoints.coordinator import Checkpoints

logger = logging.getLogger(__name__)


@dataclass
class Attempt:
    team: Team
    device: Device
    source: Source
    options: Options
    budget: Budget
    lookout: Lookout
    record: Record
    start: WarmStart | None
    checkpoints: "Checkpoints | None"

    def run(self) -> tuple[Distributed, Result]:
        """Afterwards the team's candidate is the answer."""
        team, record, check = self.team, self.record, Check.before_start()
        record.basis = record.exact_ray = None
        held, presolves = self._gather()
        if held and presolves:
            check = self._solve_reduced(held)
        # A problem that presolve can hold loads quickly, so a stop waits for that and gets a point.
        problem, state = self._resume() or (
            self._load(self.source, self.options, self.start, stops=not presolves),
            None,
        )
        record.header, record.nnz = problem.header, problem.extent.nnz
        if problem.crossed:
            status, message = Status.PRIMAL_INFEASIBLE, reporting.present_crossing(team, problem.crossed)
        else:
            context = self._context(problem, state or SolveState(self.options.method))
            problem, status, check = self._iterate(problem, self.source, context, check)
            if held and self.options.crossover and status is Status.OPTIMAL:
                with self.budget.stopwatch(Phase.CROSSOVER):
                    check = self._cross_over(held, context, check)
            if status in (Status.PRIMAL_INFEASIBLE, Status.DUAL_INFEASIBLE):
                record.exact_ray = is_exact(team, status)
                message = reporting.present_ray(team, status, record.exact_ray)
            else:
                message = reporting.explain(status, check, record.test)
        record.grid, record.workers = problem.plan.grid, self._worker_loads(problem)
        return problem, record.result(status, check, message)

    def _gather(self) -> tuple[Arrays | None, bool]:
        """The problem in this process, if HiGHS is to have it; and whether to presolve it."""
        options, is_local = self.options, isinstance(self.team, LocalTeam)
        is_fresh = self.start is None and self.checkpoints is None
        if options.presolve == "on" and not is_fresh:
            logger.warning("there is no presolve with a warm start or with checkpoints, which are of the original")
        demanded = "crossover" if options.crossover else "presolve" if options.presolve == "on" and is_fresh else None
        considered = options.presolve == "auto" and is_fresh and is_local and not is_dataset(self.source)
        if not (demanded or considered):
            return None, False
        limit = (options.memory_limit if is_local else None) or machine_limit()
        room = limit - RUNTIME_BYTES
        with self.budget.stopwatch(Phase.LOADING):
            self.source, held = highs.gather(self.source, room if demanded else min(room, presolve.AUTO_ROOM))
        if held is None:
            if demanded:
                raise InputError(
                    f"{demanded} needs the whole problem in one process, at about {highs.ENTRY_BYTES} bytes a nonzero "
                    f"and {highs.LINE_BYTES} a row or column, and it does not fit in {format_bytes(limit)}; "
                    f"solve without {demanded}"
                )
            return None, False
        if considered and not wants_working_set(
            options.working_set, options.grid, Extent(held.header.rows, held.header.cols, held.nnz)
        ):
            return held, presolve.looks_worthwhile(held)
        return held, options.presolve == "on" and is_fresh

    def _load(self, source: Source, options: Options, start: WarmStart | None, *, stops: bool) -> Distributed:
        """Unless it `stops`, loading is finished in spite of an interrupt or the time limit."""
        self.lookout.is_on_duty = stops
        with self.budget.stopwatch(Phase.LOADING):
            problem = distribute(self.team, source, options, self.device, start, self.checkpoints is not None)
        self.lookout.is_on_duty = False
        self.record.start_solving()
        return problem

    def _context(self, problem: Distributed, state: SolveState) -> Context:
        budget, checkpoints = self.budget, self.checkpoints

        def checkpoint(iterations: int, is_last: bool) -> None:
            if checkpoints and checkpoints.is_due(is_last):
                budget.meter("writing a checkpoint", 0, None)
                with budget.stopwatch(Phase.CHECKPOINTS):
                    checkpoints.write(self.team, problem, state, iterations, is_last)

        if checkpoints:
            checkpoints.start_clock()
        return Context(
            team=self.team,
            test=self.record.test,
            budget=budget,
            state=state,
            observe=self.record.observe,
            checkpoint=checkpoint,
            polish=self.options.polish,
            offset=self.record.header.sign * self.record.header.offset,
        )

    def _working_set_method(self, problem: Distributed, context: Context) -> "WorkingSetMethod":
        from distlp.methods.working_set.coordinator import WorkingSetMethod

        return WorkingSetMethod(context, problem.extent, self.device, problem.fits)

    def _iterate(
        self, problem: Distributed, source: Source, context: Context, check: Check
    ) -> tuple[Distributed, Status, Check]:
        weight, status = self.start.weight if self.start else None, None
        with self.budget.stopwatch(Phase.RESTARTS):
            if problem.working_set_bytes is not None and (context.state.working_set or not context.state.tile):
                method = self._working_set_method(problem, context)
                status, check = method.run(check, weight)
                self.record.pricing_passes += method.passes
                if status is None and self.device != Device.CPU:
                    problem = self._move_to_device(source)
            if status is None:
                status, check = solve_tiles(context, check, weight)
        return problem, status, check

    def _move_to_device(self, source: Source) -> Distributed:
        """Load all columns again, now on the GPUs, and keep the team's `point`."""
        self.team.on_tiles(iterates.start)
        self.team.run(Shard.keep_only_solution)
        problem = self._load(source, replace(self.options, working_set="off"), None, stops=False)
        self.team.run(Shard.start_from_kept_solution)
        return problem

    def _solve_reduced(self, original: Arrays) -> Check:
        """Leaves the postsolved point as the start. Returns the steps that were taken."""
        record, check = self.record, Check.before_start()
        record.header, record.nnz, self.lookout.is_on_duty = original.header, original.nnz, False
        record.start_solving()
        with self.budget.stopwatch(Phase.PRESOLVE):
            reduction = presolve.Reduction.of(original, self.budget)
        if reduction is None:
            return check
        problem = self._load(reduction.problem, self.options, None, stops=False)
        if problem.crossed:
            return check
        context = self._context(problem, SolveState(self.options.method))
        context = replace(context, original_norms=reduction.norms)
        problem, status, check = self._iterate(problem, reduction.problem, context, check)
        if status not in (Status.PRIMAL_INFEASIBLE, Status.DUAL_INFEASIBLE, Status.NUMERICAL_ERROR):
            with self.budget.stopwatch(Phase.PRESOLVE):
                point = vectors.InMemory(self.team, problem.header)
                original_point = reduction.postsolve(point(Axis.COLS), point(Axis.ROWS))
                self.start = original_point and WarmStart(None, original_point, check.primal_weight or None)
        record.presolved = self.start is not None
        return replace(Check.before_start(), iterations=check.iterations, restarts=check.restarts)

    def _resume(self) -> tuple[Distributed, SolveState] | None:
        if self.checkpoints is None:
            return None
        from distlp.storage.checkpoint import Damaged

        for folder, saved in self.checkpoints.candidates():
            state, options = saved.state, self.options
            if state.method != options.method:
                raise InputError(f"{folder}: was written by the method {state.method}; resume with that one")
            if state.working_set:
                options = replace(options, working_set="on", grid=None)
            elif self.device != Device.CPU:
                options = replace(options, working_set="off")
            problem = self._load(self.source, options, None, stops=True)
            if problem.working_set_bytes is not None and not state.working_set:
                self._working_set_method(problem, self._context(problem, state)).give_up()
            restrict = self._working_set_method(problem, self._context(problem, state)).restrict
            try:
                with self.budget.stopwatch(Phase.CHECKPOINTS):
                    self.checkpoints.restore(self.team, problem, folder, saved, restrict)
            except Damaged as damage:
                self.checkpoints.reject(folder, damage)
                continue
            logger.info(f"resuming from the checkpoint at step {saved.iterations:,}")
            self.record.resumed_from = saved.iterations
            return problem, state
        return None

    def _cross_over(self, problem: Arrays, context: Context, check: Check) -> Check:
        """The vertex stands only if it passes the stopping test too."""
        from distlp.transforms.crossover import find_vertex

        x, y = vectors.copy_of_point(self.team, problem.header)
        with self.budget.stopwatch(Phase.SCALING):  # a working set and classic PDLP leave no units behind
            norms = context.adjusted(precondition(self.team, self.budget)[0])
        units = vectors.copy_of_units(self.team, problem.header)
        vertex = find_vertex(problem, x, y, units, self.record.test.tol, self.budget)
        if vertex is not None:
            measures = self._measure(problem, norms, *vertex[:2])
            if self.record.test.holds(self.team, measures):
                self.record.basis = vertex[2]
                return replace(check, measures=measures)
        self._measure(problem, norms, x, y)
        reason = "was stopped" if self.budget.stop_reason() else "reached no vertex within the tolerance"
        logger.warning("crossover %s, so the answer is the first-order point", reason)
        return check

    def _measure(self, problem: Arrays, norms: Norms, x: Floats, y: Floats) -> Measures:
        WarmStart(None, (y, x)).apply(self.team, problem.header)
        return Measures.from_sums(self.team.on_tiles(iterates.start), norms)

    def _worker_loads(self, problem: Distributed) -> list[WorkerLoad]:
        plan = problem.plan
        rows, cols = (plan.lines(axis).tolist() for axis in Axis)
        return [
            WorkerLoad(
                name=self.team.names[rank],
                rows=rows[rank],
                cols=cols[rank],
                nnz=int(plan.entries[rank]),
                threads=problem.threads[rank],
                bytes_sent=int(traffic.bytes_sent),
                communication_seconds=traffic.seconds if self.device == Device.CPU else None,
            )
            for rank, traffic in enumerate(self.team.run(Shard.traffic))
        ]
