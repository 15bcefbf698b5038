"""The last word on a point that passes the stopping test, or would but for a few rows and columns.

Scaling the terms of a violated line meets it, and passes the violation on to the lines next to it. Noise is soon
lost in larger lines. A real shortfall goes on until it meets a bound or a price, and then fails the test. So a
repair both saves the steps that small lines would need, and exposes a line that was excused only because its
price has yet to grow.
"""

from dataclasses import replace
from functools import partial

from distlp.methods import iterates
from distlp.methods.iterates import Snapshot
from distlp.methods.state import TileState
from distlp.methods.termination import guard, repair_worker
from distlp.methods.termination.criteria import Lines, StoppingTest
from distlp.methods.termination.kkt import Check, Measures
from distlp.result import Status
from distlp.runtime.executor import Team
from distlp.system.budget import Budget

_ROUNDS = 10
_SPACING, _LEAST_SPACING = 0.1, 80
"""A repair takes as long as about a hundred steps, so after a failure the run goes on for a while."""


def check_optimality(
    team: Team, state: TileState, budget: Budget, test: StoppingTest, check: Check
) -> tuple[Status | None, Check]:
    """The stopping test's verdict on the candidate. If that is replaced by a repaired one, so are the measures."""
    if not check.measures.is_finite:
        return Status.NUMERICAL_ERROR, check
    if not test.passes_norms(check.measures):
        return None, check
    if (lines := test.lines(team, check.measures)) is Lines.MET:
        return Status.OPTIMAL, check
    if check.iterations < state.next_repair:
        return None, check
    team.on_tiles(iterates.save, Snapshot.UNREPAIRED)
    if (repaired := _repair(team, state, budget, test, check.measures)) is None:
        _undo_repair(team)
        return None, check
    state.next_repair = check.iterations + max(_SPACING * check.iterations, _LEAST_SPACING)
    outcome = test.lines(team, repaired) if repaired.is_finite and test.passes_norms(repaired) else Lines.VIOLATED
    if outcome in (Lines.EXCUSED, Lines.UNPRICED):
        tally = partial(guard.tally_at_entry_prices, least=(state.norms.least_primal, state.norms.least_dual))
        outcome = Lines.VIOLATED if test.lines(team, repaired, tally) is Lines.VIOLATED else outcome
        team.on_tiles(iterates.measure)  # the prices took the place of the products
    if outcome.passes:
        return Status.OPTIMAL, replace(check, measures=repaired)
    _undo_repair(team)
    # A repair sets no prices, so it may leave a harmless violation where the test cannot excuse it.
    return Status.OPTIMAL if lines.passes and outcome is Lines.UNPRICED else None, check


def _repair(team: Team, state: TileState, budget: Budget, test: StoppingTest, measures: Measures) -> Measures | None:
    """None if an interrupt or the time limit cuts it short."""
    slack = test.slack(measures)
    for axis in test.guarded_axes(measures):
        for _ in range(_ROUNDS):
            if budget.stop_reason():
                return None
            if not any(team.on_tiles(repair_worker.mark, axis, slack)):
                break
            team.on_tiles(repair_worker.move, axis)
    return Measures.from_sums(team.on_tiles(iterates.measure), state.norms)


def _undo_repair(team: Team) -> None:
    team.on_tiles(iterates.restore, Snapshot.UNREPAIRED)
    team.on_tiles(iterates.measure)
