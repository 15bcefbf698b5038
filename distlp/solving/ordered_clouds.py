"""The points of a transport that take part, in the order in which the ranks have them, and the way back."""

import math
import zlib
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import coo_array

from distlp.kernels.cpu.nearest import CpuSearch
from distlp.kernels.devices import usable_cores
from distlp.kernels.point_tree import tree_order
from distlp.linalg.communicator import SingleRank
from distlp.linalg.pair_costs import SOURCES, TARGETS, MatrixCosts, PairCosts, PointCosts
from distlp.messages.progress import no_meter
from distlp.methods.transport.levels import Levels
from distlp.methods.transport.plans import Plan
from distlp.methods.transport.worker import Assignment
from distlp.model.clouds import Clouds
from distlp.model.pieces import Floats, Header, Indices, spans
from distlp.options import Device

_LANDMARKS = 16
_TYPICAL_IN_UNITS = 2.0**20
"""Reduced costs are far smaller than the costs themselves."""


@dataclass(frozen=True)
class OrderedClouds:
    given: Clouds

    @property
    def header(self) -> Header:
        return self.given.header

    @cached_property
    def indices(self) -> tuple[Indices, ...]:
        """For each cloud, the user's index of each point that has a mass."""
        return tuple(self._in_order(side, np.flatnonzero(each)) for side, each in enumerate(self.given.masses))

    def _in_order(self, side: int, indices: Indices) -> Indices:
        if self.given.points:
            return indices[tree_order(self.given.points[side][indices])]
        # Points are alike if their costs to a few others are, but for a constant.
        matrix = self.given.matrix.T if side == TARGETS else self.given.matrix
        costs = matrix[indices[:, None], np.random.default_rng(0).integers(matrix.shape[1], size=_LANDMARKS)]
        costs = costs - costs.mean(axis=1, keepdims=True, dtype=float)
        return indices[tree_order(costs @ np.linalg.eigh(np.cov(costs.T, bias=True))[1])]

    def _costs(self, indices: tuple[Indices, ...]) -> PairCosts:
        """Those among some points, in this process."""
        if not self.given.points:
            return MatrixCosts(
                self.given.matrix, list(indices), slice(0, indices[SOURCES].size), usable_cores(), SingleRank()
            )
        points = tuple(each[chosen] for each, chosen in zip(self.given.points, indices, strict=True))
        return PointCosts(points, self.given.norm, CpuSearch(usable_cores()), SingleRank(), no_meter)

    @cached_property
    def fingerprint(self) -> int:
        """A checkpoint knows the points by their order, so that is part of it."""
        digest = zlib.crc32(self.given.cost.encode())
        for array in (*self.indices, *self.given.masses, *(self.given.points or [self.given.matrix])):
            for rows in spans(len(array), 2**20 * len(array) // array.size + 1):
                digest = zlib.crc32(np.ascontiguousarray(array[rows], float).data, digest)
        return digest

    def assignment(self, device: Device) -> Assignment:
        a, b = map(np.take, self.given.masses, self.indices)
        points = tuple(each[chosen] for each, chosen in zip(self.given.points, self.indices, strict=False))
        clouds = replace(self.given, masses=(a, b), points=points, matrix=None)
        of_mass, of_cost = (
            2.0 ** math.frexp(each)[1]
            for each in (a.sum() / (a.size + b.size), self.given.typical_cost / _TYPICAL_IN_UNITS)
        )
        return Assignment(clouds, self.indices, Levels(clouds.shape), device, (of_mass, of_cost))

    def ordered(self, plan: Any, potentials: Floats) -> tuple[Plan, Floats]:
        """From the user's order."""
        sources, targets = self.indices
        moves = plan.tocsr()[sources][:, targets].tocoo()
        pairs = moves.row.astype(np.int64) * targets.size + moves.col
        return Plan.summed(pairs, moves.data).positive(), potentials[np.append(sources, self.given.shape[0] + targets)]

    def plan_of(self, plan: Plan) -> Any:
        ends = map(np.take, self.indices, np.divmod(plan.pairs, self.indices[TARGETS].size))
        return coo_array((plan.masses, tuple(ends)), self.given.shape).tocsr()

    def potentials_of(self, ordered: Floats) -> list[Floats]:
        """A point without a mass gets the highest potential that the others allow."""
        potentials, known = [np.full(count, np.nan) for count in self.given.shape], list(self.indices)
        for side, values in enumerate(np.split(ordered, [known[SOURCES].size])):
            potentials[side][known[side]] = values
        for side in SOURCES, TARGETS:
            if (idle := np.flatnonzero(np.isnan(potentials[side]))).size:
                costs = self._costs((idle, known[TARGETS]) if side == SOURCES else (known[SOURCES], idle))
                potentials[side][idle] = costs.cheapest(side, potentials[1 - side][known[1 - side]], 1).scores[:, 0]
                if side == SOURCES and np.isnan(potentials[TARGETS]).any():
                    known[side] = self._in_order(side, np.arange(potentials[side].size))
        return potentials
