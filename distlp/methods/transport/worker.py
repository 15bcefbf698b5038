"""A working set of pairs on a rank. It has the pairs of its own sources, and the whole of each vector on the points.

Each pricing pass rounds the point to a plan that meets the masses, and gives each side in turn the highest
potentials at which no pair costs less than its two. The best of each are kept, and they enclose the optimum.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from distlp.linalg.collectives import all_gather, all_reduce
from distlp.linalg.pair_costs import SOURCES, TARGETS, MatrixCosts, PairCosts, PointCosts
from distlp.methods.transport.centring import centred
from distlp.methods.transport.levels import Levels
from distlp.methods.transport.plans import Plan, all_children, finer, north_west, without_cycles
from distlp.methods.transport.rounding import Rounding
from distlp.methods.working_set.saving import read_set, write_set
from distlp.model.clouds import Clouds
from distlp.model.pieces import Floats, Indices, share_of
from distlp.options import Device
from distlp.runtime.shard import Shard, Tiles
from distlp.storage.checkpoint import Checksums
from distlp.storage.parquet.table import Table
from distlp.storage.stores.location import Location
from distlp.transforms.restriction import Columns, Restriction, Subgroups, empty_tile

TABLES = {"set_cols": ("x",), "best_set_cols": ("x",), "set_rows": ("y", "best_y")}
_ROUNDING = np.finfo(float).eps
_LEAST_SHARE = 0.01
"""The first set has all children of a coarse pair with this fraction of its lighter point's mass."""
_SHOWN, _LEAST_SHOWN = 3.0, 1e-12
"""Of a free move's mass, the steps see so many times a point's other moves, and at least so many units."""
_PAIRS_PER_THREAD = 200_000
"""A factored step hands its work over several times, which costs more than another thread saves on fewer."""
_OF_TOLERANCE = 0.2
"""The part of the tolerance that rounding may use up."""


@dataclass(frozen=True)
class Assignment:
    """What every rank is told."""

    clouds: Clouds
    """The points that have a mass, in `tree_order`. A matrix comes separately."""
    indices: tuple[Indices, ...]
    """Their places among the user's."""
    levels: Levels
    device: Device
    units: tuple[float, float]
    """Those of the masses and of the costs in a restricted LP, where tiny numbers would pass for rounded zeros."""


class Bounds(NamedTuple):
    upper: float
    lower: float
    terms: float
    """The sum of the magnitudes of the lower bound's terms, or of the last potentials' if that is less."""
    missing: float
    """What the last potentials' bound lost to pairs outside the set."""


