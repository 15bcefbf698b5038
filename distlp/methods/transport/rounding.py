"""From a point that nearly meets the masses to a plan that does. Each rank has the pairs of its own sources."""

from dataclasses import dataclass

import numpy as np

from distlp.kernels.cpu.grouping import order_keys
from distlp.kernels.cpu.routing import Network, Paths, pass_on
from distlp.linalg.collectives import all_gather, all_reduce
from distlp.linalg.communicator import Links
from distlp.messages.progress import Meter
from distlp.methods.transport.plans import Plan, north_west
from distlp.model.pieces import Floats, Indices

_MOVES_PER_POINT, _MOST_PASSES = 8, 40
_LEAST, _NARROW = 0.01, 0.1
"""Fractions of a typical excess. Less than the first needs no path, and a move with less than the second blocks one."""
_ROUNDING = 1e-14
_HOP = 1e-4
"""What any move adds to a path, as a fraction of the median reduced cost. Of paths that are free, the shortest wins."""


@dataclass(frozen=True)
class Rounding:
    masses: tuple[Floats, ...]
    own: slice
    """This rank's pairs."""
    links: Links
    meter: Meter

    def matched(self, plan: Plan, favourites: Indices) -> tuple[Plan, Plan]:
        """Scale down what exceeds a mass, and match what is then lacking. Each source queues at its favourite."""
        x, ends = plan.masses, np.divmod(plan.pairs, self.masses[1].size)
        for own, end in zip(self.masses, ends, strict=True):
            x = x * (own / np.maximum(self._moved(end, x, own), own))[end]
        unsent, unmet = (np.maximum(each, 0.0) for each in self.lacking(ends, x))
        queue = np.argsort(favourites, kind="stable")
        places, targets, masses = north_west(unsent[queue], unmet)
        # A match that is itself rounding mends nothing, and may have a prohibitive cost.
        counts = masses > _ROUNDING * np.minimum(self.masses[0][queue[places]], self.masses[1][targets])
        rest = Plan.summed((queue[places] * unmet.size + targets)[counts], masses[counts])
        return Plan(plan.pairs, x).positive(), rest.within(self.own)

    def routed(self, plan: Plan, reduced: Floats, enough: float) -> Plan:
        """Move what the masses miss along the paths of least reduced cost, until `enough` is all that they miss.

        Paths cross the ranks' pairs, so every rank finds them all, among a few cheap pairs for each point.
        """
        unsent, unmet = self.lacking(np.divmod(plan.pairs, self.masses[1].size), plan.masses)
        excess = np.append(unsent, -unmet)
        count = _MOVES_PER_POINT * excess.size // self.links.size
        chosen = np.argpartition(reduced, count)[:count] if count < reduced.size else slice(None)
        parts = all_gather(self.links, (plan.pairs[chosen], plan.masses[chosen], reduced[chosen]))
        first = sum(part[0].size for part in parts[: self.links.rank])
        pairs, x, lengths = map(np.concatenate, zip(*parts, strict=True))
        del parts
        network = self._network(pairs, lengths)
        paths = Paths(np.empty(excess.size), *np.empty((4, excess.size), np.int64))
        for turn in range(_MOST_PASSES):
            if (missed := np.abs(excess).sum()) <= enough:
                break
            self.meter("rounding", turn, None)
            typical = (np.abs(excess) * (np.abs(excess) / missed)).sum()
            pass_on(network, x, excess, (-1.0) ** turn, _LEAST * typical, _NARROW * typical, paths)
        masses = plan.masses.copy()
        masses[chosen] = x[first : first + min(count, masses.size)]
        return Plan(plan.pairs, masses)

    def _network(self, pairs: Indices, reduced: Floats) -> Network:
        sources, targets = (each.size for each in self.masses)
        ends = np.concatenate(np.divmod(pairs, targets), dtype=np.int32)
        ends[pairs.size :] += sources
        starts, arcs = (
            np.append(0, np.bincount(ends, minlength=sources + targets).cumsum()),
            np.empty(ends.size, np.int64),
        )
        order_keys(ends, starts.copy(), arcs)
        far_ends, hop = np.roll(ends, pairs.size)[arcs], _HOP * float(np.median(reduced))
        return Network(sources, starts, np.remainder(arcs, pairs.size, out=arcs), far_ends, reduced, hop)

    def lacking(self, ends: tuple[Indices, Indices], x: Floats) -> list[Floats]:
        """What the moves of all ranks leave of each side's masses."""
        return [own - self._moved(end, x, own) for own, end in zip(self.masses, ends, strict=True)]

    def _moved(self, end: Indices, x: Floats, masses: Floats) -> Floats:
        return all_reduce(self.links, np.bincount(end, x, masses.size).astype(float))
