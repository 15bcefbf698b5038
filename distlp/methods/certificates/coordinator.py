"""Looking for a ray that proves the problem infeasible or unbounded.

Where there is no optimum the iterates drift along such a ray (Applegate et al., arXiv 2102.04592), so both
their last difference and their distance from the anchor come to point along it.
"""

import math
from dataclasses import replace

import numpy as np

from distlp.linalg.vectors import Field
from distlp.methods import iterates
from distlp.methods.certificates import worker
from distlp.methods.certificates.worker import Evidence, Ray
from distlp.methods.state import RayState
from distlp.methods.subproblems import SideRuns
from distlp.methods.termination.criteria import StoppingTest
from distlp.methods.termination.kkt import Check
from distlp.model.axis import Axis
from distlp.model.tolerances import RAY_MARGIN, RAY_TOLERANCE
from distlp.result import Status
from distlp.runtime.executor import Team

STATUS_OF = {Axis.ROWS: Status.PRIMAL_INFEASIBLE, Axis.COLS: Status.DUAL_INFEASIBLE}
AXIS_OF = {status: axis for axis, status in STATUS_OF.items()}
_SPACING, _LEAST_SPACING = 1.2, 200
_REFINABLE_HARM, _PROMISING_HARM, _ACCEPTED_HARM = 0.5, 1e-2, 1e-4
_FIRST_REFINEMENT, _REFINEMENT_SPACING, _SHARE_OF_STEPS, _REFINED = 2000, 1.5, 0.5, 1e-12
_ROUNDED_ZERO = 1e-9
"""Without the guard, a smaller bound or cost on an empty line is taken for the rounding of a zero."""
_NOISE_LEVELS = (1e-12, 1e-9, 1e-7, 1e-5, 1e-3)


class RaySearch:
    """When it gives a verdict, the ray is the team's candidate on its axis."""

    def __init__(self, runs: SideRuns, state: RayState, first_iteration: int) -> None:
        self._runs, self._team, self._state, self._first = runs, runs.team, state, first_iteration

    def verdict(self, check: Check) -> Status | None:
        """Tries ever more seldom, and only on a side whose residual has stopped falling fast."""
        state = self._state
        if (iterations := check.iterations - self._first) < state.next_try:
            return None
        now, earlier = [check.measures.infeasibility(axis) for axis in Axis], state.residuals
        state.next_try, state.residuals = max(_SPACING * iterations, iterations + _LEAST_SPACING), now
        state.stuck = [axis for axis in Axis if now[axis] > (0 if earlier[axis] == math.inf else earlier[axis] / 2)]
        for axis in state.stuck:
            if any(proves(self._team, Ray(axis, base)) for base in (Field.POINT, Field.ANCHOR)):
                return STATUS_OF[axis]
        return None

    def refine(self, check: Check) -> tuple[Status | None, Check]:
        """Before a restart: remove the violations of a ray that is promising, by a side run."""
        state, runs, iterations = self._state, self._runs, check.iterations - self._first
        if state.refining is None and iterations >= max(state.next_refinement, _FIRST_REFINEMENT):
            state.refining = next(filter(self._set_aside_if_promising, state.stuck), None)
        if (axis := state.refining) is None:
            return None, check
        steps = int(_SHARE_OF_STEPS * iterations)
        check = runs.refine_ray("polished", axis, check, steps, _REFINED)
        state.refining, state.next_refinement = None, _REFINEMENT_SPACING * (check.iterations - self._first)
        runs.restore("polished")
        if proves(self._team, Ray(axis)):
            return STATUS_OF[axis], check
        runs.restore("before")
        return None, check

    def _set_aside_if_promising(self, axis: Axis) -> bool:
        evidence = _weigh(self._team, ray := Ray(axis, Field.ANCHOR), thorough=False)
        if not evidence[Evidence.HARM] < _REFINABLE_HARM * evidence[Evidence.GAIN]:
            return False
        self._runs.save("before")
        self._team.on_tiles(worker.adopt, ray)
        self._runs.save("polished")
        return True


