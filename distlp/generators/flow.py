"""Minimum-cost multi-commodity flow on a sparse random network.

The network is a union of random cycles through all nodes, the last perhaps incomplete, so it is strongly
connected. Each commodity has a hidden reference flow on a random few arcs. Supplies are what that flow
implies, and capacities are barely above its total: it is feasible, and cheaper routings run into them.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from distlp.generators.instance import Section, check_size, index_pieces
from distlp.generators.randomness import Shuffle, uniform
from distlp.messages.errors import InputError
from distlp.model.pieces import PIECE_LENGTH, Cols, Entries, Floats, Header, Indices, Rows
from distlp.options import whole_number

_ARCS_PER_NODE = 8
_USED_FRACTION = 0.125
_FLOW_UNIT = 0.125  # a power of two, so that supplies balance exactly


@dataclass(frozen=True)
class Flow:
    """Column `k * arcs + a` is commodity k on arc a. Row `k * nodes + v` is its outflow less inflow at
    node v, and row `commodities * nodes + a` is the capacity of arc a, which leaves node `a % nodes`."""

    nodes: int
    arcs: int
    commodities: int
    seed: int = 0

    def __post_init__(self) -> None:
        check_size(3 * whole_number("arcs", self.arcs, 2) * whole_number("commodities", self.commodities, 1))
        if self.arcs < whole_number("nodes", self.nodes, 2):
            raise InputError(f"{self.arcs} arcs cannot connect {self.nodes} nodes; give at least as many arcs")

    @classmethod
    def with_nnz(cls, nnz: int, seed: int = 0) -> Flow:
        """A problem with just over `nnz` nonzeros."""
        commodities = max(round(whole_number("nnz", nnz, 1) ** (1 / 3) / 4), 2)
        arcs = max(-(-nnz // (3 * commodities)), 2)
        return cls(max(arcs // _ARCS_PER_NODE, 2), arcs, commodities, seed)

    @property
    def header(self) -> Header:
        name = f"flow-{self.nodes}x{self.arcs}x{self.commodities}"
        return Header(self._balances + self.arcs, self.commodities * self.arcs, name=name)

    @property
    def parameters(self) -> dict[str, Any]:
        return {"kind": "mcf", **asdict(self)}

    @property
    def sections(self) -> list[Section]:
        return [
            Section(range(self._balances), 2 * self._cycles),
            Section(range(self._balances, self.header.rows), self.commodities),
        ]

    @property
    def _balances(self) -> int:
        return self.commodities * self.nodes

    @property
    def _cycles(self) -> int:
        return -(-self.arcs // self.nodes)

    def entries(self, rows: range) -> Iterator[Entries]:
        if rows.start < self._balances:
            yield from self._balance_entries(rows)
            return
        first, last = rows.start - self._balances, rows.stop - self._balances
        for position in index_pieces(range(first * self.commodities, last * self.commodities)):
            arc = position // self.commodities
            commodity = position - arc * self.commodities
            yield Entries(self._balances + arc, commodity * self.arcs + arc, np.ones(position.size))

    def rows(self, index: Indices) -> Rows:
        first, last = int(index[0]), int(index[-1]) + 1
        if first < self._balances:
            supply = np.zeros(index.size)
            for entries in self.entries(range(first, last)):
                np.add.at(supply, entries.row - first, entries.value * self._reference_flow(entries.col))
            return Rows(index, supply, supply)
        capacity = np.full(index.size, 2 * _FLOW_UNIT)
        for entries in self.entries(range(first, last)):
            np.add.at(capacity, entries.row - first, self._reference_flow(entries.col))
        return Rows(index, np.full(index.size, -np.inf), capacity)

    def cols(self, index: Indices) -> Cols:
        length = 1 + 9 * uniform(self.seed, "arc cost", index % self.arcs)
        cost = length * (0.75 + 0.5 * uniform(self.seed, "commodity cost", index))
        return Cols(index, cost, np.zeros(index.size), np.full(index.size, np.inf))

    def _reference_flow(self, col: Indices) -> Floats:
        draw = uniform(self.seed, "flow", col) / _USED_FRACTION
        return np.where(draw < 1, (4 + np.floor(16 * draw)) * _FLOW_UNIT, 0.0)

    def _balance_entries(self, rows: range) -> Iterator[Entries]:
        few_nodes = self.nodes <= min(len(rows), PIECE_LENGTH // self._cycles * 4)
        whole = self._incidence(np.arange(self.nodes)) if few_nodes else None  # the same for every commodity
        for row in index_pieces(rows, max(PIECE_LENGTH // (2 * self._cycles), 1)):
            commodity, node = np.divmod(row, self.nodes)
            arc, sign = (whole[0][node], whole[1][node]) if whole else self._incidence(node)
            exists = arc < self.arcs
            col = arc + (commodity * self.arcs)[:, None]
            yield Entries(np.repeat(row, exists.sum(axis=1)), col[exists], sign[exists].astype(np.float64))

    def _incidence(self, node: Indices) -> tuple[Indices, Any]:
        """[node, 2 * cycles]: its arcs in ascending order, and 1 for those that leave it, -1 for the rest."""
        arc = np.empty((node.size, 2 * self._cycles), np.int64)
        sign = np.empty(arc.shape, np.int8)
        for cycle in range(self._cycles):
            tour = Shuffle(self.seed, f"cycle {cycle}", self.nodes)
            previous = tour.backward((tour.forward(node) - 1) % self.nodes)
            arc[:, 2 * cycle] = cycle * self.nodes + np.minimum(node, previous)
            arc[:, 2 * cycle + 1] = cycle * self.nodes + np.maximum(node, previous)
            sign[:, 2 * cycle] = np.where(node < previous, 1, -1)
            sign[:, 2 * cycle + 1] = -sign[:, 2 * cycle]
        return arc, sign
