"""The coordinator's findings in the user's terms: their sense, their offset, plain words."""

import math
from dataclasses import replace
from typing import Any

from distlp.linalg.communicator import Traffic
from distlp.methods.certificates import worker as rays
from distlp.methods.certificates.coordinator import AXIS_OF
from distlp.methods.certificates.worker import Ray
from distlp.methods.termination.criteria import StoppingTest
from distlp.methods.termination.kkt import IterationStats
from distlp.model.axis import Axis
from distlp.model.pieces import Header
from distlp.options import Device
from distlp.partition.loading import CrossedBounds
from distlp.result import Progress, Status, WorkerLoad
from distlp.runtime.executor import Executor, add_each
from distlp.runtime.shard import Shard

_LINES_NAMED = 5
_NEARLY_FEASIBLE = 0.02
"""Further off, x and y are no guide to the optimum's magnitudes, and the objective's error is unknown."""
_NOUNS = ("row", "column")
_FIGURES = ("objective", "dual_objective", "primal_residual", "dual_residual", "gap", "objective_error")
_STOPS = {
    Status.TIME_LIMIT: "the time limit was reached",
    Status.ITERATION_LIMIT: "the iteration limit was reached",
    Status.INTERRUPTED: "the solve was interrupted",
}


def progress_of(stats: IterationStats, header: Header, seconds: float) -> Progress:
    sign, kkt = header.sign, stats.kkt
    is_near = max(kkt.primal_infeasibility, kkt.dual_infeasibility * kkt.has_costs) <= _NEARLY_FEASIBLE
    return Progress(
        iterations=stats.iterations,
        seconds=seconds,
        objective=sign * kkt.objective + header.offset,
        dual_objective=sign * kkt.dual_objective + header.offset,
        primal_residual=kkt.primal_residual,
        dual_residual=kkt.dual_residual,
        gap=kkt.gap,
        objective_error=kkt.objective_error if is_near else None,
        restarts=stats.restarts,
        step_size=stats.step_size,
        primal_weight=stats.primal_weight,
    )


def figures_of(progress: Progress, status: Status, objective_scale: float) -> dict[str, Any]:
    has_point = status not in (Status.PRIMAL_INFEASIBLE, Status.DUAL_INFEASIBLE)
    figures = {name: getattr(progress, name) for name in _FIGURES}
    figures["objective_scale"] = objective_scale
    figures["primal_weight"] = progress.primal_weight or math.nan
    return {
        name: value if has_point and value is not None and math.isfinite(value) else None
        for name, value in figures.items()
    }


def explain(status: Status, stats: IterationStats, test: StoppingTest) -> str:
    if status is Status.OPTIMAL:
        return f"the stopping test holds at tolerance {test.tol:g}" + (
            f" with a gap of {test.gap_tol:g}" * (test.gap_tol != test.tol)
        )
    if status is Status.NUMERICAL_ERROR:
        return "the iterates overflowed; look for extreme magnitudes with `distlp info`, and rescale the model"
    kkt = stats.kkt
    figures = (
        f"a primal residual of {kkt.primal_residual:.1e}, a dual residual of {kkt.dual_residual:.1e} "
        f"and a gap of {kkt.gap:.1e}"
    )
    if not replace(test, guard=False).passes_norms(replace(kkt, outside_improvement=0.0)):
        return f"{_STOPS[status]}; the best point has {figures}"
    flaw = "it fails the guard" if test.guard else "columns outside the working set may improve on it"
    return f"{_STOPS[status]}; the best point has {figures}, but {flaw}"


def explain_transport(status: Status, stats: IterationStats) -> str:
    is_noise = status is Status.OPTIMAL and stats.kkt.objective_size > abs(stats.kkt.objective)
    within = f"{stats.kkt.column_gap:.1e}, which is rounding," if is_noise else f"{stats.kkt.gap:.1e}"
    quality = f"the plan meets the masses, and costs within {within} of the least"
    return quality if status is Status.OPTIMAL else f"{_STOPS.get(status, 'the iterates overflowed')}; {quality}"


def worker_load(
    name: str, device: Device, threads: int, traffic: Traffic, rows: int, cols: int, nnz: int
) -> WorkerLoad:
    return WorkerLoad(
        name=name,
        rows=rows,
        cols=cols,
        nnz=nnz,
        threads=threads,
        bytes_sent=traffic.bytes_sent,
        messages_sent=traffic.messages,
        communication_seconds=traffic.seconds if device == Device.CPU else None,
    )


def explain_early_stop(status: Status, *, is_recovering: bool) -> str:
    if is_recovering:
        return f"{_STOPS[status]} after a worker was lost, so there is no point; solve again to resume"
    return f"{_STOPS[status]} before the problem was loaded, so there is no point and nothing was written"


def explain_unstarted(status: Status) -> str:
    return f"{_STOPS[status]} before this member's turn, so it has no point"


def export_ray(executor: Executor, status: Status, *, is_exact: bool) -> str:
    """Scale the tiles' ray to a largest component of 1, ready for export, and say where it weighs most."""
    axis, proviso = AXIS_OF[status], "" if is_exact else ", if negligible entries of the matrix count as zero"
    executor.on_tiles(rays.make_candidate, Ray(axis))
    executor.run(rays.prepare_export, axis, 1 / executor.call(rays.largest_exported, (axis,), combine=max)[0])
    used, heaviest = executor.reduce(add_each, rays.heaviest_lines, axis, _LINES_NAMED)
    heaviest = sorted(heaviest, key=lambda line: (-line[0], line[1]))
    names = ", ".join(_name(executor, axis, index) for _, index in heaviest[:_LINES_NAMED])
    noun = _NOUNS[axis]
    lines = (
        f"{noun} {names}"
        if used == 1
        else f"{noun}s {names}"
        if used <= _LINES_NAMED
        else f"{used:,} {noun}s, above all {names}"
    )
    if axis is Axis.ROWS:
        return f"no point within the column bounds meets {lines}{proviso}"
    return f"the objective improves without end along {lines}{proviso}, so the problem is unbounded or infeasible"


def export_crossing(executor: Executor, crossed: CrossedBounds) -> str:
    """Crossed bounds need no ray, so a zero one is exported."""
    executor.run(rays.prepare_export, Axis.ROWS, 0.0)
    line = f"{_NOUNS[crossed.axis]} {_name(executor, crossed.axis, crossed.index)}"
    return f"{line} has its lower bound {crossed.lower!r} above its upper bound {crossed.upper!r}"


def _name(executor: Executor, axis: Axis, index: int) -> str:
    return next(filter(None, executor.run(Shard.name_of, axis, index)), str(index))
