"""Feasibility polishing (Applegate et al., arXiv 2501.07018).

Once the gap is small enough, solve for primal feasibility from x and for dual feasibility from y, and test
the pair.
"""

import logging
from dataclasses import replace

from distlp.methods.subproblems import SideRuns
from distlp.methods.termination.criteria import StoppingTest
from distlp.methods.termination.kkt import Check
from distlp.methods.termination.repair import conclude
from distlp.model.axis import Axis
from distlp.result import Status

logger = logging.getLogger(__name__)

_SHARE_OF_STEPS = 0.5
_FEWEST_STEPS = 1000
_SPACING = 2.0


def polish(runs: SideRuns, test: StoppingTest, start: Check) -> tuple[Status | None, Check]:
    """Without a status, the candidate is as it was, and the check has only counted the steps spent."""
    state, check = runs.state, start
    if state.polishing is None:
        if test.gap(start.measures) > test.tol or start.iterations < state.next_polishing:
            return None, start
        runs.save("before")
        runs.save("polished")
        state.polishing = Axis.COLS
    steps, reached = max(int(_SHARE_OF_STEPS * start.iterations), _FEWEST_STEPS), False
    while (axis := state.polishing) is not None:
        reached, check = runs.make_feasible("polished", axis, check, steps, test)
        state.polishing = Axis.ROWS if reached and axis is Axis.COLS else None
    if reached:
        status, polished = conclude(runs, test, replace(check, measures=runs.restore("polished")))
        if status is Status.OPTIMAL:
            return status, polished
    logger.debug("polishing did not reach the tolerances by step %d", check.iterations)
    runs.restore("before")
    state.next_polishing = max(_SPACING * start.iterations, 2 * check.iterations - start.iterations)
    return None, check
