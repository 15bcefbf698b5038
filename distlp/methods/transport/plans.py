"""Sparse plans: matching masses in order, and carrying a plan from coarse clouds to finer ones."""

from typing import NamedTuple

import numpy as np

from distlp.kernels.cpu.forest import Forest, cancel_cycles
from distlp.model.pieces import Floats, Indices


class Plan(NamedTuple):
    pairs: Indices
    """Each is its source times the number of targets, plus its target. They are in order."""
    masses: Floats

    @classmethod
    def summed(cls, pairs: Indices, masses: Floats) -> "Plan":
        """From pairs in any order, and with repeats."""
        order = np.argsort(pairs, kind="stable")
        firsts = np.flatnonzero(np.diff(pairs[order], prepend=-1))
        return cls(pairs[order[firsts]], np.add.reduceat(masses[order], firsts) if firsts.size else masses)

    def joined(self, other: "Plan") -> "Plan":
        return Plan.summed(np.append(self.pairs, other.pairs), np.append(self.masses, other.masses))

    def with_pairs(self, pairs: Indices) -> "Plan":
        """Those that are new have no mass."""
        return self.joined(Plan(pairs, np.zeros(pairs.size)))

    def within(self, pairs: slice) -> "Plan":
        inside = slice(*np.searchsorted(self.pairs, [pairs.start, pairs.stop]).tolist())
        return Plan(self.pairs[inside], self.masses[inside])

    def positive(self) -> "Plan":
        return Plan(self.pairs[self.masses > 0], self.masses[self.masses > 0])


def north_west(first: Floats, second: Floats) -> tuple[Indices, Indices, Floats]:
    """Match two lists of masses in order. Returns each match's places in them, and its mass."""
    ends, other_ends = np.cumsum(first), np.cumsum(second)
    if not (ends[-1] > 0 and other_ends[-1] > 0):
        return np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0)
    other_ends = np.minimum(other_ends * (ends[-1] / other_ends[-1]), ends[-1])  # the totals differ by rounding
    cuts = np.sort(np.concatenate([ends, other_ends]), kind="stable")
    cuts = cuts[(np.diff(cuts, prepend=0.0) > 0) & (cuts <= other_ends[-1])]
    return np.searchsorted(ends, cuts), np.searchsorted(other_ends, cuts), np.diff(cuts, prepend=0.0)


def without_cycles(plan: Plan, costs: Floats, shape: tuple[int, int]) -> tuple[Plan, float]:
    """One with fewer moves than there are points, and its cost, which is no higher."""
    order, forest = np.argsort(-plan.masses, kind="stable"), Forest(*np.full((4, sum(shape)), -1))
    masses, costs = plan.masses[order], costs[order]
    sources, targets = np.divmod(plan.pairs[order], shape[1])
    cancel_cycles(np.column_stack([sources, shape[0] + targets]), shape[0], costs, masses, forest)
    return Plan.summed(plan.pairs[order], masses).positive(), float((costs * masses).sum())


def finer(plan: Plan, coarse_targets: int, masses: list[Floats]) -> Plan:
    """The same moves, between the points that the coarse ones stood for. Those are consecutive, in each cloud."""
    shares = []
    for own, coarse in zip(masses, np.divmod(plan.pairs, coarse_targets), strict=True):
        order = np.argsort(coarse, kind="stable")
        point, move, mass = north_west(own, plan.masses[order])
        by_move = np.argsort(order[move], kind="stable")
        shares.append((point[by_move], mass[by_move]))
    (sources, sent), (targets, received) = shares
    first, second, mass = north_west(sent, received)
    return Plan.summed(sources[first] * masses[1].size + targets[second], mass)


def all_children(pairs: Indices, firsts: list[Indices]) -> Indices:
    """The fine pairs that some coarse ones stood for. `firsts` are where each coarse point's children start."""
    sources, targets = np.divmod(pairs, firsts[1].size - 1)
    widths = np.diff(firsts[1])[targets]
    counts = np.diff(firsts[0])[sources] * widths
    parent = np.repeat(np.arange(pairs.size), counts)
    down, across = np.divmod(np.arange(parent.size) - (np.cumsum(counts) - counts)[parent], widths[parent])
    return np.asarray((firsts[0][sources[parent]] + down) * firsts[1][-1] + firsts[1][targets[parent]] + across)
