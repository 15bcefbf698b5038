"""Looking for a ray that proves the problem infeasible or unbounded.

Where there is no optimum the iterates drift along such a ray (Applegate et al., arXiv 2102.04592), so both
their last difference and their distance from the anchor come to point along it.
"""

import math
from dataclasses import replace

import numpy as np

from distlp.linalg.vectors import ANCHOR, ITERATE
from distlp.methods import iterates
from distlp.methods.certificates import worker
from distlp.methods.certificates.worker import Evidence, Ray
from distlp.methods.iterates import Snapshot
from distlp.methods.loop import Outcome
from distlp.methods.state import RaySearchState
from distlp.methods.subproblems import Subproblems
from distlp.methods.termination.criteria import StoppingTest
from distlp.methods.termination.kkt import Check
from distlp.model.axis import Axis
from distlp.model.tolerances import RAY_MARGIN, RAY_TOLERANCE
from distlp.result import Status
from distlp.runtime.executor import Team
from distlp.system.budget import STOPS

STATUS_OF = {Axis.ROWS: Status.PRIMAL_INFEASIBLE, Axis.COLS: Status.DUAL_INFEASIBLE}
AXIS_OF = {status: axis for axis, status in STATUS_OF.items()}
_SPACING, _LEAST_SPACING = 1.2, 200
_REFINABLE_HARM, _PROMISING_HARM, _ACCEPTED_HARM = 0.5, 1e-2, 1e-4
_FIRST_REFINEMENT, _REFINEMENT_SPACING, _SHARE_OF_STEPS, _REFINED = 2000, 1.5, 0.5, 1e-12
_ROUNDED_ZERO = 1e-9
"""Without the guard, a smaller bound or cost on an empty line is taken for the rounding of a zero."""
_NOISE_LEVELS = (1e-12, 1e-9, 1e-7, 1e-5, 1e-3)


class RaySearch:
    """When it gives a status, the ray is the tiles' candidate on its axis."""

    def __init__(self, subproblems: Subproblems, state: RaySearchState, first_iteration: int) -> None:
        self._subproblems, self._team, self._state, self._first = subproblems, subproblems.team, state, first_iteration

    def test(self, check: Check) -> Status | None:
        """It tries ever more seldom, and only on an axis whose infeasibility has stopped falling fast."""
        state = self._state
        if (iterations := check.iterations - self._first) < state.next_try:
            return None
        now, earlier = [check.measures.infeasibility(axis) for axis in Axis], state.residuals
        state.next_try, state.residuals = max(_SPACING * iterations, iterations + _LEAST_SPACING), now
        state.stalled = [axis for axis in Axis if now[axis] > (0 if earlier[axis] == math.inf else earlier[axis] / 2)]
        for axis in state.stalled:
            if any(proves(self._team, Ray(axis, base)) for base in (ITERATE, ANCHOR)):
                return STATUS_OF[axis]
        return None

    def refine(self, check: Check) -> Outcome | None:
        """Remove the violations of a promising ray, which is feasible for the problem with costs and bounds at zero.

        None if that is not due.
        """
        state, subproblems, iterations = self._state, self._subproblems, check.iterations - self._first
        if iterations < max(state.next_refinement, _FIRST_REFINEMENT):
            return None
        if (axis := next(filter(self._is_promising, state.stalled), None)) is None:
            return None
        subproblems.leave_main_run()
        self._team.on_tiles(worker.adopt, Ray(axis, ANCHOR))
        self._team.on_tiles(iterates.save, Snapshot.MOVED)
        seen: list[float] = []

        def is_met(now: Check, is_last: bool) -> bool:
            seen.append(now.measures.infeasibility(axis.other))
            return seen[-1] <= _REFINED * seen[0]

        # With the data at zero, a ray may stray into lines of huge cost or bound. It may also need lines that it does
        # not yet use. So every other refinement is confined to those that it uses.
        is_confined, steps = subproblems.state.refinements % 2 == 0, int(_SHARE_OF_STEPS * iterations)
        status, check = subproblems.move(axis, check, steps, is_met, is_ray=True, is_confined=is_confined)
        subproblems.recall(Snapshot.MOVED)
        if proves(self._team, Ray(axis)):
            return STATUS_OF[axis], check
        subproblems.return_to_main_run()
        if status in STOPS:
            return status, check
        subproblems.state.refinements += 1
        state.next_refinement = _REFINEMENT_SPACING * (check.iterations - self._first)
        return None, check

    def _is_promising(self, axis: Axis) -> bool:
        evidence = _weigh(self._team, Ray(axis, ANCHOR), thorough=False)
        return evidence[Evidence.HARM] < _REFINABLE_HARM * evidence[Evidence.GAIN]


def status_of_empty_lines(team: Team, test: StoppingTest) -> Status | None:
    """A line without entries may be a proof by itself. This uses up the candidate, so it comes before the start."""
    counts = np.sum(team.on_tiles(worker.mark_empty_lines, 0.0 if test.guard else _ROUNDED_ZERO), axis=0)
    return next((STATUS_OF[axis] for axis in Axis if counts[axis] and proves(team, Ray(axis), exactly=True)), None)


def prefer_farkas_ray(subproblems: Subproblems, check: Check, test: StoppingTest) -> tuple[Status, Check]:
    """With an improving ray in hand, look briefly whether the problem is infeasible too: that says more."""
    subproblems.team.on_tiles(iterates.save, Snapshot.IMPROVING_RAY)
    search = RaySearch(subproblems, state := RaySearchState(), check.iterations)

    def test_rows(now: Check) -> Outcome:
        return Status.OPTIMAL if test.residual(now.measures, Axis.ROWS) <= test.tol else search.test(now), now

    status: Status | None
    status, check = subproblems.solve(None, Axis.COLS, check, max(check.iterations, _FIRST_REFINEMENT), test_rows)
    if status is Status.ITERATION_LIMIT and not subproblems.budget.stop_reason(check.iterations):
        state.stalled = [Axis.ROWS]
        status, check = search.refine(check) or (None, check)
    if status is Status.PRIMAL_INFEASIBLE:
        return status, check
    subproblems.recall(Snapshot.IMPROVING_RAY)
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
