"""Whether what a solution directory claims is true."""

import logging
from dataclasses import dataclass

import numpy as np

from distlp.messages.errors import InputError
from distlp.messages.progress import Meter, no_meter
from distlp.model.pieces import Source
from distlp.options import DEFAULT_TOLERANCE, check_choice, check_tolerance
from distlp.result import Status
from distlp.storage.convert import as_dataset
from distlp.storage.datasets.sorting import SORTING_BYTES
from distlp.storage.solution import RESULT, find_solution, read_result
from distlp.storage.sources import is_dataset
from distlp.storage.stores.location import Location
from distlp.system.memory import machine_limit, require_memory
from distlp.verification.optimality import OptimalityTest
from distlp.verification.products import examine, window_within
from distlp.verification.rays import RayTest

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Verdict:
    status: Status
    """What the solution claims."""
    tol: float
    gap_tol: float
    guard: bool
    figures: dict[str, float]
    faults: list[str]
    warnings: list[str]

    @property
    def holds(self) -> bool:
        return not self.faults


def verify(
    source: Source,
    solution: Location,
    *,
    tol: float | None = None,
    gap_tol: float | None = None,
    guard: bool | None = None,
    meter: Meter = no_meter,
    memory_limit: int | None = None,
    scratch: str | None = None,
) -> Verdict:
    """Tolerances and `guard` default to those of the solve. A point that a limit left is tested as if optimal."""
    require_memory(memory_limit, SORTING_BYTES, "verifying")
    claims = read_result(solution := find_solution(solution))
    try:
        check_choice("status", claims.get("status"), tuple(Status))
        check_tolerance(claims.setdefault("tol", DEFAULT_TOLERANCE))
        check_tolerance(claims.setdefault("gap_tol", claims["tol"]), "gap_tol")
    except InputError as error:
        raise InputError(f"{solution / RESULT}: {error}") from None
    gap_tol = next(each for each in (gap_tol, tol, claims["gap_tol"]) if each is not None)
    status, tol = Status(claims["status"]), claims["tol"] if tol is None else tol
    check_tolerance(tol)
    check_tolerance(gap_tol, "gap_tol")
    guard = claims.get("guard") is not False if guard is None else guard
    limit, is_ray = memory_limit or machine_limit(), status in (Status.PRIMAL_INFEASIBLE, Status.DUAL_INFEASIBLE)
    may_graze = is_ray and claims.get("exact_ray") is False
    if is_dataset(source):
        window_within(limit, source.header, may_graze)  # to refuse before the first pass
    with as_dataset(source, scratch, meter) as dataset, np.errstate(all="ignore"):
        window = window_within(limit, dataset.header, may_graze)
        test = (
            RayTest(dataset.header, status) if is_ray else OptimalityTest(dataset.header, tol, gap_tol, guard, claims)
        )
        for examined in examine(dataset, solution, meter, window, may_graze):
            test.add(examined)
        faults = test.faults()
        warnings = [] if faults else test.warnings()
    for warning in warnings:
        logger.warning("%s: %s", solution, warning)
    return Verdict(status, tol, gap_tol, guard, test.figures(), faults, warnings)