class PairSet:
    def __init__(self, shard: Shard, assignment: Assignment) -> None:
        self._world, self._meter, self._assignment = shard.world, shard.meter, assignment
        self._threads, self._search = shard.tiles.threads, shard.tile.backend.search()
        self._subgroups = Subgroups(shard.world, assignment.device)
        self.hold_matrix(np.empty((0, 0)), np.empty(0, np.int64))  # a rank without sources is sent no rows
        self._restriction: Restriction | None = None

    def hold_matrix(self, rows: Any, rows_of_sources: Indices) -> None:
        self._matrix, self._rows_of_sources = rows, rows_of_sources

    def receive_rows(self, first: int, rows: Any, count: int) -> None:
        """Some of this rank's `count` rows of the matrix."""
        if not first:
            self.hold_matrix(np.empty((count, rows.shape[1]), rows.dtype), np.arange(count))
        self._matrix[first : first + len(rows)] = rows

    def go_to(self, level: int) -> None:
        """The set is then empty."""
        self._level, self._clouds = level, self._assignment.levels.coarsened(self._assignment.clouds, level)
        self._costs, (sources, targets) = self._costs_to(self._clouds, level), self._clouds.shape
        own = self._costs.own
        self._own, self._masses = slice(own.start * targets, own.stop * targets), np.concatenate(self._clouds.masses)
        self._rounding = Rounding(self._clouds.masses, self._own, self._world, self._meter)
        self._set = self._best_plan = Plan(np.empty(0, np.int64), np.empty(0))
        self._y, self._best_y = np.zeros((2, sources + targets))
        # No norm is below zero, so for those, zero is a bound.
        self._upper, self._lower = np.inf, 0.0 if self._clouds.points else -np.inf

    def _costs_to(self, clouds: Clouds, level: int) -> PairCosts:
        """From the present sources to the targets of some level."""
        world, levels = self._world, self._assignment.levels
        if clouds.points:
            points = self._clouds.points[SOURCES], clouds.points[TARGETS]
            return PointCosts(points, clouds.norm, self._search, world, self._meter)
        sources, held = levels.middles(self._level)[SOURCES], share_of(levels.shape[SOURCES], world.rank, world.size)
        own = slice(*np.searchsorted(sources, [held.start, held.stop]).tolist())
        columns = self._assignment.indices[TARGETS][levels.middles(level)[TARGETS]]
        return MatrixCosts(
            self._matrix, [self._rows_of_sources[sources[own] - held.start], columns], own, self._threads, world
        )

    def _sides(self, vector: Floats) -> list[Floats]:
        return np.split(vector, [self._clouds.shape[SOURCES]])

    def _ends(self, pairs: Indices) -> tuple[Indices, Indices]:
        return np.divmod(pairs, self._clouds.shape[TARGETS])

    def start(self, plan: Plan | None, y: Floats | None) -> None:
        """From any plan and potentials, or else from the points' order."""
        if plan is None:
            sources, targets, masses = north_west(*self._clouds.masses)
            plan = Plan(sources * self._clouds.shape[TARGETS] + targets, masses)
        self._set = plan.within(self._own)
        self._take_potentials(self._costs, self._sides(self._y if y is None else y)[TARGETS])

    def refine(self, level: int) -> None:
        """Start a finer level from the best of this one."""
        coarse, levels, potentials = self._clouds, self._assignment.levels, self._sides(self._best_y)[TARGETS]
        plan, coarse_level = without_cycles(*self._whole_plan(), coarse.shape)[0], self._level
        firsts = list(map(np.searchsorted, levels.edges(level), levels.edges(self._level)))
        shares = plan.masses / np.minimum(*map(np.take, coarse.masses, self._ends(plan.pairs)))
        # After a stop, levels are skipped, and the children would be too many.
        parents = plan.pairs[(shares > _LEAST_SHARE) & (coarse_level == level + 1)]
        self.go_to(level)
        fine = finer(plan, coarse.shape[TARGETS], list(self._clouds.masses))
        self._set = fine.with_pairs(all_children(parents, firsts)).within(self._own)
        self._take_potentials(self._costs_to(coarse, coarse_level), potentials)

    def _whole_plan(self) -> tuple[Plan, Floats]:
        """The best, and its pairs' costs."""
        own = *self._best_plan, self._costs.of(*self._ends(self._best_plan.pairs))
        pairs, masses, costs = map(np.concatenate, zip(*all_gather(self._world, own), strict=True))
        return Plan(pairs, masses), costs

    def _take_potentials(self, to_targets: PairCosts, of_targets: Floats) -> None:
        of_sources = to_targets.cheapest(SOURCES, of_targets, 1).scores[:, 0]
        self._y = np.append(of_sources, self._costs.cheapest(TARGETS, of_sources, 1).scores[:, 0])

    def price(self, places: int, tol: float) -> Bounds:
        """List each point's cheapest pairs, and improve the bounds."""
        (u, v), (sources, targets) = self._sides(self._y), self._clouds.shape
        of_sources = self._costs.cheapest(SOURCES, v, min(places, targets))
        of_targets = self._costs.cheapest(TARGETS, of_sources.scores[:, 0], min(places, sources))
        self._offer_potentials(feasible := np.append(of_sources.scores[:, 0], of_targets.scores[:, 0]))
        listed = np.append(
            np.arange(sources)[:, None] * targets + of_sources.partners,
            of_targets.partners * targets + np.arange(targets)[:, None],
        )
        self._listed = listed[(listed >= self._own.start) & (listed < self._own.stop)]
        self._round(of_sources.partners[:, 0], feasible, tol)
        self._reduced, inside = self._reduced_costs(self._set.pairs, self._y), np.zeros(sources)
        np.minimum.at(inside, self._ends(self._set.pairs)[SOURCES], self._reduced)
        missing = all_reduce(self._world, inside) - np.minimum(of_sources.scores[:, 0] - u, 0.0)
        terms = min(float(self._masses @ np.abs(y)) for y in (feasible, self._best_y))
        return Bounds(self._upper, self._lower, terms, float(self._clouds.masses[SOURCES] @ missing))

    def _reduced_costs(self, pairs: Indices, y: Floats) -> Floats:
        (u, v), (sources, targets) = self._sides(y), self._ends(pairs)
        return self._costs.of(sources, targets) - u[sources] - v[targets]

    def _round(self, favourites: Indices, feasible: Floats, tol: float) -> None:
        """A match may cross the whole cloud, and so cost more than all other errors. Paths then take its place."""
        scaled, rest = self._rounding.matched(self._set, favourites)
        self._offer_plan(scaled.joined(rest))
        gaps = [(self._reduced_costs(pairs, feasible) * x).sum() for pairs, x in (scaled, rest)]
        of_scaled, of_rest, matched = all_reduce(self._world, np.array([*gaps, rest.masses.sum()]))
        if of_rest > (allowed := max(of_scaled, _OF_TOLERANCE * tol * abs(self._lower))):
            plan = self._set.positive().with_pairs(self._listed)
            reduced = np.maximum(self._reduced_costs(plan.pairs, feasible), 0.0)
            plan = self._rounding.routed(plan, reduced, matched * allowed / of_rest)
            self._offer_plan(Plan.joined(*self._rounding.matched(plan, favourites)))
        self._listed = np.append(self._listed, rest.pairs)  # with these, the restricted LP is feasible

    def _offer_potentials(self, y: Floats) -> None:
        """Rounding may leave a pair's two above its cost, by a fraction of their sizes. The bound allows for that."""
        axes, terms = self._clouds.axes, self._masses * y
        lower = float(terms.sum() - (axes + 64) * _ROUNDING * np.abs(terms).sum())
        if lower > self._lower:
            self._lower, self._best_y = lower, y

    def _offer_plan(self, plan: Plan) -> None:
        upper = all_reduce(self._world, float((self._costs.of(*self._ends(plan.pairs)) * plan.masses).sum()))
        if upper < self._upper:
            self._upper, self._best_plan = upper, plan

    def centre(self) -> bool:
        """Whether the potentials had offsets to remove."""
        ends = self._ends(np.append(self._listed, self._best_plan.pairs))
        y = centred(self._y, self._clouds.masses, np.stack(ends), self._costs.of(*ends), self._world)
        self._y = self._y if y is None else y
        return y is not None

    def renew(self, places: int, *, keeps_all: bool) -> int:
        """Keep the pairs in use and the cheapest few for each point, and take in those listed. Returns how many."""
        is_kept, count = (self._set.masses > 0) | keeps_all, places * self._y.size // self._world.size
        is_kept[np.argpartition(self._reduced, count)[:count] if count < is_kept.size else slice(None)] = True
        kept = Plan(self._set.pairs[is_kept], self._set.masses[is_kept])
        self._set = kept.with_pairs(self._listed)
        del self._listed, self._reduced
        return self._set.pairs.size

    def restriction(self, rank_count: int, threads: int) -> Restriction:
        """Its costs are the reduced ones. The steps then suit what is left to gain, and not what the moves cost."""
        (of_mass, of_cost), (pairs, x) = self._assignment.units, self._set
        (sources, targets), costs = self._ends(pairs), self._reduced_costs(pairs, self._y) / of_cost
        rows = np.column_stack([sources, self._clouds.shape[SOURCES] + targets]).ravel()
        self._staying = staying = self._what_stays(sources, targets)
        a, b = self._rounding.lacking((sources, targets), staying)
        # The totals differ by rounding, which may be a large part of what is left, and make that infeasible.
        b += (a.sum() - b.sum()) * (self._clouds.masses[TARGETS] / self._clouds.masses[TARGETS].sum())
        bounds, lower = np.tile(np.append(a, b) / of_mass, (2, 1)), -staying / of_mass if staying.any() else 0.0
        lengths, lower, upper = (np.broadcast_to(each, pairs.size) for each in (2, lower, np.inf))
        values = np.broadcast_to(1.0, rows.size)
        columns = Columns(pairs, lengths, rows, values, costs, lower, upper, (x - staying) / of_mass)
        threads = min(threads, pairs.size * self._world.size // rank_count // _PAIRS_PER_THREAD or 1)
        self._restriction = Restriction(columns, bounds, 0 * self._y, self._subgroups.of(rank_count, threads))
        return self._restriction

    def _what_stays(self, sources: Indices, targets: Indices) -> Floats:
        """Between nearly equal clouds, most mass moves for free and would hide the rest. So x is counted from there."""
        (of_mass, of_cost), x = self._assignment.units, self._set.masses
        is_free = x > 0
        is_free[is_free] = np.abs(self._costs.of(sources[is_free], targets[is_free])) < of_cost
        moving = all_reduce(self._world, float(x[~is_free].sum())) / self._y.size
        return np.maximum(x - max(_SHOWN * moving, _LEAST_SHOWN * of_mass), 0.0) * is_free

    def absorb(self) -> None:
        assert self._restriction is not None
        (of_mass, of_cost), x, y = self._assignment.units, self._restriction.x, self._restriction.y
        self._restriction = None
        if all_reduce(self._world, bool(np.isfinite(x).all() and np.isfinite(y).all()), min):
            # Nothing holds back a constant that one side gains and the other loses, and it would cost digits.
            y, signs = self._y + y * of_cost, np.repeat([1.0, -1.0], self._clouds.shape)
            self._set = Plan(self._set.pairs, np.maximum(self._staying + x * of_mass, 0.0))
            self._y = y - signs * ((signs * self._masses * y).sum() / self._masses.sum())

    def save(self, folder: Location) -> Checksums:
        rank = self._world.rank
        rows = [] if rank else [(np.arange(self._y.size), self._y, self._best_y)]
        return write_set(folder, TABLES, rank, [self._set], [self._best_plan], rows)

    def load(self, tables: dict[str, Table]) -> tuple[Checksums, int]:
        sums, found = read_set(tables, TABLES, self._own, self._y.size, self._world.rank)
        self._set, best = (
            Plan(self._own.start + places, x) for places, x in (found["set_cols"], found["best_set_cols"])
        )
        self._y, best_y = found["set_rows"][1:]
        if all_reduce(self._world, best.pairs.size):  # or it was saved before its first pass
            self._offer_plan(best)
            self._offer_potentials(best_y)
        return sums, self._set.pairs.size

    def answer(self) -> Any:
        """On the first rank: the best plan, its cost, and the best potentials."""
        plan, costs = self._whole_plan()
        return None if self._world.rank else (*without_cycles(plan, costs, self._clouds.shape), self._best_y)

    def size(self) -> int:
        return self._set.pairs.size


def open_pairs(shard: Shard, threads: int, assignment: Assignment) -> None:
    shard.hold(Tiles(tile=empty_tile(shard.world, assignment.device, threads), threads=threads))
    shard.tiles.working_set = PairSet(shard, assignment)