def verdict_on_empty_lines(team: Team, test: StoppingTest) -> Status | None:
    """Call it between scaling and the start."""
    counts = np.sum(team.on_tiles(worker.mark_empty_lines, 0.0 if test.guard else _ROUNDED_ZERO), axis=0)
    return next((STATUS_OF[axis] for axis in Axis if counts[axis] and proves(team, Ray(axis), exactly=True)), None)


def prefer_farkas_ray(runs: SideRuns, check: Check, test: StoppingTest) -> tuple[Status, Check]:
    """With an improving ray in hand, look briefly whether the problem is infeasible too: that says more."""
    if runs.state.farkas_search is None:
        runs.state.farkas_search = RayState()
        runs.save("improving_ray")
    search = RaySearch(runs, state := runs.state.farkas_search, runs.state.main.check.iterations)

    def judge(now: Check) -> Status | None:
        return Status.OPTIMAL if test.residual(now.measures, Axis.ROWS) <= test.tol else search.verdict(now)

    status: Status | None = Status.ITERATION_LIMIT
    steps = max(check.iterations, _FIRST_REFINEMENT)
    if state.refining is None:
        status, check = runs.run(None, Axis.COLS, check, steps, judge)
    else:
        check = replace(check, iterations=check.iterations + steps)
    if status is Status.ITERATION_LIMIT and not runs.budget.stop_reason(check.iterations):
        state.stuck = [Axis.ROWS]
        status, check = search.refine(check)
    if status is Status.PRIMAL_INFEASIBLE:
        return status, check
    runs.restore("improving_ray")
    return Status.DUAL_INFEASIBLE, check


def proves(team: Team, ray: Ray, *, exactly: bool = False) -> bool:
    """Whether the ray, cleared of noise, is a proof on the original data. If so, it becomes the candidate.

    Unless it must hold `exactly`, negligible entries may count as zero. That needs the tile's scaling.
    """
    first = _weigh(team, ray, thorough=False)
    if not (first[Evidence.GAIN] > 0 and first[Evidence.HARM] <= _PROMISING_HARM * first[Evidence.GAIN]):
        return False
    tries = [replace(ray, cutoff=level * math.sqrt(first[Evidence.SQUARED_LENGTH])) for level in _NOISE_LEVELS]
    for cleared in tries + [replace(each, is_exact=False) for each in tries if not exactly]:
        if not cleared.is_exact and not any(team.on_tiles(worker.mark_grazed_lines, cleared)):
            continue
        if is_proof(_weigh(team, cleared, thorough=True)):
            team.on_tiles(worker.adopt, cleared)
            return True
    if not exactly:
        team.on_tiles(iterates.measure)  # the marks took the place of the products
    return False


def is_exact(team: Team, status: Status) -> bool:
    """Whether the candidate, which has proved this status, does so with every entry counted."""
    return _holds_to(RAY_TOLERANCE, _weigh(team, Ray(AXIS_OF[status]), thorough=True))


def is_proof(evidence: list[float]) -> bool:
    gain, terms = evidence[Evidence.GAIN], evidence[Evidence.TERMS]
    above_rounding = math.isfinite(gain) and gain > RAY_MARGIN * (terms + evidence[Evidence.ROUNDING])
    # The run's own point must be far from refuting the ray. That is a safeguard beyond what `verify` asks.
    unrefuted = evidence[Evidence.HARM] <= _ACCEPTED_HARM * gain
    return above_rounding and unrefuted and _holds_to(RAY_TOLERANCE / 2, evidence)


def _holds_to(tolerance: float, evidence: list[float]) -> bool:
    return evidence[Evidence.WORST] <= tolerance * evidence[Evidence.GAIN] / evidence[Evidence.TERMS]


def _weigh(team: Team, ray: Ray, *, thorough: bool) -> list[float]:
    shares = np.array(team.on_tiles(worker.weigh, ray, thorough))
    evidence = shares.sum(axis=0)
    evidence[Evidence.WORST] = shares[:, Evidence.WORST].max()
    return [float(item) for item in evidence]
