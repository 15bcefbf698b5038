"""Optimal transport between two clouds of points in the plane."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from distlp.generators.instance import Section, check_size, index_pieces
from distlp.generators.randomness import uniform
from distlp.model.pieces import Cols, Entries, Floats, Header, Indices, Rows
from distlp.options import check_choice, whole_number

COSTS = ("sqeuclidean", "l1", "random")
_BLOBS = 5
_MASS_UNIT = 2.0**-16


@dataclass(frozen=True)
class Transport:
    """Source rows, then target rows, all equalities. Column `i * targets + j` carries mass from i to j."""

    sources: int
    targets: int
    cost: str = "sqeuclidean"
    seed: int = 0

    def __post_init__(self) -> None:
        check_size(2 * whole_number("sources", self.sources, 1) * whole_number("targets", self.targets, 1))
        check_choice("cost", self.cost, COSTS)

    @classmethod
    def with_nnz(cls, nnz: int, cost: str = "sqeuclidean", seed: int = 0) -> Transport:
        """The smallest square problem with at least `nnz` nonzeros."""
        side = math.isqrt((whole_number("nnz", nnz, 1) - 1) // 2) + 1
        return cls(side, side, cost, seed)

    @property
    def header(self) -> Header:
        name = f"transport-{self.sources}x{self.targets}"
        return Header(self.sources + self.targets, self.sources * self.targets, name=name)

    @property
    def parameters(self) -> dict[str, Any]:
        return {"kind": "ot", **asdict(self)}

    @property
    def sections(self) -> list[Section]:
        return [
            Section(range(self.sources), self.targets),
            Section(range(self.sources, self.header.rows), self.sources),
        ]

    def entries(self, rows: range) -> Iterator[Entries]:
        if rows.start < self.sources:
            for col in index_pieces(range(rows.start * self.targets, rows.stop * self.targets)):
                yield Entries(col // self.targets, col, np.ones(col.size))
            return
        first, last = rows.start - self.sources, rows.stop - self.sources
        for position in index_pieces(range(first * self.sources, last * self.sources)):
            target = position // self.sources
            source = position - target * self.sources
            yield Entries(self.sources + target, source * self.targets + target, np.ones(position.size))

    def rows(self, index: Indices) -> Rows:
        if index[0] < self.sources:
            mass = self._masses("source", index, self.sources)
        else:
            mass = self._masses("target", index - self.sources, self.targets)
        return Rows(index, mass, mass)

    def cols(self, index: Indices) -> Cols:
        return Cols(index, self._costs(index), np.zeros(index.size), np.full(index.size, np.inf))

    def _masses(self, cloud: str, index: Indices, count: int) -> Floats:
        """Gaps between jittered marks on a line of one length for both clouds, so the totals agree exactly."""

        def mark(number: Indices) -> Floats:
            jitter = (uniform(self.seed, f"{cloud} mass", number) - 0.5) / 2 * ((number > 0) & (number < count))
            return np.rint((number + jitter) / count * max(self.sources, self.targets) / _MASS_UNIT)

        return (mark(index + 1) - mark(index)) * _MASS_UNIT

    def _costs(self, index: Indices) -> Floats:
        if self.cost == "random":
            return uniform(self.seed, "cost", index)
        source = index // self.targets
        target = index - source * self.targets
        cost = np.zeros(index.size)
        for dimension in "xy":
            apart = self._coordinates(f"source {dimension}", source) - self._coordinates(f"target {dimension}", target)
            cost += np.abs(apart) if self.cost == "l1" else apart * apart
        return cost

    def _coordinates(self, purpose: str, point: Indices) -> Floats:
        """A cloud is a few overlapping, bell-shaped blobs in the unit square."""
        first, count = int(point.min()), int(point.max() - point.min()) + 1
        if count < point.size:  # points repeat, so compute each once
            return self._coordinates(purpose, np.arange(first, first + count))[point - first]
        centre = 0.3 + 0.4 * uniform(self.seed, f"{purpose} centre", point % _BLOBS)
        spread = uniform(self.seed, f"{purpose} out", point) - uniform(self.seed, f"{purpose} back", point)
        return centre + 0.3 * spread
