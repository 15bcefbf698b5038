"""Reflected Halpern PDHG (Lu and Yang, arXiv 2407.16144), with each line's step size fitted at every restart."""

import math
from dataclasses import dataclass

import numpy as np

from distlp.kernels.interface import StepSizes
from distlp.methods import iterates
from distlp.methods.halpern import fitted_steps
from distlp.methods.halpern.norm_estimate import SAFE_STEP, longest_step
from distlp.methods.primal_weight import next_weight
from distlp.methods.restart import RestartRule
from distlp.methods.state import Leg
from distlp.methods.termination.kkt import Measures
from distlp.model.axis import Axis
from distlp.model.norms import Norms
from distlp.runtime.executor import Team
from distlp.system.budget import Budget

NEW_SHARE = 0.4
"""Of the last epoch's travel in a line's reach."""
LEAST_REACH, LATE_LEAST_REACH, _LATE = 0.01, 0.1, 10_000
"""In units: what a line at rest keeps, so that it can start to move. A run that drags on trusts travel less."""
_RISE = 1.2
"""The error of an epoch can rise by this factor only from rounding, or from too long a step."""
_LONG_EPOCH = 300


@dataclass(frozen=True)
class Halpern:
    team: Team
    norms: Norms
    budget: Budget
    restarts = RestartRule(sufficient_decay=0.2, necessary_decay=0.5, longest_epoch=0.15)
    steps_in_a_check = 1

    def start(self, leg: Leg) -> Measures:
        leg.step = SAFE_STEP
        return Measures.from_sums(self.team.on_tiles(iterates.start), self.norms)

    def advance(self, leg: Leg, steps: int, then_check: bool) -> Measures | None:
        if leg.owes_norm and not self.budget.stop_reason():
            leg.anchor_error = self._choose_step(leg)
        sizes = StepSizes(tau=leg.step / leg.weight, sigma=leg.step * leg.weight)
        shares = self.team.on_tiles(iterates.advance, sizes, range(leg.age, leg.age + steps), then_check)
        return Measures.from_sums(shares, self.norms) if then_check else None

    def error(self, leg: Leg, measures: Measures) -> float:
        return measures.fixed_point_error(leg.step, leg.weight)

    def rebalance(self, leg: Leg) -> None:
        measures, age = leg.check.measures, leg.age + 1
        sums = np.sum(self.team.on_tiles(fitted_steps.measure_travel, age), axis=0).tolist()
        travels = [travel / unit if unit > 0 else 0.0 for travel, unit in sums]
        least = LEAST_REACH if leg.check.iterations - leg.first_iteration < _LATE else LATE_LEAST_REACH
        if leg.fits_steps:
            self.team.on_tiles(fitted_steps.update_reaches, [_mixture(travel, least) for travel in travels])
        has_risen = self.error(leg, measures) > _RISE * leg.anchor_error
        leg.weight = next_weight(leg.weight, travels[Axis.ROWS], travels[Axis.COLS], measures.imbalance, has_risen)
        leg.norm_pays = not has_risen and (leg.step > SAFE_STEP or age >= _LONG_EPOCH or leg.anchor_error == math.inf)

    def restart(self, leg: Leg) -> float:
        self.team.on_tiles(iterates.restart)
        return self._choose_step(leg)

    def _choose_step(self, leg: Leg) -> float:
        """At the anchor. Returns the error there."""
        leg.step = longest_step(self.team, self.budget) if leg.norm_pays else SAFE_STEP
        leg.owes_norm = leg.norm_pays and self.budget.stop_reason() is not None
        first = self.advance(leg, 0, True)
        assert first is not None
        return self.error(leg, first)


def _mixture(mean_travel: float, least: float) -> tuple[float, float, float]:
    """Travel is taken relative to the axis's mean. The ratio of the two means is the primal weight's business."""
    if not 1e-290 < mean_travel < math.inf:
        return 1.0, 0.0, 0.0
    return 1 - NEW_SHARE, NEW_SHARE / mean_travel, NEW_SHARE * least
