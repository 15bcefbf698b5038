"""When the Halpern method factors its metric, and how closely. Costs are counted in steps with the diagonal metric."""

import logging
from dataclasses import dataclass
from operator import add
from typing import NamedTuple

from distlp.methods.halpern import images, metric
from distlp.methods.halpern.fitted_steps import Mixture, mixture
from distlp.methods.restart import ErrorDecay
from distlp.methods.state import MetricPlan, RunState
from distlp.methods.termination.kkt import KktResiduals
from distlp.model.norms import Norms
from distlp.runtime.executor import Executor, add_each

logger = logging.getLogger(__name__)

_FIRST_STEPS = 160
"""A solve of about so many steps would end before a factor had paid."""
_STEPS_FOR_RAYS = 2000
"""A factor speeds a drift along a Farkas ray until all digits are lost, so the ray's first refinement comes first."""
_DIVERGED = 1e3
_OVERHEAD, _DIAGONAL_OVERHEAD = 1e5, 1e4
"""What the calls of a step cost beside its arithmetic, in entries, with a factor and without."""
_SHORTEST_EPOCH = 30
_NEW_DISTANCE, _NEW_IMAGE = 0.55, 0.9
"""The last epoch's displacement makes up these fractions of the guesses."""
_LEAST_DISTANCE, _LEAST_IMAGE = (0.02, 0.2, 1.0), (0.06, 0.1, 4.0)
"""A still line keeps the first fraction of its scale, or the second over the factor's gain if that is less.
The third, times the factor's weakness, is added."""
_DROPPED = 0.12
"""An edge is dropped if it has less than this fraction of the exact factor's energy for each entry of work."""
_GAIN_TO_START, _GAIN_TO_GO_ON, _GAIN_PER_COST = 2.5, 1.5, 0.7
_CHEAP, _DEAR, _CLOSER, _CLOSEST = 0.2, 0.6, 10.0, 1e-12
"""A QP's next factor drops so many times less if this one costs under the first fraction of its gain, and as many times
more above the second. What is dropped holds back just the smooth moves, so that no displacement shows them."""
_MOST_WORK = 30
"""Beyond this many steps' worth of terms, the elimination drops ever more to come to an end."""
_PATIENCE_STEPS, _MOST_PATIENCE = 150, 10.0
"""With cones, the energies understate a factor's gain, and the more so the longer a run has taken."""
_SERVICE = 0.5
"""The close factors of a patient run are dear, so each serves until the steps have cost this fraction of it."""
_SPACING = 2.0
"""The next try comes after this many times the steps, and up to as many times later after a factor far too costly."""


@dataclass
class FactoringState:
    since: int | None = None
    """The step of the run from which every epoch has been factored, or None if the present one is not."""
    next_try: float = 0.0
    load: float = 1.0
    """The initial error of an epoch under the diagonal metric, as the distances predict it."""
    exact: float = 1.0
    """The same under an exact factor."""
    of_shadow: float = 0.0
    """The shadow's part of both."""
    weakness: float = 0.0
    """The most by which what a factor left on the diagonal has exceeded `exact`, as a fraction of the load."""
    closeness: float = 1.0
    """The factor on what the present factor may drop, and on its margins. It stays 1 for an LP."""
    next_closeness: float = 1.0
    is_noise: bool = False
    """Whether the last epoch's displacement was rounding."""
    patience: float = 1.0
    """The factor on the predicted gain and on the allowed work. Its square divides what is dropped."""
    shortest_epoch: int = 0


class _Size(NamedTuple):
    work: int
    """That of a step on all tiles."""
    tiles: int
    """How many have entries."""
    is_shrunk: bool


def _is_diverging(kkt: KktResiduals) -> bool:
    """Whether the dual objective has run far above the primal one, as it does along a Farkas ray."""
    return kkt.dual_objective > _DIVERGED * (abs(kkt.objective) + kkt.expected_objective)


def _costs(elimination: float, substitution: float) -> tuple[float, float]:
    """Those of a step and of a restart, given the factor's work over that of the tiles' step."""
    return 1.4 + 1.1 * substitution, 25 + 11 * elimination


def least_gain(*, elimination: float, substitution: float) -> float:
    """The predicted ratio of steps from which a factor pays."""
    step, restart = _costs(elimination, substitution)
    return _GAIN_PER_COST * (step + restart / _SHORTEST_EPOCH)


