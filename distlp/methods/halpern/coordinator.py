"""Reflected Halpern PDHG (Lu and Yang, arXiv 2407.16144), with the preconditioner fitted again at every restart."""

import math
from dataclasses import dataclass, field
from operator import add
from typing import ClassVar

from distlp.kernels.interface import StepSizes
from distlp.linalg.vectors import PRECONDITIONER, Vector
from distlp.methods.convexity import require_upward
from distlp.methods.halpern import fitted_steps, shadow, shadow_factor, worker
from distlp.methods.halpern.factoring import Factoring, FactoringState
from distlp.methods.halpern.fitted_steps import mixture
from distlp.methods.halpern.norm_estimate import SAFE_STEP, longest_step, should_estimate_norm
from distlp.methods.primal_weight import (
    after_overshoot,
    bounded,
    farness_in_cones,
    follows_rounding,
    next_weight,
    rebalanced,
)
from distlp.methods.restart import ErrorDecay, RestartRule
from distlp.methods.scaling.pock_chambolle import DISTANCE, SCALE
from distlp.methods.state import DIAGONAL, MetricPlan, RunState
from distlp.methods.termination.kkt import KktResiduals
from distlp.model.axis import Axis
from distlp.model.norms import Norms
from distlp.runtime.executor import Executor, add_each, first
from distlp.system.budget import Budget

NEW_FRACTION = 0.4
"""The last epoch's displacement makes up this fraction of a line's estimated distance."""
LEAST_DISTANCE, LATE_LEAST_DISTANCE, _LATE = 0.01, 0.1, 10_000
"""A still line keeps this fraction of its scale, so that it can start to move. After so many steps it keeps more."""
_RISE = 1.2
"""The error of an epoch can rise by this factor only from rounding, or from too long a step."""
RESTART_RULE = ErrorDecay(sufficient_decay=0.2, necessary_decay=0.5, longest_epoch=0.15)


@dataclass
class HalpernState:
    estimates_norm: bool = True
    """Whether the next restart is to estimate the norm of the scaled matrix."""
    owes_norm: bool = False
    """Whether a stop has cut that estimate short, so that a resumed run must make it again."""
    means: list[float] = field(default_factory=lambda: [0.0, 0.0])
    """For each axis, the last epoch's mean displacement, by which a distance becomes a displacement."""
    overshoot: float = 0.0
    """The negated dual objective at which y was last scaled down, if it has been."""
    factors_shadow: bool = False
    factoring: FactoringState = field(default_factory=FactoringState)


