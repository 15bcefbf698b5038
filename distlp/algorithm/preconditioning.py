"""The first scaling, after which the norm of A is at most 1, and the first primal weight.

Both must find the problem's own units, and must not be led astray by a few negligible entries, or by costs and
bounds that are huge only to be out of the way.
"""

import itertools
import math

import numpy as np

from distlp.algorithm.budget import Budget
from distlp.algorithm.measures import Norms
from distlp.algorithm.primal_weight import bounded
from distlp.backends.interface import Axis, Product
from distlp.pieces import Floats
from distlp.runtime.team import Team
from distlp.shard import magnitudes, scaling
from distlp.shard.magnitudes import EXPONENTS, ROUNDED_ZERO, Magnitudes, quantile
from distlp.shard.part import Field
from distlp.shard.tile import Tile

_WIDE_PASSES, _NARROW_PASSES = 3, 3
"""Early passes listen to entries over many powers of ten. Later ones can afford to shut small ones out."""
_WILD_CHANGE, _WILD_PASSES = 1e7, 10
"""If the first pass changes a column's unit this much, the units take this many wide passes to even out."""
_RUIZ_PASSES = 3
_USUAL_RANGE = 20
"""Powers of two around the median of the scaled bounds or costs."""
_UNCHANGED = 1 + 1e-9
_MOST_ABOVE_FORCED = 1e3


def precondition(team: Team, budget: Budget) -> tuple[Norms, float]:
    """Returns the norms for the stopping test, and the first primal weight."""
    budget.meter("scaling", 0, None)
    team.on_tiles(scaling.reset)
    _find_units(team, budget)
    for _ in range(_RUIZ_PASSES):
        if budget.stop_reason() or max(team.on_tiles(scaling.equilibrate)) == 0.0:
            break
    team.on_tiles(scaling.adopt)

    rows, columns, costs = _survey(team, ROUNDED_ZERO)
    if not (rows + columns).least or not costs.least:  # all of them may be that small
        small_rows, small_columns, small_costs = _survey(team, 0.0)
        rows, columns = (rows, columns) if (rows + columns).least else (small_rows, small_columns)
        costs = costs if costs.least else small_costs
    primal, dual = _expected_sizes(rows, columns, costs)
    bounds = rows + columns
    least_primal = min(math.sqrt(bounds.forced), bounds.norm) or bounds.least or primal
    norm_of_bounds, norm_of_costs = np.sqrt(np.sum(team.on_tiles(magnitudes.squared_norms), axis=0)).tolist()
    norms = Norms(norm_of_bounds, norm_of_costs, least_primal=least_primal, least_dual=costs.least or dual)
    return norms, bounded(dual / primal)


def _expected_sizes(rows: Magnitudes, columns: Magnitudes, costs: Magnitudes) -> tuple[float, float]:
    """The norms of x and of y in the scaled space that the bounds and the costs suggest."""
    forced = math.sqrt((rows + columns).forced)
    primal = max(rows.norm, forced) or columns.norm
    primal = min(primal, _MOST_ABOVE_FORCED * (forced or columns.norm or primal))
    dual = max(costs.norm, math.sqrt(costs.forced))
    # Without bounds or without costs, any size suits that side.
    return primal or 1 / (dual or 1.0) or 1.0, dual or 1 / (primal or 1.0) or 1.0


def _find_units(team: Team, budget: Budget) -> None:
    """In odd units a negligible entry can pass for a real one, and the real one for negligible.

    A bound and a cost then both stand out. So a second try starts from the row bounds, where units play no part, and is
    kept if it fits the data better. It is not the first, because a huge bound leads it astray.
    """
    if _centre(team, budget, Axis.ROWS) or not all(misfits := _misfits(team)) or budget.stop_reason():
        return
    team.on_tiles(Tile.save, "before", list(Axis), Field.UNIT)
    team.on_tiles(scaling.reset)
    if typical := _typical(_count_data(team, Axis.ROWS)):
        team.on_tiles(scaling.seed, typical)
        _centre(team, budget, Axis.COLS)
    if not typical or sum(_misfits(team)) >= sum(misfits) or budget.stop_reason():
        team.on_tiles(Tile.restore, "before", list(Axis), Field.UNIT)


def _centre(team: Team, budget: Budget, first: Axis) -> bool:
    """Returns whether the entries alone settle the units at once, as in a network, where they are all alike."""
    unchanged, wide = 0, _WIDE_PASSES
    for turn in itertools.count(first):
        number, axis = turn // len(Axis), Axis(turn % len(Axis))
        if number == wide + _NARROW_PASSES or budget.stop_reason():
            break
        change = max(
            team.on_tiles(scaling.centre, axis, Product.SIXTEENTH_ROOT if number < wide else Product.EIGHTH_ROOT)
        )
        if (number, axis) == (0, Axis.COLS) and change > _WILD_CHANGE:
            wide = _WILD_PASSES
        unchanged = unchanged + 1 if change <= _UNCHANGED else 0
        if unchanged == len(Axis):
            return True
        if not unchanged and (typical := _typical(_count_data(team, axis))):
            team.on_tiles(scaling.pull, axis, typical)
    return False


def _count_data(team: Team, axis: Axis) -> Floats:
    return np.sum(team.on_tiles(scaling.count_data, axis), axis=0)


def _typical(counts: Floats) -> float | None:
    """The median, rounded down to a power of two."""
    return 2.0 ** (quantile(counts, 0.5) - EXPONENTS // 2 + 1) if counts.any() else None


def _misfits(team: Team) -> list[float]:
    """By axis: the sum of the powers of two by which scaled bounds and costs lie outside the usual range."""
    histograms = (_count_data(team, axis) for axis in Axis)
    distances = ((counts, np.abs(np.arange(EXPONENTS) - quantile(counts, 0.5))) for counts in histograms)
    return [float(counts @ np.clip(distance - _USUAL_RANGE, 0, _USUAL_RANGE)) for counts, distance in distances]


def _survey(team: Team, zero: float) -> list[Magnitudes]:
    return [sum(shares, Magnitudes()) for shares in zip(*team.on_tiles(magnitudes.survey, zero), strict=True)]
