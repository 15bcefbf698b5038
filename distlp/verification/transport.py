"""Whether a transport's plan meets the masses, and its potentials bound every plan. Every pair is tried."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from functools import partial
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from distlp.messages.errors import InputError
from distlp.messages.progress import Meter, no_meter
from distlp.model.clouds import Clouds, Norm
from distlp.model.pieces import Floats, share_of, spans
from distlp.options import IN_PROCESS, ClusterOptions, check_choice, check_tolerance
from distlp.result import Status
from distlp.runtime.cluster import connect, start_executor
from distlp.runtime.resources import Resources
from distlp.runtime.shard import Shard
from distlp.storage.plans import read_plan, read_transport
from distlp.storage.solution import RESULT, find_solution
from distlp.storage.stores.location import Location
from distlp.verification.verdict import Verdict

_METRICS = {Norm.SQUARED: "sqeuclidean", Norm.EUCLIDEAN: "euclidean", Norm.L1: "cityblock"}
_BLOCK_PAIRS, _BLOCK_TARGETS = 1 << 16, 1 << 11
_OF_OWN_MASS, _OF_ALL_MASS, _OF_CLAIMS = 1e-9, 1e-14, 1e-9
_NOISE, _NOISE_OF_COSTS = 2e-13, 2e-15


def verify_transport(
    clouds: Clouds,
    solution: Location,
    cluster: ClusterOptions = IN_PROCESS,
    *,
    tol: float | None = None,
    meter: Meter = no_meter,
) -> Verdict:
    claims = read_transport(solution := find_solution(solution))
    try:
        check_choice("status", claims.get("status"), tuple(Status))
        check_tolerance(claims.get("gap_tol"), "gap_tol")
    except InputError as error:
        raise InputError(f"{solution / RESULT}: {error}") from None
    check_tolerance(tol := claims["gap_tol"] if tol is None else tol)
    (plan, potentials), masses, faults = read_plan(solution, clouds.shape), np.concatenate(clouds.masses), []
    (a, b), (u, v) = clouds.masses, np.split(potentials, [clouds.shape[0]])

    errors = np.abs(np.append(plan.sum(axis=1), plan.sum(axis=0)) - masses)
    for at in np.flatnonzero(errors > _OF_OWN_MASS * masses + _OF_ALL_MASS * a.sum())[:1].tolist():
        point = f"source {at}" if at < a.size else f"target {at - a.size}"
        faults.append(f"the plan misses the mass of {point} by {errors[at]:.1e}")
    if (plan.data < 0).any():
        faults.append("the plan moves a negative mass")
    objective = sum(
        float(plan.data[span] @ _costs_of(clouds, plan.row[span], plan.col[span])) for span in spans(plan.nnz)
    )
    highest = _highest_potentials(clouds, v, cluster, meter)
    bound, terms = float(a @ np.minimum(u, highest) + b @ v), float(masses @ np.abs(potentials))
    noise = _NOISE * terms + _NOISE_OF_COSTS * clouds.typical_cost * a.sum()
    for key, value in ("objective", objective), ("lower_bound", bound):
        claim = claims.get(key)
        if not (isinstance(claim, int | float) and abs(claim - value) <= _OF_CLAIMS * abs(value) + noise):
            faults.append(f"the {key.replace('_', ' ')} is {value:.10g}, not {claim}")
    excess = max(objective - bound, 0.0)
    gap = excess / (max(abs(objective), noise / tol if excess <= noise else 0.0) or excess or 1.0)
    if gap > tol * (1 + 1e-6):
        faults.append(f"the gap is {gap:.2e}, above {tol:g}")
    figures = {"objective": objective, "dual_objective": bound, "primal_residual": float(errors.sum() / a.sum())}
    return Verdict(Status(claims["status"]), tol, tol, True, {**figures, "gap": gap}, faults, [])


def _costs_of(clouds: Clouds, sources: Any, targets: Any) -> Floats:
    if not clouds.points:
        return np.asarray(clouds.matrix[sources, targets], float)
    costs = np.zeros(sources.size)
    for first, second in zip(clouds.points[0].T, clouds.points[1].T, strict=True):
        costs += np.abs(first[sources] - second[targets]) ** (1 if clouds.norm is Norm.L1 else 2)
    return np.sqrt(costs) if clouds.norm is Norm.EUCLIDEAN else costs


def _highest_potentials(clouds: Clouds, v: Floats, cluster: ClusterOptions, meter: Meter) -> Floats:
    """Those that the targets' potentials allow the sources. A matrix stays in this process."""
    with (
        connect(cluster if clouds.points else IN_PROCESS) as client,
        closing(start_executor(client, meter)) as executor,
    ):
        threads = Resources.of(executor, None, None).threads
        found = executor.call(partial(_of_own_sources, clouds, v), {rank: (each,) for rank, each in enumerate(threads)})
    return np.concatenate(found)


def _of_own_sources(clouds: Clouds, v: Floats, shard: Shard, threads: int) -> Floats:
    share = share_of(clouds.shape[0], shard.world.rank, shard.world.size)
    highest = np.full(share.stop - share.start, np.inf)

    def search(span: slice) -> None:
        own = slice(share.start + span.start, share.start + span.stop)
        for targets in spans(v.size, _BLOCK_TARGETS):
            if clouds.points:
                costs = cdist(clouds.points[0][own], clouds.points[1][targets], _METRICS[clouds.norm])
            else:
                costs = np.array(clouds.matrix[own, targets], float)
            costs -= v[targets]
            np.minimum(highest[span], costs.min(axis=1), out=highest[span])

    with ThreadPoolExecutor(threads) as pool:
        blocks = list(spans(highest.size, _BLOCK_PAIRS // min(v.size, _BLOCK_TARGETS)))
        for some in spans(len(blocks), 16 * threads):
            list(pool.map(search, blocks[some]))
            shard.meter("trying every pair", some.stop, len(blocks))
    return highest
