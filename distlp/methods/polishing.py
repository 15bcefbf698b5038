"""Feasibility polishing (Applegate et al., arXiv 2501.07018).

Once the gap is small enough, solve for primal feasibility from x and for dual feasibility from y, and test the pair.
"""

import logging
from dataclasses import replace
from functools import partial

from distlp.methods import iterates
from distlp.methods.iterates import Snapshot
from distlp.methods.loop import Outcome
from distlp.methods.subproblems import Subproblems
from distlp.methods.termination.criteria import MARGIN, StoppingTest
from distlp.methods.termination.kkt import IterationStats
from distlp.methods.termination.repair import check_optimality
from distlp.model.axis import Axis
from distlp.model.tolerances import waiving_factor
from distlp.result import Status
from distlp.system.budget import STOPS

logger = logging.getLogger(__name__)

_FRACTION_OF_STEPS = 0.5
_FEWEST_STEPS = 1000
_SPACING = 2.0


def polish(subproblems: Subproblems, test: StoppingTest, start: IterationStats) -> Outcome | None:
    """Polish the candidate, or return None if that is not due. A failure leaves the candidate as it was."""
    executor, state, stats = subproblems.executor, subproblems.state, start
    if test.gap(start.kkt) > test.tol or start.iterations < state.next_polishing:
        return None
    subproblems.leave_main_run()
    executor.on_tiles(iterates.save, Snapshot.SUBPROBLEM)
    steps = max(int(_FRACTION_OF_STEPS * start.iterations), _FEWEST_STEPS)
    for axis in Axis.COLS, Axis.ROWS:
        status, stats = subproblems.seek_feasibility(axis, stats, steps, partial(_is_feasible, test, axis.other))
        if status is not Status.OPTIMAL:
            break
    else:
        polished = replace(stats, kkt=subproblems.restore_and_measure(Snapshot.SUBPROBLEM))
        status, polished = check_optimality(executor, state, subproblems.budget, test, polished)
        if status is Status.OPTIMAL:
            return status, polished
    subproblems.return_to_main_run()
    if status in STOPS:
        return status, stats
    logger.debug("polishing did not reach the tolerances by step %d", stats.iterations)
    state.next_polishing = max(_SPACING * start.iterations, 2 * stats.iterations - start.iterations)
    return None, stats


def _is_feasible(test: StoppingTest, axis: Axis, stats: IterationStats, *, is_last: bool) -> bool:
    # Small lines lag behind the norm, and a few more digits cost little here.
    extra = waiving_factor(test.tol) if test.guard and not is_last else 1
    return test.residual(stats.kkt, axis) <= MARGIN * test.tol / extra
