"""The strong relaxation of capacitated facility location, which has as many rows as columns."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from distlp.generators.algebra import Model, Modelled, Term
from distlp.generators.instance import check_size
from distlp.generators.randomness import Draws
from distlp.model.pieces import Floats, Indices
from distlp.options import whole_number

_CAPACITY_PER_DEMAND = 4


@dataclass(frozen=True)
class Facility(Modelled):
    kind: ClassVar[str] = "facility"
    sites: int
    customers: int
    seed: int = 0

    def __post_init__(self) -> None:
        check_size(4 * whole_number("sites", self.sites, 1) * whole_number("customers", self.customers, 1))

    @classmethod
    def with_nnz(cls, nnz: int, seed: int = 0) -> Facility:
        """About `nnz` nonzeros, with four customers to a site."""
        sites = max(math.isqrt(whole_number("nnz", nnz, 1) // 16), 1)
        return cls(sites, -(-nnz // (4 * sites)), seed)

    def formulate(self, model: Model) -> None:
        sites, customers, draws = self.sites, self.customers, Draws(self.seed)
        demand = np.floor(draws.between("demand", np.arange(customers), 5, 36))
        capacity = draws.between("capacity", np.arange(sites), 10, 160)
        capacity *= _CAPACITY_PER_DEMAND * math.fsum(demand) / math.fsum(capacity)

        def delivery_cost(site: Indices, customer: Indices) -> Floats:
            x, y = (draws.between(f"site {d}", site) - draws.between(f"customer {d}", customer) for d in "xy")
            return 10 * demand[customer] * np.sqrt(x * x + y * y)

        serves = model.variable((sites, customers), delivery_cost)
        opens = model.variable((sites,), lambda s: draws.between("rent", s, 0, 90) + 30 * np.sqrt(capacity[s]), 0, 1)
        model.constraint((customers,), 1.0, 1.0, Term(lambda c, s: (serves(s, c), 1.0), sites))
        needs_site = Term(lambda s, c, _: (serves(s, c), 1.0)), Term(lambda s, c, _: (opens(s), -1.0))
        model.constraint((sites, customers), -math.inf, 0.0, *needs_site)
        served = Term(lambda s, c: (serves(s, c), demand[c]), customers)
        model.constraint((sites,), -math.inf, 0.0, served, Term(lambda s, _: (opens(s), -capacity[s])))
