"""The working-set method for wide LPs: solve on a few columns, price all of them, and repeat.

Each pricing pass measures the point on the whole problem, so the answer means what it always means.
"""

import logging
import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import Concatenate

import numpy as np

from distlp.linalg.vectors import CANDIDATE
from distlp.messages.progress import Phase
from distlp.methods.certificates.coordinator import AXIS_OF, proves
from distlp.methods.certificates.worker import Ray
from distlp.methods.driver import Context, solve_tiles
from distlp.methods.state import WorkingSetState
from distlp.methods.termination.criteria import Lines
from distlp.methods.termination.kkt import Check, Measures
from distlp.methods.working_set import worker
from distlp.methods.working_set.sizing import LARGEST_SHARE, Extent
from distlp.methods.working_set.worker import WorkingSet
from distlp.model.axis import Axis
from distlp.model.norms import Norms
from distlp.model.pieces import Floats
from distlp.options import Device
from distlp.result import Status
from distlp.runtime.executor import Answer, Arguments, Team

logger = logging.getLogger(__name__)

_FIRST_ROUND, _ROUND_GROWTH = 200.0, 1.35
_TRUSTED_WEIGHT_ERROR = 1e-2
_SAMPLE_PER_ROW = 5
_NEARLY_FEASIBLE = 0.05
_OVERSOLVED = 30
"""Rounds grow no longer while the restricted LP is this much nearer solved than the whole."""
_PATIENCE = 2
_WARM_UP = 3
"""Further stalls allowed at first, while the duals swing about in search of a feasible set."""
_MOST_FAILED_RAYS = 12
_WORK_PER_HOLDER = 150_000
"""Entries and lines of the restricted LP that a rank needs to be worth an all-reduce in every step."""


def on_working_sets(
    team: Team,
    function: Callable[Concatenate[WorkingSet, Arguments], Answer],
    *args: Arguments.args,
    **kwargs: Arguments.kwargs,
) -> list[Answer]:
    return team.run(worker.call, partial(function, **kwargs), *args)


