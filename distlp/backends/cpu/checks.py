"""The kernels of a check: T(z), its residuals and objectives, and the guard."""

import math
from typing import Any

from distlp.backends.cpu.lines import BLOCK_LINES
from distlp.backends.cpu.products import even_share
from distlp.backends.cpu.steps import block_data, dual_map, primal_map, spread_constants
from distlp.backends.interface import Sum, Vectors
from distlp.jit import helper, inlined, kernel, summing
from distlp.pieces import Floats


@inlined
def value_at(vector: Floats, i: int) -> float:
    return vector[i] if vector.size > 1 else vector[0]


@inlined
def _row_violation(activity: float, lower: float, upper: float) -> float:
    short, over = lower - activity, activity - upper
    return (0.0 if short < 0.0 else short) + (0.0 if over < 0.0 else over)


@inlined
def priced_bound(multiplier: float, lower: float, upper: float) -> float:
    """The bound that a dual value or reduced cost of this sign puts a price on."""
    return lower if multiplier > 0.0 else upper


@helper
def _propose_block(primal: bool, data: Any, size: float, point: Floats, product: Floats, candidate: Floats) -> None:
    cost, lower, upper, step = data
    if primal:
        for i in range(point.size):
            candidate[i] = moved = primal_map(point[i], size * step[i], cost[i] - product[i], lower[i], upper[i])
            product[i] = 2.0 * moved - point[i]
    else:
        for i in range(point.size):
            candidate[i] = dual_map(point[i], size * step[i], product[i], lower[i], upper[i])


@summing
def _moves(step: Floats, point: Floats, product: Floats, candidate: Floats) -> tuple[float, float]:
    move = coupling = 0.0
    for i in range(point.size):
        difference = candidate[i] - point[i]
        move += difference * difference / step[i]
        coupling += difference * product[i]
    return move, coupling


@kernel
def propose(
    thread: int, primal: bool, vectors: Vectors, size: float, counted_from: int, buffers: Floats, sums: Floats
) -> None:
    spread_constants(vectors, buffers[thread])
    begin, end = even_share(vectors.point.size, thread, sums.shape[0])
    for first in range(begin, end, BLOCK_LINES):
        data = block_data(vectors, first, buffers[thread])
        point = vectors.point[first : min(first + BLOCK_LINES, end)]
        product, candidate = vectors.product[first:], vectors.candidate[first:]
        _propose_block(primal, data, size, point, product, candidate)
        skip = max(counted_from - first, 0)
        move, coupling = _moves(data[3][skip:], point[skip:], product[skip:], candidate[skip:])
        sums[thread, Sum.PRIMAL_MOVE.value if primal else Sum.DUAL_MOVE.value] += move
        sums[thread, Sum.COUPLING.value] += 0.0 if primal else coupling  # dy' A (x+ + dx); `measure` takes dy' A x+ off


@summing
def _measure_columns(data: Any, candidate: Floats, product: Floats, sums: Floats) -> None:
    cost, lower, upper, step = data
    residual = scaled = objective = dual_objective = 0.0
    for i in range(candidate.size):
        reduced_cost = cost[i] - product[i]
        bound = priced_bound(reduced_cost, lower[i], upper[i])
        priced = abs(bound) < math.inf
        square = 0.0 if priced else reduced_cost * reduced_cost
        residual += square
        scaled += square * step[i]
        objective += cost[i] * candidate[i]
        dual_objective += reduced_cost * (bound if priced else 0.0)
    sums[Sum.DUAL_RESIDUAL.value] += residual
    sums[Sum.SCALED_DUAL_RESIDUAL.value] += scaled
    sums[Sum.PRIMAL_OBJECTIVE.value] += objective
    sums[Sum.DUAL_OBJECTIVE.value] += dual_objective


@summing
def _measure_rows(data: Any, candidate: Floats, product: Floats, point: Floats, sums: Floats) -> None:
    _, lower, upper, step = data
    residual = scaled = dual_objective = gap = coupling = 0.0
    for i in range(candidate.size):
        y, activity = candidate[i], product[i]
        bound = priced_bound(y, lower[i], upper[i])
        bound = bound if abs(bound) < math.inf else 0.0
        violation = _row_violation(activity, lower[i], upper[i])
        residual += violation * violation
        scaled += violation * violation * step[i]
        dual_objective += y * bound
        gap += y * (activity - bound)
        coupling += (y - point[i]) * activity
    sums[Sum.PRIMAL_RESIDUAL.value] += residual
    sums[Sum.SCALED_PRIMAL_RESIDUAL.value] += scaled
    sums[Sum.DUAL_OBJECTIVE.value] += dual_objective
    sums[Sum.ROW_GAP.value] += gap
    sums[Sum.COUPLING.value] -= coupling


@kernel
def measure(thread: int, primal: bool, vectors: Vectors, counted_from: int, buffers: Floats, sums: Floats) -> None:
    spread_constants(vectors, buffers[thread])
    begin, end = even_share(vectors.point.size, thread, sums.shape[0])
    for first in range(max(begin, counted_from), end, BLOCK_LINES):
        data = block_data(vectors, first, buffers[thread])
        candidate = vectors.candidate[first : min(first + BLOCK_LINES, end)]
        if primal:
            _measure_columns(data, candidate, vectors.product[first:], sums[thread])
        else:
            _measure_rows(data, candidate, vectors.product[first:], vectors.point[first:], sums[thread])


@kernel
def guard(
    thread: int, primal: bool, vectors: Vectors, magnitudes: Floats, slack: float, counted_from: int, sums: Floats
) -> None:
    first, last = even_share(vectors.point.size, thread, sums.shape[0])
    for i in range(max(first, counted_from), last):
        product, lower, upper = vectors.product[i], value_at(vectors.lower, i), value_at(vectors.upper, i)
        if primal:
            datum = value_at(vectors.cost, i)
            priced = math.isfinite(priced_bound(datum - product, lower, upper))
            violation = 0.0 if priced else abs(datum - product)
        else:
            datum = lower if product < lower else upper
            violation = _row_violation(product, lower, upper)
        if violation > slack * (1.0 + abs(datum) + magnitudes[i]):
            sums[thread, Sum.GUARD_FAILURES.value] += 1.0