class Halpern:
    State: ClassVar[type] = HalpernState
    vectors: ClassVar[tuple[Vector, ...]] = SCALE, DISTANCE
    metric: ClassVar[tuple[Vector, ...]] = PRECONDITIONER, DISTANCE
    steps_in_a_check: ClassVar = 1

    def __init__(
        self, executor: Executor, norms: Norms, budget: Budget, run: RunState, plan: MetricPlan = DIAGONAL
    ) -> None:
        self._executor, self._norms, self._budget, self._run = executor, norms, budget, run
        self._state = run.method = run.method or HalpernState()
        self._factoring = Factoring(executor, plan, self._state.factoring, run, norms)
        self._plan, self._is_shadow_fitted = plan, False
        self._state.factors_shadow &= plan.metric != "diagonal"

    @property
    def restart_rule(self) -> RestartRule:
        return self._factoring.restart_rule if self._factoring.is_on else RESTART_RULE

    @property
    def _steps(self) -> int:
        return self._run.stats.iterations - self._run.first_iteration

    @property
    def _sizes(self) -> StepSizes:
        run = self._run
        return StepSizes(tau=run.step_size / run.primal_weight, sigma=run.step_size * run.primal_weight)

    def start(self) -> KktResiduals:
        self._run.step_size = SAFE_STEP
        return KktResiduals.from_sums(self._executor.reduce(add, worker.start), self._norms)

    def advance(self, steps: int, *, then_check: bool) -> KktResiduals | None:
        run = self._run
        if self._state.owes_norm and not self._budget.stop_reason():
            run.anchor_error = self._choose_step_size()
        self._factoring.ensure_fitted()
        if self._state.factors_shadow and not self._is_shadow_fitted:
            self._executor.on_tiles(shadow_factor.fit, self._sizes.sigma)
            self._is_shadow_fitted = True
        sizes, ages = self._sizes, range(run.age, run.age + steps)
        sums = self._executor.reduce(add if then_check else first, worker.advance, sizes, ages, then_check=then_check)
        return None if sums is None else KktResiduals.from_sums(sums, self._norms)

    def error(self, kkt: KktResiduals) -> float:
        return kkt.fixed_point_error(self._run.step_size, self._run.primal_weight)

    def adapt(self) -> None:
        run, kkt, epoch_length = self._run, self._run.stats.kkt, self._run.age + 1
        if fits_images := self._factoring.is_due(self._steps, kkt):
            self._factoring.measure(epoch_length, run.step_size / run.primal_weight)
        load, shadow_step = self._end_shadows_epoch() if self._norms.shadow_scale else (0.0, 0.0)
        sums = self._executor.reduce(add, fitted_steps.measure_displacement, epoch_length)
        if load:  # the shadow counts as one more row
            sums[Axis.ROWS] += load * shadow_step * _mean(*sums[Axis.COLS]), load * self._norms.shadow_scale
        means = self._state.means = [_mean(*each) for each in sums.tolist()]
        was_factored, least = self._factoring.is_on, LEAST_DISTANCE if self._steps < _LATE else LATE_LEAST_DISTANCE
        has_risen = self.error(kkt) > _RISE * run.anchor_error
        run.primal_weight = self._next_weight(means, has_risen=has_risen)
        if run.shadow_weight:
            run.shadow_weight = shadow_step / run.primal_weight
            self._executor.on_tiles(shadow.set_weight, run.shadow_weight)
        mixtures = (
            self._factoring.mixtures(means) if was_factored else [mixture(mean, NEW_FRACTION, least) for mean in means]
        )
        self._executor.on_tiles(fitted_steps.update_distances, None if run.keeps_preconditioner else mixtures)
        if fits_images:
            self._factoring.update(means, self._steps, load * run.shadow_weight)
        # A y that comes back is needed, and scaling it down again would only lower the primal weight.
        has_returned = -kkt.dual_objective > self._state.overshoot / 2 > 0
        if not (was_factored or self._factoring.is_on or has_returned) and (factor := after_overshoot(kkt)) < 1:
            self._state.overshoot = -kkt.dual_objective
            self._executor.on_tiles(worker.scale_duals, factor)
            run.primal_weight, means[Axis.ROWS] = bounded(factor * run.primal_weight), factor * means[Axis.ROWS]
        self._state.estimates_norm = should_estimate_norm(
            error_rose=has_risen,
            last_estimate_helped=run.step_size > SAFE_STEP,
            epoch_length=epoch_length,
            is_first_epoch=run.anchor_error == math.inf,
        )

    def _next_weight(self, means: list[float], *, has_risen: bool) -> float:
        run, kkt = self._run, self._run.stats.kkt
        is_factored, is_quadratic = self._factoring.is_on, self._norms.is_quadratic
        is_noise = self._state.factoring.is_noise = has_risen or (is_quadratic and follows_rounding(kkt))
        imbalance = kkt.priced_imbalance if is_quadratic and is_noise else kkt.imbalance
        farness = farness_in_cones(kkt) if self._norms.has_cones else 0.0
        weight = next_weight(
            run.primal_weight, *means, imbalance=imbalance, is_noise=is_noise, is_factored=is_factored, farness=farness
        )
        if is_factored and not is_quadratic:
            return rebalanced(weight, kkt)
        return weight

    def _end_shadows_epoch(self) -> tuple[float, float]:
        """Returns its load, and its next step: the primal weight times its own."""
        move = shadow.Move(*self._executor.reduce(add, shadow.end_epoch, self._sizes).tolist())
        require_upward(move.curvature, move.of_diagonal)
        state, plan = self._state, self._plan
        step = move.next_step(self._run.primal_weight * self._run.shadow_weight, is_factored=state.factors_shadow)
        if not (state.factors_shadow or move.is_flat or plan.metric == "diagonal"):
            size = self._executor.reduce(add_each, shadow_factor.count)
            if shadow_factor.pays(*size, step=step, steps=self._steps, spare_bytes=plan.spare_bytes):
                state.factors_shadow, step = True, step**2
        return move.load if move.load < math.inf else 0.0, step

    def restart(self) -> None:
        self._executor.on_tiles(worker.restart)
        self._is_shadow_fitted = False

    def begin_epoch(self) -> float:
        self._factoring.fit(self._steps)
        # A factor leaves no signs to cancel.
        self._state.estimates_norm &= not (self._factoring.is_on or self._state.factors_shadow)
        return self._choose_step_size()

    def _choose_step_size(self) -> float:
        """Set the step size for the epoch that begins. Returns the error at its anchor."""
        state = self._state
        self._run.step_size = longest_step(self._executor, self._budget) if state.estimates_norm else SAFE_STEP
        state.owes_norm = state.estimates_norm and self._budget.stop_reason() is not None
        at_anchor = self.advance(0, then_check=True)
        assert at_anchor is not None
        return self.error(at_anchor)


def _mean(displacement: float, scale: float) -> float:
    return displacement / scale if scale > 0 else 0.0