class Factoring:
    """A run's decisions on its metric. `steps` are counted from the run's start."""

    def __init__(
        self, executor: Executor, plan: MetricPlan, state: FactoringState, run: RunState, norms: Norms
    ) -> None:
        self._run, self._norms = run, norms
        self._executor, self._plan, self._state, self._is_fitted = executor, plan, state, False
        if plan.metric == "diagonal":
            state.since = None

    @property
    def is_on(self) -> bool:
        return self._state.since is not None

    @property
    def restart_rule(self) -> ErrorDecay:
        """A new factor gains more than further steps with the old one do, so epochs are short."""
        return ErrorDecay(0.2, 0.5, 0.1, _SHORTEST_EPOCH, self._state.since or 0, self._state.shortest_epoch)

    @property
    def _size(self) -> _Size:
        work, tiles, shrunk = self._executor.reduce(add_each, metric.count_work)
        return _Size(work, max(tiles, 1), bool(shrunk))

    def is_due(self, steps: int, kkt: KktResiduals) -> bool:
        """Whether to fit the images at this restart."""
        if self.is_on or self._plan.metric != "auto":
            return self._plan.metric != "diagonal"
        if steps < max(_STEPS_FOR_RAYS if _is_diverging(kkt) else _FIRST_STEPS, self._state.next_try):
            return False
        return steps >= _FIRST_STEPS * (1 + _OVERHEAD / (self._size.work + _DIAGONAL_OVERHEAD))

    def measure(self, epoch_length: int, tau: float) -> None:
        self._executor.on_tiles(images.measure_images, epoch_length, tau, self._plan.spare_bytes)

    def mixtures(self, means: list[float]) -> list[Mixture]:
        """The distances' mixtures after a factored epoch."""
        return [mixture(mean, _NEW_DISTANCE, self._least(*_LEAST_DISTANCE)) for mean in means]

    def _least(self, most: float, times_gain: float, times_weakness: float) -> float:
        # The more a factor gains, the more the mean displacement overstates how far a still line may have to go.
        least = min(most, times_gain * self._state.exact / self._state.load)
        # Steps that are fitted to an exact factor are far too long for the rows that a weak one leaves out.
        return least + times_weakness * self._state.weakness

    def update(self, means: list[float], steps: int, of_shadow: float) -> None:
        """Fit the images, after the distances, and decide whether to factor. No factor lightens the shadow's load."""
        state, was_on = self._state, self.is_on
        state.closeness = state.next_closeness
        if self._norms.has_cones:
            state.patience = min(max(steps / _PATIENCE_STEPS, 1.0), _MOST_PATIENCE)
        mixtures = [mixture(mean, _NEW_IMAGE if was_on else 1.0, self._least(*_LEAST_IMAGE)) for mean in means]
        load, exact = self._executor.reduce(add, images.update_images, mixtures).tolist()
        exact += of_shadow
        is_known = 0 < exact < 1e300 and 0 < load < 1e300 and all(each.of_displacement for each in mixtures)
        wanted = 0.0 if self._plan.metric == "factored" else _GAIN_TO_GO_ON if was_on else _GAIN_TO_START
        if is_known and load * state.patience >= wanted * exact:
            state.load, state.exact, state.since = load, exact, state.since if was_on else steps
            state.of_shadow = of_shadow
        else:
            self._give_up(steps)

    def fit(self, steps: int) -> None:
        """Factor the metric for the epoch that begins, and keep the factor if it is likely to pay."""
        if not self.is_on:
            return
        report, state, (work, _, is_shrunk) = self._factor(), self._state, self._size
        left = max(state.load - report.energy - state.of_shadow, 0.0)
        state.weakness = max(state.weakness, (left - state.exact) / state.load)
        gain = state.patience * state.load / (state.exact + left)
        logger.debug("after %d steps, the factor promises %.1f times fewer", steps, gain)
        elimination, substitution = report.elimination / work, report.substitution / work
        shortfall = least_gain(elimination=elimination, substitution=substitution) / gain
        if state.patience > 1:
            step, restart = _costs(elimination, substitution)
            state.shortest_epoch = int(_SERVICE * restart / step)
        # On a small problem, the calls cost more than any factor.
        may_cost_too_much = work > _OVERHEAD or is_shrunk
        if self._plan.metric == "auto" and shortfall > 1 and may_cost_too_much and state.closeness == 1:
            self._give_up(steps * min(shortfall, _SPACING))
            self._executor.on_tiles(metric.clear)
        elif self._norms.is_quadratic:
            change = 1 / _CLOSER if shortfall < _CHEAP else _CLOSER if shortfall > _DEAR else 1.0
            state.next_closeness = min(max(state.closeness * change, _CLOSEST), 1.0)

    def ensure_fitted(self) -> None:
        """A checkpoint holds only the vectors from which the factor follows."""
        if self.is_on and not self._is_fitted:
            self._factor()

    def _factor(self) -> metric.FitReport:
        (work, tiles, _), self._is_fitted = self._size, True
        state, weight = self._state, None if self._state.is_noise else self._run.primal_weight
        dropped = _DROPPED * self._plan.dropping * state.closeness
        least_energy = dropped * state.exact / (work + _OVERHEAD) / state.patience**2
        limits = metric.Limits(
            least_energy, work / tiles, _MOST_WORK * state.patience, self._plan.spare_bytes, state.closeness, weight
        )
        return metric.FitReport(*self._executor.reduce(add_each, metric.fit, limits))

    def _give_up(self, steps: float) -> None:
        self._state.since, self._state.next_try = None, _SPACING * steps
        self._state.load, self._state.exact, self._state.weakness = 1.0, 1.0, 0.0
        self._state.closeness = self._state.next_closeness = 1.0
