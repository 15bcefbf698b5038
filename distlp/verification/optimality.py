"""The stopping test, stated a second time in plain NumPy."""

import math
from typing import Any

import numpy as np

from distlp.options import GUARD_FACTOR
from distlp.pieces import Cols, Floats, Header, Rows
from distlp.verification.products import Examined

_ROUNDING = 1e-9
"""How far a reported figure may be from ours, relative to the terms that it is the sum of."""


class OptimalityTest:
    def __init__(self, header: Header, tol: float, gap_tol: float, guard: bool) -> None:
        self._header, self._tol, self._guard = header, tol, guard
        self._limits = {"primal_residual": tol, "dual_residual": tol, "gap": gap_tol}
        self._sign = header.sign
        self._violations = self._bounds = self._unpriced = self._costs = 0.0  # squared norms
        self._primal = self._dual = self._primal_terms = 0.0
        self._faults: dict[str, str] = {}

    def add(self, examined: Examined) -> None:
        if isinstance(examined.lines, Cols):
            self._add_cols(examined.lines, examined)
        else:
            self._add_rows(examined.lines, examined)

    def _add_rows(self, rows: Rows, examined: Examined) -> None:
        activity = examined.product
        violation = np.maximum(rows.lower - activity, 0) + np.maximum(activity - rows.upper, 0)
        finite = [np.where(np.isfinite(bound), np.abs(bound), 0) for bound in (rows.lower, rows.upper)]
        self._violations += _square(violation)
        self._bounds += _square(np.maximum(*finite))
        unpriced = self._price(self._sign * examined.value, rows)
        self._note(rows, unpriced != 0, "has a dual value whose sign belongs to an infinite bound")
        size = 1 + np.where(activity < rows.lower, *finite) + examined.magnitude
        self._apply_guard(rows, violation, size)
        self._note(rows, np.abs(examined.reported - activity) > _ROUNDING * size, "has a wrong activity")

    def _add_cols(self, cols: Cols, examined: Examined) -> None:
        x, reduced = examined.value, cols.cost - examined.product
        self._note(cols, (x < cols.lower) | (x > cols.upper), "is outside its bounds")
        unpriced = self._price(self._sign * reduced, cols)
        self._unpriced += _square(unpriced)
        self._costs += _square(cols.cost)
        self._primal += float((cols.cost * x).sum())
        self._primal_terms += float(np.abs(cols.cost * x).sum())
        size = 1 + np.abs(cols.cost) + examined.magnitude
        self._apply_guard(cols, np.abs(unpriced), size)
        self._note(cols, np.abs(examined.reported - reduced) > _ROUNDING * size, "has a wrong reduced cost")

    def _price(self, multiplier: Floats, lines: Rows | Cols) -> Floats:
        """Add to the dual objective what the finite bounds allow, and return the rest."""
        bound = np.where(multiplier > 0, lines.lower, lines.upper)
        allowed = np.isfinite(bound)
        self._dual += self._sign * float((multiplier[allowed] * bound[allowed]).sum())
        return np.where(allowed, 0.0, multiplier)

    def _apply_guard(self, lines: Rows | Cols, violation: Floats, size: Floats) -> None:
        if self._guard:
            self._note(lines, violation > GUARD_FACTOR * self._tol * size, "fails the guard")

    def _note(self, lines: Rows | Cols, wrong: Any, complaint: str) -> None:
        noun = "row" if isinstance(lines, Rows) else "column"
        if wrong.any():
            self._faults.setdefault(noun + complaint, f"{noun} {lines.index[np.argmax(wrong)]} {complaint}")

    def figures(self) -> dict[str, float]:
        return {
            "objective": self._primal + self._header.offset,
            "dual_objective": self._dual + self._header.offset,
            "primal_residual": math.sqrt(self._violations) / (1 + math.sqrt(self._bounds)),
            "dual_residual": math.sqrt(self._unpriced) / (1 + math.sqrt(self._costs)),
            "gap": abs(self._primal - self._dual) / (1 + abs(self._primal) + abs(self._dual)),
        }

    def faults(self, claims: dict[str, Any]) -> list[str]:
        figures = self.figures()
        faults = [
            f"the {name.replace('_', ' ')} is {figures[name]:.3g}, above {limit:g}"
            for name, limit in self._limits.items()
            if not figures[name] <= limit
        ]
        claimed, slack = (claims.get("objective"), _ROUNDING * (1 + self._primal_terms + abs(self._header.offset)))
        if not isinstance(claimed, int | float) or not abs(claimed - figures["objective"]) <= slack:
            faults.append(f"result.json gives the objective as {claimed}, and it is {figures['objective']!r}")
        return [*faults, *self._faults.values()]


def _square(vector: Floats) -> float:
    return float(np.square(vector).sum())
