"""The last word on a point that passes the stopping test, or would but for a few rows and columns.

Scaling the terms of a violated line meets it, and passes the violation on to the lines next to it. Noise is soon
lost in larger lines. A real shortfall goes on until it meets a bound or a price, and then fails the test. So a
repair both saves the steps that small lines would need, and exposes a line that was excused only because its
price has yet to grow.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import partial
from operator import add
from typing import TypeAlias

from distlp.methods import iterates
from distlp.methods.iterates import Snapshot
from distlp.methods.state import LpState
from distlp.methods.termination import guard, repair_worker
from distlp.methods.termination.criteria import GuardStatus, StoppingTest
from distlp.methods.termination.kkt import IterationStats, KktResiduals
from distlp.result import Status
from distlp.runtime.executor import Executor
from distlp.system.budget import Budget

Confinement: TypeAlias = Callable[[], AbstractContextManager[None]]

_ROUNDS = 10
_FIRST_SPACING, _GROWTH, _MOST_SPACING = 80, 1.5, 0.1
"""A repair takes as long as about a hundred steps. So after each failure the run goes on for longer, up to this
fraction of its steps."""


def check_optimality(
    executor: Executor,
    state: LpState,
    budget: Budget,
    test: StoppingTest,
    stats: IterationStats,
    confined: Confinement = nullcontext,
) -> tuple[Status | None, IterationStats]:
    """Apply the stopping test to the candidate. If a repaired one replaces it, the stats are that one's.

    A repair changes only the lines to which it is `confined`.
    """
    if not stats.kkt.is_finite:
        return Status.NUMERICAL_ERROR, stats
    if not test.passes_norms(stats.kkt):
        return None, stats
    if (lines := test.guard_status(executor, stats.kkt)) is GuardStatus.MET:
        return Status.OPTIMAL, stats
    if stats.iterations < state.next_repair:
        return None, stats
    executor.on_tiles(iterates.save, Snapshot.UNREPAIRED)
    with confined():
        is_finished = _repair(executor, budget, test, stats.kkt)
    if not is_finished:
        _undo_repair(executor)
        return None, stats
    repaired = KktResiduals.from_sums(executor.reduce(add, iterates.measure), state.norms)
    state.repair_spacing = max(min(_GROWTH * state.repair_spacing, _MOST_SPACING * stats.iterations), _FIRST_SPACING)
    state.next_repair = stats.iterations + state.repair_spacing
    outcome = (
        test.guard_status(executor, repaired)
        if repaired.is_finite and test.passes_norms(repaired)
        else GuardStatus.VIOLATED
    )
    if outcome in (GuardStatus.EXCUSED, GuardStatus.UNPRICED):
        tally = partial(guard.tally_at_entry_prices, least=(state.norms.least_primal, state.norms.least_dual))
        outcome = (
            GuardStatus.VIOLATED if test.guard_status(executor, repaired, tally) is GuardStatus.VIOLATED else outcome
        )
        executor.on_tiles(iterates.measure)  # the prices took the place of the products
    if outcome.passes:
        return Status.OPTIMAL, replace(stats, kkt=repaired)
    _undo_repair(executor)
    # A repair sets no prices, so it may leave a harmless violation where the test cannot excuse it.
    return Status.OPTIMAL if lines.passes and outcome is GuardStatus.UNPRICED else None, stats


def _repair(executor: Executor, budget: Budget, test: StoppingTest, kkt: KktResiduals) -> bool:
    """Returns False if a stop cuts it short."""
    line_tol = test.line_tolerance(kkt)
    for axis in test.guarded_axes(kkt):
        for _ in range(_ROUNDS):
            if budget.stop_reason():
                return False
            if not executor.reduce(max, repair_worker.mark, axis, line_tol):
                break
            executor.on_tiles(repair_worker.move, axis)
    return True


def _undo_repair(executor: Executor) -> None:
    executor.on_tiles(iterates.restore, Snapshot.UNREPAIRED)
    executor.on_tiles(iterates.measure)
