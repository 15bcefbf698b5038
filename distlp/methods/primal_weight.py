"""The primal weight omega, which balances the primal and dual step sizes."""

import math

from distlp.methods.termination.kkt import KktResiduals

LARGEST_CHANGE = 10.0
_IMBALANCE_POWER, _FACTORED_POWER, _LARGEST_IMBALANCE = 0.08, 0.2, 1e6
_FAR_GAP, _FAR_TRUST, _FAR_POWER, _LEAST_FARNESS = 0.2, 0.2, 0.25, 0.6
_BALANCED, _NOISE = 100.0, 1e-17
_ROUNDING = 1e-15
_OVERSHOOT, _LEAST_FACTOR = 5.0, 1e-3
_LIMITS = (1e-40, 1e40)


def next_weight(
    weight: float,
    dual_displacement: float,
    primal_displacement: float,
    *,
    imbalance: float,
    is_noise: bool,
    is_factored: bool = False,
    farness: float = 0.0,
) -> float:
    """At a restart, omega <- |y - y0| / |x - x0|, within safeguards.

    A larger weight makes y move further, which asks for a larger weight again. It also serves the rows
    at the cost of the columns, so the `imbalance` of their errors pulls the other way, and harder after an epoch
    that `is_factored`. Where the displacement `is_noise` from rounding, the imbalance alone decides.
    With the `farness` of the optimum, from 0 to 1, the imbalance takes over most of the say.
    """
    if is_noise:
        change = math.sqrt(imbalance)
    else:
        change = _within((dual_displacement + 1e-300) / (weight * primal_displacement + 1e-300), LARGEST_CHANGE)
        power = _FACTORED_POWER if is_factored else _IMBALANCE_POWER
        change **= 1 - farness * (1 - _FAR_TRUST)
        change *= _within(imbalance, _LARGEST_IMBALANCE) ** (power + farness * (_FAR_POWER - power))
    return bounded(weight * _within(change, LARGEST_CHANGE))


def farness_in_cones(kkt: KktResiduals) -> float:
    """Both sides creep along curved boundaries at a speed that the weight sets, above all while the gap is wide."""
    size = abs(kkt.objective) + abs(kkt.dual_objective) + 1e-2 * kkt.expected_objective
    gap = abs(kkt.objective - kkt.dual_objective) / size if 0 < size < math.inf else 1.0
    return min(max(gap / _FAR_GAP, _LEAST_FARNESS), 1.0)


def follows_rounding(kkt: KktResiduals) -> bool:
    """Whether x is as near its optimum for y as A'y can be computed, so that only shorter steps can meet the rows."""
    return 0 < kkt.dual_infeasibility < _ROUNDING and kkt.priced_imbalance > 1


def rebalanced(weight: float, kkt: KktResiduals) -> float:
    """A factored metric can let one side overshoot by many digits. Its way back is no guide to how far it has to go."""
    ratio = (kkt.primal_infeasibility + _NOISE) / (kkt.dual_infeasibility + _NOISE)
    change = _within(math.sqrt(ratio / _within(ratio, _BALANCED)), _LARGEST_IMBALANCE)
    # Bounded columns leave no dual residual however wrong y is, so the objectives must then show x to be at fault.
    may_rise = kkt.dual_infeasibility > 0 or kkt.dual_objective > abs(kkt.objective)
    return bounded(weight * (change if may_rise else min(change, 1.0)))


def after_overshoot(kkt: KktResiduals) -> float:
    """The factor by which to scale y and the weight, if y is so large that zero would give a far better bound.

    The way back from there is as long as the way out, and would keep the weight high all the while.
    """
    excess = min(abs(kkt.row_gap) + kkt.column_gap, -kkt.dual_objective)
    return max(kkt.objective_terms / excess, _LEAST_FACTOR) if excess > _OVERSHOOT * kkt.objective_terms > 0 else 1.0


def bounded(weight: float) -> float:
    return min(max(weight, _LIMITS[0]), _LIMITS[1])


def _within(factor: float, largest: float) -> float:
    return 1.0 if math.isnan(factor) else min(max(factor, 1 / largest), largest)
