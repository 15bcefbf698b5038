"""The first scaling: by geometric means, Ruiz, then Pock-Chambolle, after which the norm of A is at most 1."""

import numpy as np

from distlp.algorithm.budget import Budget
from distlp.algorithm.measures import Norms
from distlp.backends.interface import Axis
from distlp.runtime.team import Team
from distlp.shard import scaling

GEOMETRIC_PASSES = 2
RUIZ_PASSES = 3
_ALL_ALIKE = 1 + 1e-12


def precondition(team: Team, budget: Budget) -> tuple[Norms, Norms]:
    """Returns the norms of the original data, and of the scaled data."""
    budget.meter("scaling", 0, None)
    team.on_tiles(scaling.reset)
    # Ruiz looks only at a line's largest entry, so a bound written as a row would hide a column's units.
    for axis in [Axis.ROWS, Axis.COLS] * GEOMETRIC_PASSES:
        if budget.stop_reason() or max(team.on_tiles(scaling.centre, axis)) <= _ALL_ALIKE:
            break
    for _ in range(RUIZ_PASSES):
        if budget.stop_reason() or max(team.on_tiles(scaling.equilibrate)) == 0.0:
            break
    original, scaled = np.sqrt(np.sum(team.on_tiles(scaling.adopt), axis=0)).T.tolist()
    return Norms(*original), Norms(*scaled)