class WorkingSetMethod:
    def __init__(self, context: Context, extent: Extent, device: Device, fits: Callable[[float, int], bool]) -> None:
        """`fits` says whether a rank has the memory for so many columns, and to list so many for each row."""
        self._context, self._team, self._test, self._budget = context, context.team, context.test, context.budget
        self._extent, self._device, self._fits = extent, device, fits
        self.passes = 0

    @property
    def _state(self) -> WorkingSetState:
        assert self._context.state.working_set is not None
        return self._context.state.working_set

    def run(self, after: Check, weight: float | None) -> tuple[Status | None, Check]:
        """No status means that all columns must take over. The team's `point` is then the best so far."""
        if self._context.state.working_set is None and not self._open(after, weight):
            return None, after
        status, check = self._run_rounds(after)
        self._context.state.working_set = None
        return status, check

    def give_up(self) -> None:
        """Make the tiles ready for steps on all columns."""
        self._team.run(worker.give_up)

    def _open(self, after: Check, weight: float | None) -> bool:
        per_row = self._extent.first_per_row
        if not self._fits(max(self._team.run(worker.count_moved)), per_row):
            logger.info("the warm start uses too many columns for a working set; going on with all columns")
            self.give_up()
            return False
        norms = Norms(*np.sqrt(np.sum(self._team.run(worker.open_working_set), axis=0)).tolist())
        state = WorkingSetState(
            per_row=per_row,
            inner_tol=self._test.tol / 2,
            round_steps=_FIRST_ROUND,
            stalls=-_WARM_UP,
            primal_weight=weight,
            norms=self._context.adjusted(norms),
        )
        self._context.state.working_set, state.last = state, after
        return True

    def _run_rounds(self, check: Check) -> tuple[Status | None, Check]:
        state, team = self._state, self._team
        if self._context.state.tile is not None:
            self._solve_restricted()
        while True:
            iterations, unpriced = state.last.iterations, replace(state)
            self._context.checkpoint(iterations, self._budget.stop_reason(iterations) is not None)
            if state.inner_status in (Status.PRIMAL_INFEASIBLE, Status.DUAL_INFEASIBLE):
                if self._ray_holds_for_all_columns(state.inner_status):
                    return state.inner_status, state.last
                check = replace(state.best or check, iterations=iterations, restarts=state.last.restarts)
                self._context.observe(check)
                is_priced = False
            else:
                check, is_priced = self._price(), True
            if stop := self._budget.stop_reason(iterations):
                self._context.state.working_set = unpriced
                self._context.checkpoint(iterations, True)
            stop = stop or (None if check.measures.is_finite else Status.NUMERICAL_ERROR)
            if stop or (is_priced and self._test.passes_norms(check.measures)):
                adopted = state.best if stop and state.best else check
                measures = self._completed(
                    on_working_sets(team, WorkingSet.measure_whole, best=stop is not None), adopted.measures
                )
                is_confirmed = adopted is check and state.inner_status is Status.OPTIMAL
                if status := (Status.OPTIMAL if self._is_optimal(measures, is_confirmed) else stop):
                    return status, replace(check, measures=measures)
            if not self._renew(check, is_priced and self._test.is_settled(check.measures)):
                self.give_up()
                return None, check
            self._solve_restricted()

    def _is_optimal(self, measures: Measures, is_confirmed: bool) -> bool:
        """A violated line is excused only if the restricted LP's verdict, with its repair, has confirmed that."""
        return self._test.holds(self._team, measures, Lines.EXCUSED if is_confirmed else Lines.MET)

    def _completed(self, shares: Iterable[Floats], known: Measures) -> Measures:
        """The whole problem is not scaled, so what needs a scaling or a pricing pass is taken from `known`."""
        whole = Measures.from_sums(shares, self._state.norms)
        return replace(whole.in_scaled_space_of(known), outside_gain=known.outside_gain)

    def _renew(self, check: Check, settled: bool) -> bool:
        """Give the team the next restricted LP, unless it would not pay."""
        state = self._state
        shares = on_working_sets(
            self._team,
            WorkingSet.renew,
            keep_resting=state.keeps_resting,
            sampled=self._sampled(check),
            seed=state.rounds,
        )
        sizes, new = zip(*shares, strict=True)
        if state.inner_status is Status.OPTIMAL and (settled or not any(new)):
            state.inner_tol /= 4  # the columns are right, so it is accuracy that is lacking
        holders = self._holders(sum(sizes))
        too_many = sum(sizes) > self._extent.largest_set and state.rounds > 0
        fruitless = state.failed_rays > _MOST_FAILED_RAYS
        if too_many or fruitless or not self._fits(max(*sizes, sum(sizes) / holders), state.per_row):
            logger.info(f"a working set of {sum(sizes):,} columns no longer pays; going on with all columns")
            return False
        logger.debug("%d columns on %d ranks, %d of them new", sum(sizes), holders, sum(new))
        self.restrict(sum(sizes))
        return True

    def restrict(self, columns: int) -> None:
        """Make the team's tile the LP on the set, which has so many columns."""
        with self._budget.stopwatch(Phase.SELECTING):
            self._team.run(worker.restrict, self._holders(columns), self._device)

    def _ray_holds_for_all_columns(self, status: Status) -> bool:
        """If the restricted LP's ray fails, price it instead: the columns that break it are those needed."""
        state, axis = self._state, AXIS_OF[status]
        on_working_sets(self._team, WorkingSet.spread, CANDIDATE, x_is_ray=axis is Axis.COLS)
        if proves(self._team, Ray(axis), exactly=True):
            return True
        on_working_sets(self._team, WorkingSet.price_ray, axis, state.per_row)
        state.keeps_resting, state.primal_weight = True, None
        state.failed_rays += 1
        state.round_steps *= _ROUND_GROWTH
        return False

    def _price(self) -> Check:
        """The check on the whole problem."""
        state, self.passes = self._state, self.passes + 1
        with self._budget.stopwatch(Phase.PRICING):
            shares = on_working_sets(self._team, WorkingSet.price, state.per_row)
        # Columns outside are at rest, so the objective's error gives them no weight. About one for each row
        # could come in, and by Cauchy-Schwarz this is what those would be worth.
        gain = math.sqrt(max(self._extent.rows, 1) * sum(share.outside_gain for share in shares))
        known = replace(state.last.measures, outside_gain=gain)
        if not state.rounds:  # there is no scaling yet
            shortfall = on_working_sets(self._team, WorkingSet.shortfall)[0]
            known = replace(known, primal_infeasibility=shortfall, dual_infeasibility=0.0)
            known = replace(known, expected_objective=0.0, primal_presence=0.0, dual_presence=0.0)
        measures = self._completed([share.sums for share in shares], known)
        check = replace(
            state.last, measures=measures, primal_weight=state.last.primal_weight or state.primal_weight or 0.0
        )
        self._context.observe(check)
        if self._test.improves(check, state.best):
            state.best = check
            on_working_sets(self._team, WorkingSet.remember)
        self._adapt(self._test.error(measures))
        return check

    def _adapt(self, error: float) -> None:
        """Lengthen the rounds if the restricted LP lags, and enlarge the set if only the whole one does."""
        state = self._state
        if state.rounds == 0:
            state.best_error = error
            return
        restricted_error = self._test.error(state.last.measures)
        if restricted_error * _OVERSOLVED > error:
            state.round_steps *= _ROUND_GROWTH
        if error < 0.7 * state.best_error:
            state.best_error, state.stalls, state.keeps_resting = error, 0, False
        elif restricted_error < error / 3:
            state.stalls += 1
        if state.stalls >= _PATIENCE:
            state.per_row *= 2 if state.keeps_resting and self._fits(0, 2 * state.per_row) else 1
            state.keeps_resting, state.stalls = True, 0

    def _sampled(self, check: Check) -> float:
        """The cheapest columns alone seldom meet the rows, and then the duals run away. A random few do."""
        if check.measures.primal_infeasibility < _NEARLY_FEASIBLE and (self._state.rounds or self._state.primal_weight):
            return 0.0
        return min(_SAMPLE_PER_ROW * self._extent.rows / max(self._extent.cols, 1), LARGEST_SHARE / 4)

    def _holders(self, columns: int) -> int:
        extent = self._extent
        work = columns * (3 + extent.nnz / max(extent.cols, 1))
        paying = int(max(work // (_WORK_PER_HOLDER + 6 * extent.rows), 1))
        holders = min(1 << paying.bit_length() - 1, self._team.size)  # few distinct counts, as each keeps a group open
        return holders if self._fits(columns / holders, self._state.per_row) else self._team.size

    def _solve_restricted(self) -> None:
        state, test = self._state, self._test
        tol = min(state.inner_tol, test.tol / 2)  # a resumed run may ask for more
        inner_test = replace(test, tol=tol, gap_tol=tol * test.gap_tol / test.tol)
        context = replace(self._context, test=inner_test, observe=lambda _: None, original_norms=None, offset=0.0)
        state.inner_status, state.last = solve_tiles(context, state.last, state.primal_weight, int(state.round_steps))
        self._team.run(worker.absorb_restricted)
        state.primal_weight = (
            state.last.primal_weight if self._test.merit(state.last.measures) < _TRUSTED_WEIGHT_ERROR else None
        )
        state.rounds += 1
