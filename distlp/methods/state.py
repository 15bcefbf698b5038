"""Every scalar that a solve carries from one check to the next. Checkpoints have a schema for them."""

import math
from dataclasses import dataclass, field
from typing import Any

from distlp.methods.termination.kkt import IterationStats
from distlp.model.axis import Axis
from distlp.model.norms import Norms
from distlp.options import MethodName, Metric
from distlp.result import Status


@dataclass(frozen=True)
class MetricPlan:
    """Which metric a run may use, and how much memory each rank has for a factor."""

    metric: Metric
    spare_bytes: float
    dropping: float = 1.0
    """The fraction of the usual energy below which a factor drops an edge."""


DIAGONAL = MetricPlan("diagonal", 0.0)


@dataclass
class RunState:
    """One run of the loop, on the problem itself or on a subproblem."""

    first_iteration: int
    last_iteration: int | None
    restarts: int
    primal_weight: float
    step_size: float = 1.0
    stats: IterationStats = field(default_factory=IterationStats.before_start)
    """The statistics of the latest check."""
    anchored_at: int = 0
    age: int = 0
    """The number of steps from the anchor to the iterate."""
    next_check: int = 0
    """The iteration at which the next check is due. It is zero until the run has started."""
    anchor_error: float = math.inf
    previous_error: float = math.inf
    is_restarting: bool = False
    """Whether a restart was decided, and a stop cut short the subproblem that comes before it."""
    keeps_preconditioner: bool = False
    shadow_weight: float = 0.0
    """Zero if the run has no shadow, or leaves its weight as the tiles have it."""
    method: Any = None
    """The method's own scalars, in an instance of its `State`."""


@dataclass
class RaySearchState:
    next_try: float = 1.0
    next_refinement: float = 0.0
    residuals: list[float] = field(default_factory=lambda: [math.inf, math.inf])
    """The infeasibilities of the rows and of the columns at the last try."""
    stalled: list[Axis] = field(default_factory=list)
    """The axes whose infeasibility did not halve between the last two tries."""


@dataclass
class ShrinkingState:
    fraction: float | None = None
    """The moving lines' part of the cost of a step, or None while no line is set aside."""
    next_try: float = 0.0
    reviewed_at: int = 0
    """The step of the run at which the lines were last chosen."""
    error: float = 1.0
    """The sum of the two infeasibilities at that step."""
    reaches: list[float] = field(default_factory=lambda: [0.0, 0.0])
    """For each axis, how many times its distance a line was then expected to move."""
    widening: float = 1.0
    """The factor on the reaches that makes up for earlier choices having been too narrow."""
    priced_at: int = 0
    """The iteration at which the whole problem was last measured."""
    is_outgrown: bool = False
    """Whether the lines that are set aside have since been found to make most of the error."""


@dataclass
class LpState:
    """The coordinator's scalars for the problem in the tiles: the whole one, or a working set's restricted one."""

    norms: Norms
    first_primal_weight: float
    main: RunState
    best: IterationStats | None = None
    rays: RaySearchState = field(default_factory=RaySearchState)
    shrinking: ShrinkingState = field(default_factory=ShrinkingState)
    refinements: int = 0
    next_repair: float = 0.0
    repair_spacing: float = 0.0
    next_polishing: float = 0.0


@dataclass
class WorkingSetState:
    per_row: int
    """How many columns each row may list in a pricing pass."""
    inner_tol: float
    round_steps: float
    stalls: int
    primal_weight: float | None
    norms: Norms
    rounds: int = 0
    best: IterationStats | None = None
    best_error: float = math.inf
    keeps_resting: bool = False
    """Whether columns stay in the set even though they are back at rest."""
    failed_rays: int = 0
    last: IterationStats = field(default_factory=IterationStats.before_start)
    """The statistics with which the last restricted solve ended."""
    inner_status: Status | None = None
    level: int = 0
    """How many times the clouds of a transport problem are coarsened."""
    centrings: int = 0
    """How often its potentials have been brought back towards zero."""


@dataclass
class SolveState:
    method: MethodName
    working_set: WorkingSetState | None = None
    current: LpState | None = None
    """The solve in progress, which is None between the rounds of a working set."""
