"""Solving the team's tile: the coordinator, with all that watches over its checks."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from distlp.methods.certificates.coordinator import RaySearch, prefer_farkas_ray, verdict_on_empty_lines
from distlp.methods.halpern.coordinator import Halpern
from distlp.methods.loop import Coordinator, Method
from distlp.methods.pdlp.coordinator import Pdlp
from distlp.methods.polishing import polish
from distlp.methods.scaling.coordinator import precondition, survey_data
from distlp.methods.state import Leg, SolveState, TileState
from distlp.methods.subproblems import SideRuns
from distlp.methods.termination.criteria import StoppingTest
from distlp.methods.termination.kkt import Check
from distlp.methods.termination.repair import conclude
from distlp.model.norms import Norms
from distlp.options import MethodName
from distlp.result import Status
from distlp.runtime.executor import Team
from distlp.system.budget import Budget

CONCLUSIVE = (Status.OPTIMAL, Status.PRIMAL_INFEASIBLE, Status.DUAL_INFEASIBLE)
METHODS: dict[MethodName, Callable[[Team, Norms, Budget], Method]] = {"halpern": Halpern, "pdlp": Pdlp}


@dataclass(frozen=True)
class Task:
    """What a solve is asked, and where it stands."""

    team: Team
    test: StoppingTest
    budget: Budget
    state: SolveState
    observe: Callable[[Check], None] = lambda _: None
    polish: bool = False
    norms: Norms | None = None
    """PDLP's norms and the constant, if not the problem's own."""
    offset: float = 0.0

    def adjusted(self, own: Norms) -> Norms:
        """The tile's own norms, with those that the task prescribes."""
        given = self.norms or own
        return replace(own, bounds=given.bounds, costs=given.costs, constant=given.constant, offset=self.offset)


def solve_tile(task: Task, after: Check, weight: float | None, steps: int | None = None) -> tuple[Status, Check]:
    """From the team's `point`, or from the state's tile if there is one. Counts go on from `after`.

    A number of `steps` is for a working set. That is not the whole problem, and ends at its last point.
    """
    team, test, is_whole = task.team, task.test, task.state.working_set is None
    if task.state.tile is None:
        with task.budget.stopwatch("scaling"):
            norms, first_weight = precondition(team, task.budget if is_whole else Budget(meter=task.budget.meter))
        if is_whole and task.budget.stop_reason():  # a checkpoint would keep the unfinished scaling for good
            task = replace(task, budget=replace(task.budget, pause=Budget().pause))
        if is_whole and (status := verdict_on_empty_lines(team, test)):
            return status, after
        last = None if steps is None else after.iterations + steps
        main = Leg(after.iterations, last, after.restarts, weight or first_weight)
        task.state.tile = TileState(norms, main.weight, main)
    state = task.state.tile
    # A checkpoint of 0.2.0 lacks the least sizes.
    state.norms = task.adjusted(state.norms if state.norms.least_primal else survey_data(team)[0])
    runs = SideRuns(team, METHODS[task.state.method](team, state.norms, task.budget), state, task.budget)
    rays = RaySearch(runs, state.rays, state.main.first_iteration)

    def judge(check: Check) -> Status | None:
        verdict, check = conclude(runs, test, check)
        state.main.check = check
        task.observe(check)
        verdict = verdict or rays.verdict(check)
        if verdict is None and is_whole and test.improves(check, state.best):
            state.best = check
            runs.save("best")
        return verdict

    def before_restart(check: Check) -> tuple[Status | None, Check]:
        if state.polishing is None:
            verdict, refined = rays.refine(check)
            if verdict or refined is not check or not task.polish:
                return verdict, refined
        return polish(runs, test, check)

    if state.farkas_search is None:
        status, check = Coordinator(runs.method, state.main, judge, task.budget, before_restart).run()
    else:
        status, check = Status.DUAL_INFEASIBLE, state.main.check
    # Far out along a ray, any violation is small beside the terms, so the guard cannot tell.
    may_be_infeasible = state.farkas_search is not None or test.guard or check.measures.primal_residual > test.tol
    if status is Status.DUAL_INFEASIBLE and is_whole and may_be_infeasible:
        status, check = prefer_farkas_ray(runs, check, test)
    elif status not in CONCLUSIVE and state.best is not None and state.best is not check:
        runs.restore("best")
        check = replace(check, measures=state.best.measures, weight=state.best.weight)
    task.state.tile = None
    return status, check
