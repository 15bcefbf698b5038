"""The methods as the manual states them: dense NumPy, on an explicitly scaled copy of the problem."""

from dataclasses import dataclass
from itertools import product

import numpy as np

IDLE = 1e50


def units(lp):
    """Row and column factors from four passes of Lehmer's mean, drawn towards the data, and three of Ruiz.

    The problems here have no odd units, negligible entries or outlying data, which would bring on more.
    """
    A, data = np.abs(lp.A.toarray()), (_least_bounds(lp.row_lower, lp.row_upper), np.abs(lp.c))
    scales = [np.ones(count) for count in A.shape]
    for power, side in product([1 / 16] * 2 + [1 / 8] * 2, (0, 1)):
        terms, before = ((A.T if side else A) * scales[1 - side]) ** power, scales[side]
        scales[side] = np.where(terms.any(1), (terms.sum(1) / _or_one((terms**2).sum(1))) ** (1 / power), before)
        if np.isin(A, [0, 1]).all():
            break
        if (known := data[side] > 1e-13).any():
            logs = np.log2((scales[side] * data[side])[known])
            distance = logs - np.floor(np.quantile(logs, 0.5, method="lower"))
            scales[side][known] *= 2 ** (-0.3 * distance * np.maximum(1 - (distance / 33) ** 2, 0) ** 2)
    rows, cols = scales
    for _ in range(3):
        scaled = rows[:, None] * A * cols
        rows = rows / np.sqrt(_or_one(scaled.max(axis=1, initial=0)))
        cols = cols / np.sqrt(_or_one(scaled.max(axis=0, initial=0)))
    return np.where(A.any(1), rows, IDLE), np.where(A.any(0), cols, IDLE)  # the problems here have an optimum


def _least_bounds(lower, upper):
    least = np.min([np.where(bound == 0, np.inf, np.abs(bound)) for bound in (lower, upper)], axis=0)
    return np.where(least < np.inf, least, 0)


def _or_one(norms):
    return np.where(norms > 0, norms, 1)


@dataclass
class Scaled:
    """The problem as a minimisation in x / cols and y / rows, for given reaches."""

    problem: object
    reaches: tuple
    units: tuple

    def __post_init__(self):
        lp, (v, w) = self.problem, self.reaches
        A = lp.A.toarray()
        loads = (
            np.where(load > 0, load, 1 / unit) for load, unit in zip((abs(A) @ w, v @ abs(A)), self.units, strict=True)
        )
        self.rows, self.cols = (np.sqrt(reach / load) for reach, load in zip(self.reaches, loads, strict=True))
        self.A, self.sign = self.rows[:, None] * A * self.cols, -1 if lp.sense == "max" else 1

    def step(self, x, y, eta, omega):
        """T(x, y), from and to the user's units."""
        lp, x, y, tau, sigma = self.problem, x / self.cols, y / self.rows, eta / omega, eta * omega
        gradient = self.sign * lp.c * self.cols - self.A.T @ y
        x_next = np.clip(x - tau * gradient, lp.col_lower / self.cols, lp.col_upper / self.cols)
        v = self.A @ (2 * x_next - x) - y / sigma
        y_next = sigma * (np.clip(v, lp.row_lower * self.rows, lp.row_upper * self.rows) - v)
        return x_next * self.cols, y_next * self.rows

    def fixed_point_error(self, x, y, eta, omega):
        x_next, y_next = self.step(x, y, eta, omega)
        dx, dy = (x_next - x) / self.cols, (y_next - y) / self.rows
        return np.sqrt(max(omega * dx @ dx + dy @ dy / omega + 2 * eta * dy @ self.A @ dx, 0))

    def imbalance(self, x, y, least_primal, least_dual):
        """The rows' error over the columns', each the larger of its infeasibility and its part of the gap."""
        lp, norm = self.problem, np.linalg.norm
        activity, reduced = lp.A @ x, self.sign * lp.c - lp.A.T @ y
        distance = abs(x - np.where(reduced > 0, lp.col_lower, lp.col_upper))
        is_far = distance > 10 * abs(x)
        rows = norm((activity - np.clip(activity, lp.row_lower, lp.row_upper)) * self.rows)
        cols = norm(reduced * is_far * self.cols)
        row_gap = abs(y @ (activity - np.where(y > 0, lp.row_lower, np.where(y < 0, lp.row_upper, 0))))
        col_gap = abs(reduced) @ np.where(is_far, abs(x), distance)
        size = 2 * min(abs(lp.c @ x), abs(lp.c @ x + lp.offset)) + row_gap + col_gap + 1e-4 * least_primal * least_dual
        rows = max(rows / (rows + norm(x / self.cols) + 0.01 * least_primal), row_gap / size)
        cols = max(cols / (cols + norm(y / self.rows) + 0.01 * least_dual), col_gap / size)
        return (rows + 1e-30) / (cols + 1e-30)


