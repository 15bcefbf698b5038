"""A transport problem as a user gives it: two clouds of points with masses, and a cost for each pair."""

from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from typing import Any

import numpy as np

from distlp.messages.errors import InputError
from distlp.model import checking
from distlp.model.pieces import Floats, Header, spans
from distlp.options import COSTS, check_choice

MATRIX = "matrix"
"""What stands for the cost's name where a matrix is given."""
_UNEQUAL = 1e-6
"""Totals may differ by so much, as those of masses in single precision do."""
_LARGEST = 1e100
_SAMPLED_SOURCES, _SAMPLED_TARGETS, _PROHIBITIVE = 32, 4096, 1e5


class Norm(IntEnum):
    SQUARED = 0
    EUCLIDEAN = 1
    L1 = 2

    def of(self, differences: Floats) -> Floats:
        if self is Norm.L1:
            return np.asarray(np.abs(differences).sum(axis=1))
        squares: Floats = np.einsum("ij,ij->i", differences, differences)
        return squares if self is Norm.SQUARED else np.sqrt(squares)


_NORMS = {"sqeuclidean": Norm.SQUARED, "euclidean": Norm.EUCLIDEAN, "l1": Norm.L1, "cosine": Norm.SQUARED}


@dataclass(frozen=True)
class Clouds:
    """Each pair has the sources' first and the targets' second."""

    masses: tuple[Floats, Floats]
    """Their totals are equal."""
    cost: str
    points: tuple[Floats, ...] = ()
    """For the cosine, they have the length at which that cost is their squared distance."""
    matrix: Any = None

    @property
    def shape(self) -> tuple[int, int]:
        return self.masses[0].size, self.masses[1].size

    @property
    def axes(self) -> int:
        return self.points[0].shape[1] if self.points else 0

    @property
    def norm(self) -> Norm:
        return _NORMS[self.cost]

    @property
    def header(self) -> Header:
        """That of the LP."""
        return Header(sum(self.shape), self.shape[0] * self.shape[1])

    @cached_property
    def typical_cost(self) -> float:
        """The median magnitude, unless that is so far above the points' least ones that it must be prohibitive."""
        rng, (sources, targets), found = np.random.default_rng(0), map(np.flatnonzero, self.masses), []
        others = self.points[1][targets[:: targets.size // _SAMPLED_TARGETS + 1]] if self.points else None
        for at in rng.choice(sources, _SAMPLED_SOURCES):
            costs = np.abs(self.matrix[at, targets]) if others is None else self.norm.of(others - self.points[0][at])
            if (costs := np.sort(costs[costs > 0])).size:
                found.append(min(float(costs[costs.size // 2]), _PROHIBITIVE * float(costs[:3][-1])))
        return float(np.quantile(found, 0.25, method="lower")) if found else 0.0

    @classmethod
    def checked(
        cls,
        points: tuple[Any, Any],
        masses: tuple[Any, Any],
        cost: Any,
        labels: tuple[str, str] = ("sources", "targets"),
    ) -> "Clouds":
        if isinstance(cost, str):
            check_choice("cost", cost, COSTS)
            clouds = tuple(_points(label, each, cost) for label, each in zip(labels, points, strict=True))
            if clouds[0].shape[1] != clouds[1].shape[1]:
                counts = f"{clouds[0].shape[1]} coordinates in {labels[0]} and {clouds[1].shape[1]} in {labels[1]}"
                raise InputError(f"a point has {counts}; give both in one space, with a row for each point")
            return cls(_masses(masses, [len(each) for each in clouds], labels), cost, clouds)
        matrix = _matrix(cost)
        for label, each, count in zip(labels, points, matrix.shape, strict=True):
            if each is not None and np.shape(each)[:1] != (count,):
                raise InputError(f"the costs have shape {matrix.shape}, which does not suit {label}; correct one")
        return cls(_masses(masses, matrix.shape, labels), MATRIX, matrix=matrix)


def _points(label: str, value: Any, cost: str) -> Floats:
    points = checking.numbers(label, value)
    points = np.ascontiguousarray(points[:, None] if points.ndim == 1 else points)
    if points.ndim != 2 or not points.size:
        raise InputError(f"{label} has shape {points.shape}; give a row of coordinates for each point, and some points")
    for at in np.flatnonzero(~(np.abs(points) < _LARGEST).all(axis=1))[:1]:
        raise InputError(f"{label}: point {at} has a coordinate that is missing or beyond {_LARGEST:g}; correct it")
    if cost != "cosine":
        return points
    for at in np.flatnonzero(~points.any(axis=1))[:1]:
        raise InputError(f"{label}: point {at} is zero, and so has no cosine; leave it out, or choose another cost")
    points /= np.abs(points).max(axis=1, keepdims=True)
    return points / np.sqrt(2 * Norm.SQUARED.of(points))[:, None]


def _matrix(value: Any) -> Any:
    """An array of floats is not copied, as it may be large or mapped from a file."""
    is_floats = isinstance(value, np.ndarray) and not np.ma.is_masked(value) and value.dtype in (np.float32, np.float64)
    if hasattr(value, "tocsr"):
        raise InputError("cost is a sparse matrix; give the cost of every pair, or state an LP on the pairs that exist")
    matrix = np.asarray(value) if is_floats else checking.numbers("cost", value)
    if matrix.ndim != 2 or not matrix.size:
        raise InputError(
            f"cost has shape {matrix.shape}; give a matrix of sources by targets, or one of {', '.join(COSTS)}"
        )
    for rows in spans(len(matrix), 2**20 // matrix.shape[1] + 1):
        for i, j in np.argwhere(~(np.abs(matrix[rows], dtype=float) < _LARGEST))[:1]:
            raise InputError(f"cost[{rows.start + i}, {j}] is {matrix[rows][i, j]}; give a finite cost for every pair")
    return matrix


def _masses(given: tuple[Any, Any], counts: Any, labels: tuple[str, str]) -> tuple[Floats, Floats]:
    """Points without masses share the other cloud's total equally, or 1."""
    found: list[Any] = []
    for name, value, count, label in zip("ab", given, counts, labels, strict=True):
        masses = None if value is None else checking.finite(name, value, count, (label, "points"))
        if masses is not None:
            masses = np.broadcast_to(masses, count).copy()
            for at in np.flatnonzero((masses < 0) | (masses > _LARGEST))[:1]:
                raise InputError(f"{label}: point {at} has the mass {masses[at]:g}; give one from 0 to {_LARGEST:g}")
            if not masses.any():
                raise InputError(f"{label}: all masses are zero; give some point a mass")
        found.append(masses)
    total = next((each.sum() for each in found if each is not None), 1.0)
    a, b = (np.full(count, total / count) if each is None else each for each, count in zip(found, counts, strict=True))
    if abs(a.sum() - b.sum()) > _UNEQUAL * a.sum():
        raise InputError(
            f"the masses add up to {a.sum():.9g} in {labels[0]} and to {b.sum():.9g} in {labels[1]}; "
            "scale one cloud's, or add a point that takes the difference"
        )
    return a, b if abs(a.sum() - b.sum()) <= 1e-15 * a.sum() else b * (a.sum() / b.sum())
