"""The methods as the manual states them: dense NumPy, on an explicitly scaled copy of the problem."""

from dataclasses import dataclass

import numpy as np


def units(A):
    """Row and column factors from two passes of geometric means and three of Ruiz."""
    rows, cols = np.ones(A.shape[0]), np.ones(A.shape[1])
    for _ in range(2):
        rows = _centring(np.abs(A) * cols)
        cols = _centring(np.abs(A.T) * rows)
    for _ in range(3):
        scaled = np.abs(rows[:, None] * A * cols)
        rows = rows / np.sqrt(_or_one(scaled.max(axis=1, initial=0)))
        cols = cols / np.sqrt(_or_one(scaled.max(axis=0, initial=0)))
    return rows, cols


def _centring(lines):
    largest, least = lines.max(axis=1, initial=0), lines.min(axis=1, where=lines > 0, initial=np.inf)
    return 1 / np.sqrt(_or_one(largest) * np.where(largest > 0, least, 1))


def _or_one(norms):
    return np.where(norms > 0, norms, 1)


@dataclass
class Scaled:
    """The problem as a minimisation in x / cols and y / rows, for given reaches."""

    problem: object
    reaches: tuple

    def __post_init__(self):
        lp, (v, w) = self.problem, self.reaches
        A = lp.A.toarray()
        self.rows, self.cols = np.sqrt(v / _or_one(np.abs(A) @ w)), np.sqrt(w / _or_one(np.abs(A.T) @ v))
        self.A, self.sign = self.rows[:, None] * A * self.cols, -1 if lp.sense == "max" else 1

    def step(self, x, y, eta, omega):
        """T(x, y), from and to the user's units."""
        lp, x, y, tau, sigma = self.problem, x / self.cols, y / self.rows, eta / omega, eta * omega
        gradient = self.sign * lp.c * self.cols - self.A.T @ y
        x_next = np.clip(x - tau * gradient, lp.col_lower / self.cols, lp.col_upper / self.cols)
        v = self.A @ (2 * x_next - x) - y / sigma
        y_next = sigma * (np.clip(v, lp.row_lower * self.rows, lp.row_upper * self.rows) - v)
        return x_next * self.cols, y_next * self.rows


def first_weight(problem):
    lp = Scaled(problem, units(problem.A.toarray()))
    finite = [np.where(np.isfinite(bound), np.abs(bound), 0) for bound in (problem.row_lower, problem.row_upper)]
    return (1 + np.linalg.norm(lp.cols * problem.c)) / (1 + np.linalg.norm(lp.rows * np.maximum(*finite)))


def halpern(problem, steps, restarts):
    """The x and y of T(z) at step number `steps`, and each epoch's step size times its scaled matrix's norm.

    `restarts` maps a step after which the run restarts to the step size and primal weight from then on.
    """
    unit = units(problem.A.toarray())
    lp, eta, omega, k, lengths = Scaled(problem, unit), 0.998, first_weight(problem), 0, []
    x0, y0 = x, y = np.clip(0, problem.col_lower, problem.col_upper), np.zeros(problem.shape[0])
    for step in range(1, steps + 1):
        x_next, y_next = lp.step(x, y, eta, omega)
        if step in restarts:
            travels = [
                abs(new - start) + (k + 1) * abs(new - old) for new, start, old in ((y_next, y0, y), (x_next, x0, x))
            ]
            lp = Scaled(problem, tuple(map(_next_reach, lp.reaches, (lp.rows, lp.cols), unit, travels)))
            x0, y0 = x, y = x_next, y_next
            (eta, omega), k = restarts[step], 0
            lengths.append(eta * np.linalg.norm(lp.A, 2) if lp.A.size < 1e4 else None)
        else:
            x = (k + 1) / (k + 2) * (2 * x_next - x) + x0 / (k + 2)
            y = (k + 1) / (k + 2) * (2 * y_next - y) + y0 / (k + 2)
            k += 1
    return x_next, lp.sign * y_next, lengths


def _next_reach(reach, scale, unit, travel):
    mean = np.average(travel / unit, weights=unit * reach / scale**2)
    return 0.6 * reach + 0.4 * (travel / mean + 0.01 * unit) if mean > 0 else reach


def pdlp(problem, steps):
    """The last iterate and the average after `steps` tries from the start, each as (x, y)."""
    lp, eta, omega = Scaled(problem, units(problem.A.toarray())), 1.0, first_weight(problem)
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
