"""How a solve's state is stored, whatever the code calls it, and how that of version 1 is read.

A stored key never changes its name or its meaning. A new one needs a default in its class.
"""

from dataclasses import dataclass, field, fields
from functools import cache
from typing import Any

from distlp.linalg.vectors import ANCHOR, ITERATE, PRECONDITIONER, Vector
from distlp.methods.driver import METHODS
from distlp.methods.halpern.coordinator import HalpernState
from distlp.methods.halpern.factoring import FactoringState
from distlp.methods.halpern.vectors import IMAGE, SLACK, SLACK_ANCHOR
from distlp.methods.iterates import Snapshot
from distlp.methods.pdlp.worker import ACTIVITY, AVERAGE, PdlpState
from distlp.methods.scaling.pock_chambolle import DISTANCE, SCALE
from distlp.methods.state import LpState, RaySearchState, RunState, ShrinkingState, SolveState, WorkingSetState
from distlp.methods.termination.kkt import IterationStats, KktResiduals
from distlp.model.norms import Norms
from distlp.storage.documents import converter

COLUMNS: dict[Vector | Snapshot, str] = {
    ITERATE: "point",
    ANCHOR: "anchor",
    PRECONDITIONER: "step",
    SCALE: "unit",
    DISTANCE: "reach",
    ACTIVITY: "unit",
    AVERAGE: "reach",
    IMAGE: "image",
    SLACK: "slack",
    SLACK_ANCHOR: "slack_anchor",
    Snapshot.BEST: "best",
    Snapshot.MOVES: "moves",
    Snapshot.SHADOW: "shadow",
    Snapshot.SHADOW_ANCHOR: "shadow_anchor",
}
_KEYS = {  # a key alone, or `key:attribute`
    SolveState: "method working_set tile:current",
    LpState: """norms first_weight:first_primal_weight main best rays shrinking refinements next_repair
        repair_spacing next_polishing""",
    RunState: """first_iteration last_iteration restarts weight:primal_weight step:step_size check:stats anchored_at age
        next_check anchor_error previous_error is_restarting keeps_preconditioner shadow_weight method""",
    HalpernState: "norm_pays:estimates_norm owes_norm means overshoot factors_shadow factoring",
    FactoringState: """since next_try load exact of_shadow weakness closeness next_closeness is_noise patience
        shortest_epoch""",
    ShrinkingState: "fraction next_try reviewed_at error reaches widening priced_at is_outgrown",
    PdlpState: "attempts:steps_tried averaged:step_size_sum",
    RaySearchState: "next_try next_refinement residuals stuck:stalled",
    WorkingSetState: """per_row inner_tol round_steps stalls weight:primal_weight norms rounds best best_error
        keeps_resting failed_rays last inner_status level centrings""",
    IterationStats: "iterations restarts step:step_size weight:primal_weight measures:kkt",
    Norms: "bounds costs constant offset least_primal least_dual is_quadratic has_cones shadow_scale",
    KktResiduals: """objective dual_objective primal_residual dual_residual gap scaled_primal_residual
        scaled_dual_residual primal_move_squared dual_move_squared coupling primal_infeasibility dual_infeasibility
        row_gap column_gap weighted_violation weighted_violation_norm objective_size objective_terms
        expected_objective primal_presence dual_presence has_costs is_quadratic outside_gain:outside_improvement""",
}


@dataclass(frozen=True)
class Saved:
    """What a checkpoint's document holds."""

    problem: dict[str, Any]
    iterations: int
    state: SolveState
    sums: dict[str, str]
    substitutes: dict[str, str] = field(default_factory=dict)
    """Columns to read in place of the usual ones."""


def encode(saved: Saved) -> dict[str, Any]:
    state = _converter().unstructure(saved.state)
    return {"problem": saved.problem, "iterations": saved.iterations, "state": state, "sums": saved.sums}


def decode(document: dict[str, Any]) -> Saved:
    substitutes = _upgrade_version_1(document) if document["version"] == 1 else {}
    state: SolveState = _converter().structure(document["state"], SolveState)
    if state.current:
        state.current.main.method = _converter().structure(state.current.main.method, METHODS[state.method].State)
    return Saved(dict(document["problem"]), int(document["iterations"]), state, dict(document["sums"]), substitutes)


def _upgrade_version_1(document: dict[str, Any]) -> dict[str, str]:
    """Rewrite the document as version 2, giving up any subproblem in progress. Returns the main run's columns."""
    if (tile := document["state"]["tile"]) is None:
        return {}
    main = tile["main"]
    main["method"] = dict(main)  # each method takes its own keys
    if tile["side"] is None:
        return {}
    main["is_restarting"], main["check"]["iterations"] = True, document["iterations"]
    tile["rays"]["stuck"] = []  # a ray is measured from the main run's anchor, which was not kept
    candidate = "before" if tile["farkas_search"] is None else "best" if tile["best"] else "improving_ray"
    return {"point": candidate, "step": "main_step", "reach": "main_reach"}


@cache
def _converter() -> Any:
    from cattrs.gen import make_dict_structure_fn, make_dict_unstructure_fn, override

    own = converter().copy()
    for kind, keys in reversed(_KEYS.items()):  # the hooks of a class's members must come before its own
        pairs = (each.partition(":") for each in keys.split())
        renames: dict[str, Any] = {attribute or key: override(rename=key) for key, _, attribute in pairs}
        assert renames.keys() == {each.name for each in fields(kind)}, f"give every field of {kind.__name__} a key"
        own.register_structure_hook(kind, make_dict_structure_fn(kind, own, **renames))
        own.register_unstructure_hook(kind, make_dict_unstructure_fn(kind, own, **renames))
    return own
