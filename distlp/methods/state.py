"""Every scalar that a solve carries from one block of steps to the next.

A checkpoint stores these fields by name. So a new field needs a default, and none may be renamed.
"""

import math
from dataclasses import dataclass, field
from typing import Literal

from distlp.methods.termination.kkt import Check
from distlp.model.axis import Axis
from distlp.model.norms import Norms
from distlp.options import MethodName
from distlp.result import Status


@dataclass
class Leg:
    """One run of the coordinator."""

    first_iteration: int
    last_iteration: int | None
    restarts: int
    weight: float
    step: float = 1.0
    stage: Literal["new", "stepping", "judged", "restarting"] = "new"
    check: Check = field(default_factory=Check.before_start)
    """The latest."""
    anchored_at: int = 0
    age: int = 0
    """Steps from the anchor to z."""
    next_check: int = 0
    anchor_error: float = math.inf
    previous_error: float = math.inf
    norm_pays: bool = True
    """Whether to estimate the norm of the matrix at the next restart."""
    owes_norm: bool = False
    """A stop has cut that estimate short, so a resumed run makes it again."""
    fits_steps: bool = True
    """Whether each line's step size is fitted at a restart."""
    attempts: int = 0
    averaged: float = 0.0


@dataclass
class SideRun:
    leg: Leg
    residual: float | None = None
    """At which it ends."""


@dataclass
class RayState:
    next_try: float = 1.0
    next_refinement: float = 0.0
    residuals: list[float] = field(default_factory=lambda: [math.inf, math.inf])
    stuck: list[Axis] = field(default_factory=list)
    refining: Axis | None = None


@dataclass
class TileState:
    """The solve of all columns, or of one round's working set."""

    norms: Norms
    first_weight: float
    main: Leg
    best: Check | None = None
    rays: RayState = field(default_factory=RayState)
    refinements: int = 0
    next_repair: float = 0.0
    next_polishing: float = 0.0
    polishing: Axis | None = None
    farkas_search: RayState | None = None
    """Set once an improving ray is in hand."""
    side: SideRun | None = None

    @property
    def snapshots(self) -> list[str]:
        """Those of the tile's snapshots that will be needed again."""
        refining = any(search and search.refining is not None for search in (self.rays, self.farkas_search))
        needed = {
            "best": self.best is not None,
            "improving_ray": self.farkas_search is not None,
            **dict.fromkeys(("before", "polished"), refining or self.polishing is not None),
            **dict.fromkeys(("main_step", "main_reach"), self.side is not None),
        }
        return [name for name, is_needed in needed.items() if is_needed]


@dataclass
class WorkingSetState:
    per_row: int
    inner_tol: float
    round_steps: float
    stalls: int
    weight: float | None
    norms: Norms
    rounds: int = 0
    best: Check | None = None
    best_error: float = math.inf
    keeps_resting: bool = False
    failed_rays: int = 0
    last: Check = field(default_factory=Check.before_start)
    """Of the last restricted solve."""
    inner_status: Status | None = None


@dataclass
class SolveState:
    method: MethodName
    working_set: WorkingSetState | None = None
    tile: TileState | None = None
    """Of the restricted LP if there is a working set."""