def first_sizes(problem):
    """The first primal weight, and the least sizes of x and y that the scaled bounds and costs make noticeable."""
    unit = units(problem)
    lp, (rows, cols) = Scaled(problem, unit, unit), (each != IDLE for each in unit)
    sides = [
        (problem.row_lower, problem.row_upper, lp.rows * rows),
        (problem.col_lower, problem.col_upper, cols / lp.cols),
    ]
    forced = np.linalg.norm(np.concatenate([np.clip(0, lower, upper) * scale for lower, upper, scale in sides]))
    bounds = [_least_bounds(lower, upper) * scale for lower, upper, scale in sides]
    costs, (of_rows, of_cols) = lp.sign * problem.c * lp.cols * cols, map(_norm_of_low, bounds)
    unblocked = np.isinf(np.where(costs > 0, problem.col_lower, problem.col_upper))
    primal = min(max(of_rows, forced) or of_cols, 1e3 * (forced or of_cols))
    dual = max(_norm_of_low(costs), np.linalg.norm(costs[unblocked]))
    return dual / primal, forced or _least(np.concatenate(bounds)), _least(costs)


def _least(values):
    squares = values[values != 0] ** 2
    return np.sqrt(squares[squares < 2 ** np.floor(np.log2(squares.min()) + 1)].mean())


def _norm_of_low(values):
    if not values.any():
        return 0
    values = values[values != 0]
    exponents = np.floor(np.log2(values**2))
    return np.linalg.norm(values[exponents < np.quantile(exponents, 0.02, method="inverted_cdf") + 26])


def halpern(problem, steps, step_size_after, late=10_000):
    """The x and y of T(z) at step number `steps`; and for each restart, its step, the primal weight from then on,
    and the step size times the scaled matrix's norm.

    All is decided here but that step size, which comes from an estimate: `step_size_after` maps a step to it.
    """
    unit, (omega, *least) = units(problem), first_sizes(problem)
    lp, eta, k, restarts = Scaled(problem, unit, unit), 0.998, 0, []
    x0, y0 = x, y = np.clip(0, problem.col_lower, problem.col_upper), np.zeros(problem.shape[0])
    anchor_error = previous_error = np.inf
    for step in range(1, steps + 1):
        x_next, y_next = lp.step(x, y, eta, omega)
        is_due = False
        if step % 40 == 0 and step < steps:
            error = lp.fixed_point_error(x, y, eta, omega)
            has_stalled = previous_error < error <= 0.5 * anchor_error
            is_due, previous_error = error <= 0.2 * anchor_error or has_stalled or k + 1 >= 0.15 * step, error
        if not is_due:
            x = (k + 1) / (k + 2) * (2 * x_next - x) + x0 / (k + 2)
            y = (k + 1) / (k + 2) * (2 * y_next - y) + y0 / (k + 2)
            k += 1
            continue
        travels = [
            abs(new - old) * (k + 1) + abs(new - start) for new, start, old in ((y_next, y0, y), (x_next, x0, x))
        ]
        loads = [reach / scale**2 for reach, scale in zip(lp.reaches, (lp.rows, lp.cols), strict=True)]
        means = [load @ travel / (load @ each) for load, travel, each in zip(loads, travels, unit, strict=True)]
        imbalance = lp.imbalance(x_next, y_next, *least)
        change = (
            np.clip((means[0] + 1e-300) / (omega * means[1] + 1e-300), 0.1, 10) * np.clip(imbalance, 1e-6, 1e6) ** 0.08
        )
        omega *= np.clip(np.sqrt(imbalance) if error > 1.2 * anchor_error else change, 0.1, 10)
        floor = 0.01 if step < late else 0.1
        reaches = [
            0.6 * reach + 0.4 * (travel / mean + floor * each) if mean > 0 else reach
            for reach, travel, mean, each in zip(lp.reaches, travels, means, unit, strict=True)
        ]
        lp, eta, k = Scaled(problem, reaches, unit), step_size_after(step), 0
        x0, y0 = x, y = x_next, y_next
        anchor_error, previous_error = lp.fixed_point_error(x, y, eta, omega), np.inf
        restarts.append((step, omega, eta * np.linalg.norm(lp.A, 2) if lp.A.size < 1e4 else None))
    return x_next, lp.sign * y_next, restarts


def pdlp(problem, steps):
    """The last iterate and the average after `steps` tries from the start, each as (x, y)."""
    lp, eta, omega = Scaled(problem, *[units(problem)] * 2), 1.0, first_sizes(problem)[0]
    x, y = np.clip(0, problem.col_lower, problem.col_upper), np.zeros(problem.shape[0])
    taken = [(1e-300, x, y)]
    for k in range(1, steps + 1):
        x_next, y_next = lp.step(x, y, eta, omega)
        dx, dy = (x_next - x) / lp.cols, (y_next - y) / lp.rows
        limit = (omega * dx @ dx + dy @ dy / omega) / max(2 * abs(dy @ lp.A @ dx), 1e-300)
        if eta <= limit:
            x, y = x_next, y_next
            taken.append((eta, x, y))
        eta = min((1 - (k + 1) ** -0.3) * limit, (1 + (k + 1) ** -0.6) * eta)
    sizes, xs, ys = zip(*taken, strict=True)
    return (x, lp.sign * y), (np.average(xs, 0, sizes), lp.sign * np.average(ys, 0, sizes))
