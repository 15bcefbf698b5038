"""The step size. Scaling bounds the norm of |A| by 1, and where signs cancel, that of A is well below it."""

import math
from operator import add

import numpy as np

from distlp.methods.halpern import bidiagonal
from distlp.runtime.executor import Executor
from distlp.system.budget import Budget

SAFE_STEP = 0.998
_NORM_BOUND = 1.0
_LONG_EPOCH = 300
_NEAR_BOUND = 0.85
"""A norm above this allows too little more of a step to repay the estimate."""
_ACCURACY = 1e-2
_FEWEST_PRODUCTS, _MOST_PRODUCTS = 20, 60
_SHORTFALL = 1.05
"""After k = 30 pairs of products from a random start in n dimensions, the squared estimate is short by more
than a fraction e with probability below 1.65 sqrt(n) exp(-(2k - 1) sqrt(e)): here 1e-3 for n = 1e9."""


def should_estimate_norm(
    *, error_rose: bool, last_estimate_helped: bool, epoch_length: int, is_first_epoch: bool
) -> bool:
    """An estimate costs up to 30 steps, and a rising error may mean that the last one was too low."""
    return not error_rose and (last_estimate_helped or epoch_length >= _LONG_EPOCH or is_first_epoch)


def longest_step(executor: Executor, budget: Budget) -> float:
    norm = _estimate_norm(executor, budget)
    executor.on_tiles(bidiagonal.finish)
    return SAFE_STEP / norm


def _estimate_norm(executor: Executor, budget: Budget) -> float:
    """Golub-Kahan bidiagonalisation: it needs about the square root of the power method's products.

    Its estimates rise towards the norm. Whenever they cannot be trusted, the known bound stands in.
    """
    previous, length = 1.0, math.sqrt(executor.reduce(add, bidiagonal.start))
    diagonals: list[float] = []
    while length > 0 and not budget.stop_reason():
        # u <- A v - alpha u, with neither vector stored normalised
        square = executor.reduce(add, bidiagonal.extend, len(diagonals), 1 / length, -length / previous)
        previous, length = length, math.sqrt(square)
        if not math.isfinite(length):
            break
        diagonals.append(length)
        estimate, uncertainty = largest_singular_value(diagonals)
        if not 0 < estimate < _NEAR_BOUND:
            break
        exhausted = length <= 1e-10 * estimate
        if exhausted or (len(diagonals) >= _FEWEST_PRODUCTS and uncertainty <= _ACCURACY * estimate):
            return min(estimate + uncertainty, _NORM_BOUND)
        if len(diagonals) == _MOST_PRODUCTS:
            return min(_SHORTFALL * estimate, _NORM_BOUND)
    return _NORM_BOUND


def largest_singular_value(diagonals: list[float]) -> tuple[float, float]:
    """That of the bidiagonal matrix with these alternating entries, and a bound on its distance to one of A's.

    The singular values are the eigenvalues of the tridiagonal matrix with these entries beside a zero
    diagonal; the last entry only bounds the error.
    """
    if len(diagonals) == 1:
        return diagonals[0], 0.0
    values, vectors = np.linalg.eigh(np.diag(diagonals[:-1], -1))
    return float(values[-1]), abs(diagonals[-1] * float(vectors[-1, -1]))
