"""Regression of the 0.9 quantile on correlated features in raw units: a few dense columns, all of them free."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from distlp.generators.algebra import Model, Modelled, Term
from distlp.generators.instance import check_size
from distlp.generators.randomness import Draws, exp
from distlp.model.pieces import Floats, Indices
from distlp.options import whole_number

_QUANTILE = 0.9


@dataclass(frozen=True)
class Quantile(Modelled):
    """Feature 0 is the intercept."""

    kind: ClassVar[str] = "quantile"
    samples: int
    features: int
    seed: int = 0

    def __post_init__(self) -> None:
        check_size(whole_number("samples", self.samples, 1) * (whole_number("features", self.features, 1) + 2))

    @classmethod
    def with_nnz(cls, nnz: int, seed: int = 0) -> Quantile:
        """About `nnz` nonzeros, with up to 30 features."""
        features = min(math.isqrt(whole_number("nnz", nnz, 1) // 100) + 1, 30)
        return cls(-(-nnz // (features + 2)), features, seed)

    def formulate(self, model: Model) -> None:
        features, draws = np.arange(self.features), Draws(self.seed)
        means, units = draws.between("mean", features, 0, 8), exp(draws.between("unit", features, -2.3, 6.9))
        slopes = draws.normal("slope", features) / np.where(features, units * np.sqrt(means * means + 3), 1.0)

        def observed(sample: Indices, feature: Indices | int) -> Floats:
            noise = draws.normal("own", sample * self.features + feature) + 2 * draws.normal("common", sample)
            return np.where(feature, (noise + means[feature]) * units[feature], 1.0)

        def response(sample: Indices) -> Floats:
            spread = np.sqrt(sum(np.square(draws.normal(f"spread {term}", sample)) for term in range(3)) / 3)
            total = draws.normal("error", sample) / spread  # Student's t, with three degrees of freedom
            for feature in range(self.features):  # a matrix product would add in an order of its own
                total += slopes[feature] * observed(sample, feature)
            return total

        slope = model.variable((self.features,), 0.0, -math.inf)
        above, below = (model.variable((self.samples,), cost) for cost in (_QUANTILE, 1 - _QUANTILE))
        fitted = Term(lambda s, f: (slope(f), observed(s, f)), self.features)
        errors = Term(lambda s, _: (above(s), 1.0)), Term(lambda s, _: (below(s), -1.0))
        model.constraint((self.samples,), response, response, fitted, *errors)
