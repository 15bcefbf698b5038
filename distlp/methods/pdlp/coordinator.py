"""Classic PDLP (Applegate et al., arXiv 2106.04756), restarted on the KKT error (Lu and Yang, arXiv 2311.12180)."""

import math
from dataclasses import astuple, dataclass

import numpy as np

from distlp.linalg.vectors import Field
from distlp.methods import iterates
from distlp.methods.pdlp import worker
from distlp.methods.pdlp.worker import AVERAGE, Pace
from distlp.methods.primal_weight import bounded
from distlp.methods.restart import RestartRule
from distlp.methods.state import Leg
from distlp.methods.termination.kkt import Measures
from distlp.model.norms import Norms
from distlp.runtime.executor import Team
from distlp.runtime.shard import Shard
from distlp.system.budget import Budget

_LEAST_TRAVEL = 1e-10
"""As a share of the least noticeable size."""


@dataclass(frozen=True)
class Pdlp:
    team: Team
    norms: Norms
    budget: Budget
    restarts = RestartRule(sufficient_decay=0.2, necessary_decay=0.8, longest_epoch=0.36)
    steps_in_a_check = 0

    def start(self, leg: Leg) -> Measures:
        self.team.on_tiles(iterates.project)
        self.team.on_tiles(worker.restart)
        return self._measure(Field.POINT)

    def advance(self, leg: Leg, steps: int, then_check: bool) -> Measures | None:
        pace = self.team.run(Shard.take_adaptive_steps, Pace(leg.step, leg.attempts, leg.averaged), leg.weight, steps)
        leg.step, leg.attempts, leg.averaged = astuple(pace[0])
        if not then_check:
            return None
        current, average = self._measure(Field.POINT), self._measure(AVERAGE)
        return average if self.error(leg, average) <= self.error(leg, current) else self._measure(Field.POINT)

    def _measure(self, field: Field) -> Measures:
        return Measures.from_sums(self.team.on_tiles(worker.measure, field), self.norms)

    def error(self, leg: Leg, measures: Measures) -> float:
        return measures.kkt_error(leg.weight)

    def rebalance(self, leg: Leg) -> None:
        dual, primal = np.sqrt(np.sum(self.team.on_tiles(worker.squared_travel), axis=0)).tolist()
        travel = min(dual / self.norms.least_dual, primal / self.norms.least_primal)
        if travel > _LEAST_TRAVEL and max(dual, primal) < math.inf:
            leg.weight = bounded(math.sqrt(leg.weight * dual / primal))

    def restart(self, leg: Leg) -> float:
        self.team.on_tiles(worker.restart)
        leg.averaged = 0.0
        return self.error(leg, leg.check.measures)
