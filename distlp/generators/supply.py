"""Production, stock, shipping and lost sales of many products, which share machines and trucks."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from distlp.generators.algebra import Model, Modelled, Term
from distlp.generators.instance import check_size
from distlp.generators.randomness import Draws, cosine
from distlp.model.pieces import Floats, Indices
from distlp.options import whole_number

_PLANTS = 3
_MOST_SAMPLED = 100_000
"""Capacities are set from the needs of so many products, so that no task loops over all."""


@dataclass(frozen=True)
class Supply(Modelled):
    kind: ClassVar[str] = "supply"
    products: int
    sites: int
    weeks: int
    seed: int = 0

    def __post_init__(self) -> None:
        each = _entries_per_product(whole_number("sites", self.sites, 1), whole_number("weeks", self.weeks, 2))
        check_size(whole_number("products", self.products, 1) * each)

    @classmethod
    def with_nnz(cls, nnz: int, seed: int = 0) -> Supply:
        """About `nnz` nonzeros. Beyond 12 sites and 52 weeks, only the products grow."""
        root = whole_number("nnz", nnz, 1) ** (1 / 3)
        sites, weeks = min(math.ceil(root / 8), 12), min(max(round(root / 3), 2), 52)
        return cls(-(-nnz // _entries_per_product(sites, weeks)), sites, weeks, seed)

    def formulate(self, model: Model) -> None:
        products, sites, weeks, draws = self.products, self.sites, self.weeks, Draws(self.seed)

        def value(product: Indices) -> Floats:
            return draws.lognormal("value", product, 3, 1.2)

        def weight(product: Indices) -> Floats:
            return draws.lognormal("weight", product, 0, 1)

        def hours(product: Indices, plant: Indices | int) -> Floats:
            return draws.lognormal("hours", product * _PLANTS + plant, -3, 0.7)

        at_plants, at_sites = (products, _PLANTS, weeks), (products, sites, weeks)
        make = model.variable(at_plants, lambda p, f, _: value(p) * draws.between("making", p * _PLANTS + f, 0.9, 1.1))
        stock = model.variable(at_sites, lambda p, *_: 0.005 * value(p))
        lost = model.variable(at_sites, lambda p, *_: 4 * value(p), 0.0, self._demand)
        ship = model.variable(
            (products, _PLANTS, sites, weeks),
            lambda p, f, s, _: weight(p) * draws.between("distance", f * sites + s, 0.1, 1.5),
        )
        shipped = Term(lambda p, f, w, s: (ship(p, f, s, w), -1.0), sites)
        model.constraint(at_plants, 0.0, 0.0, Term(lambda p, f, w, _: (make(p, f, w), 1.0)), shipped)
        model.constraint(
            at_sites,
            self._demand,
            self._demand,
            Term(lambda p, s, w, _: (stock(p, s, w), -1.0)),
            Term(lambda p, s, w, _: (lost(p, s, w), 1.0)),
            Term(lambda p, s, w, _: (stock(p, s, w - 1), w > 0)),
            Term(lambda p, s, w, f: (ship(p, f, s, w - 1), w > 0), _PLANTS),
        )
        sample = np.arange(min(products, _MOST_SAMPLED))
        volume: Floats = self._mean_demand(sample) * (products / sample.size)
        machine = 0.3 * sites * math.fsum(math.fsum(volume * hours(sample, f)) for f in range(_PLANTS)) / _PLANTS
        made = Term(lambda f, w, p: (make(p, f, w), hours(p, f)), products)
        model.constraint((_PLANTS, weeks), -math.inf, machine, made)
        loaded = Term(lambda f, s, w, p: (ship(p, f, s, w), weight(p)), products)
        model.constraint((_PLANTS, sites, weeks), -math.inf, 0.55 * math.fsum(volume * weight(sample)), loaded)

    def _mean_demand(self, product: Indices) -> Floats:
        return Draws(self.seed).lognormal("volume", product, 3, 1.5)

    def _demand(self, product: Indices, site: Indices, week: Indices) -> Floats:
        draws = Draws(self.seed)
        luck = draws.lognormal("demand", (product * self.sites + site) * self.weeks + week, -0.2, 0.65)
        season = 1 + 0.6 * cosine(week / 50 + draws.between("season", product, -0.25, 0.07))
        return np.rint(self._mean_demand(product) * luck * season)


def _entries_per_product(sites: int, weeks: int) -> int:
    return 2 * weeks * (_PLANTS + _PLANTS * sites + sites) + (weeks - 1) * sites * (1 + _PLANTS)
