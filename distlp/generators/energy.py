"""Capacity expansion of a power system, in MW and euros.

Wind, sun and gas under a carbon cap meet an hourly load, helped by batteries, seasonal hydrogen and a meshed grid.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from distlp.generators.algebra import Block, Model, Modelled, Term
from distlp.generators.instance import check_size
from distlp.generators.randomness import Draws, cosine
from distlp.model.pieces import Floats, Indices
from distlp.options import whole_number

_YEAR = 8760
_ENTRIES_PER_BUS_HOUR = 42.5
_TONNES_PER_MWH, _GAS_FRACTION = 0.45, 0.04
_STORES = ((2e4, 1.4e4, 0.96, 0.96), (1.5e5, 150.0, 0.7, 0.5))
"""For batteries and for hydrogen: the yearly costs of power and of volume, and the efficiencies in and out."""
_CHORD = 3
"""The buses form a ring, and every other one has a second line, to the bus so many places on."""


@dataclass(frozen=True)
class Energy(Modelled):
    kind: ClassVar[str] = "energy"
    buses: int
    hours: int
    seed: int = 0

    def __post_init__(self) -> None:
        bus_hours = whole_number("buses", self.buses, _CHORD + 1) * whole_number("hours", self.hours, 2)
        check_size(int(_ENTRIES_PER_BUS_HOUR * bus_hours))

    @classmethod
    def with_nnz(cls, nnz: int, seed: int = 0) -> Energy:
        """About `nnz` nonzeros. Buses and hours grow together up to a year, and then only the buses."""
        bus_hours = whole_number("nnz", nnz, 1) / _ENTRIES_PER_BUS_HOUR
        buses = max(math.ceil(bus_hours / _YEAR), min(round((bus_hours / 60) ** (1 / 3)), 12), _CHORD + 1)
        return cls(buses, max(math.ceil(bus_hours / buses), 2), seed)

    def formulate(self, model: Model) -> None:
        hourly, years, draws = (self.buses, self.hours), self.hours / _YEAR, Draws(self.seed)
        limits: list[tuple[Block, Block, Callable[..., Any]]] = []
        plants = []
        for name, available, capital, fuel in (
            ("wind", self._wind, 1.1e5, 0.015),
            ("sun", self._sun, 4.5e4, 0.01),
            ("gas", _always, 4.7e4, 65.0),
        ):
            plants.append(output := model.variable(hourly, fuel))
            size = model.variable(
                (self.buses,), lambda bus, c=capital * years, n=name: c * draws.between(n, bus, 0.9, 1.1)
            )
            limits.append((output, size, available))
        stores = []
        for power_cost, volume_cost, *efficiencies in _STORES:
            hourly_blocks = [model.variable(hourly, cost) for cost in (0.0, 0.01, 0.0)]
            power, volume = (model.variable((self.buses,), cost * years) for cost in (power_cost, volume_cost))
            stores.append((hourly_blocks, (power, power, volume), efficiencies))
        lines = self.buses + (self.buses + 1) // 2
        flow, line_size = (
            model.variable((lines, self.hours), 0.0, -math.inf),
            model.variable((lines,), 2e4 * years, 1e3),
        )

        balance = [_each(output, 1.0) for output in plants]
        balance += [_each(block, sign) for blocks, *_ in stores for block, sign in ((blocks[0], -1), (blocks[1], 1))]
        model.constraint(hourly, self._load, self._load, *balance, *self._line_terms(flow))
        for output, size, available in limits:
            _limit(model, output, size, available)
        cap = _GAS_FRACTION * _TONNES_PER_MWH * self.hours * math.fsum(self._mean_load(np.arange(self.buses)))
        burnt = Term(lambda _, k: (plants[-1].first + k, _TONNES_PER_MWH), self.buses * self.hours)
        model.constraint((1,), -math.inf, cap, burnt)
        for (charge, discharge, level), sizes, (into, out) in stores:
            for block, size in zip((charge, discharge, level), sizes, strict=True):
                _limit(model, block, size, _always)
            before = Term(lambda bus, hour, _, level=level: (level(bus, (hour - 1) % self.hours), -1.0))
            model.constraint(
                hourly, 0.0, 0.0, _each(level, 1.0), before, _each(charge, -into), _each(discharge, 1 / out)
            )
        for sign in 1.0, -1.0:
            _limit(model, flow, line_size, _always, sign)

    def _line_terms(self, flow: Block) -> list[Term]:
        """Line b leaves bus b on the ring. The chords come after those."""
        buses = self.buses

        def chord(tail: Indices, hour: Indices, sign: float) -> tuple[Indices, Floats]:
            return flow(buses + tail // 2, hour), sign * (tail % 2 == 0)

        return [
            _each(flow, -1.0),
            Term(lambda bus, hour, _: (flow((bus - 1) % buses, hour), 1.0)),
            Term(lambda bus, hour, _: chord(bus, hour, -1.0)),
            Term(lambda bus, hour, _: chord((bus - _CHORD) % buses, hour, 1.0)),
        ]

    def _mean_load(self, bus: Indices) -> Floats:
        return Draws(self.seed).between("load", bus, 2e3, 3e4)

    def _load(self, bus: Indices, hour: Indices) -> Floats:
        pattern = 1 + 0.15 * cosine(hour / self.hours) - 0.2 * cosine(hour / 24)
        return self._mean_load(bus) * (pattern + 0.04 * self._weather("demand", bus, hour, 24))

    def _wind(self, bus: Indices, hour: Indices) -> Floats:
        return np.clip(0.32 + 0.1 * cosine(hour / self.hours) + 0.25 * self._weather("wind", bus, hour, 96), 0.002, 1)

    def _sun(self, bus: Indices, hour: Indices) -> Floats:
        height = np.clip(-cosine(hour / 24) - 0.25 * cosine(hour / self.hours), 0, 1)
        return height * np.clip(0.65 + 0.2 * self._weather("clouds", bus, hour, 48), 0.1, 1)

    def _weather(self, purpose: str, bus: Indices, hour: Indices, memory: int) -> Floats:
        """Noise of variance near 1 that lasts up to `memory` hours, half of it common to all buses."""
        draws, total = Draws(self.seed), np.zeros(np.broadcast_shapes(bus.shape, hour.shape))
        for spacing, weight in (memory // 2, 2.2), (memory // 8, 1.7), (memory // 24, 1.1):
            knot, past = np.divmod(hour, spacing)
            for place in 0, bus + 1:
                index = place * (self.hours + 2) + knot
                left, right = (draws.between(f"{purpose}/{spacing}", index + side, -0.5, 0.5) for side in (0, 1))
                total += weight * (left + (right - left) * past / spacing)
        return total


def _always(bus: Indices, hour: Indices) -> float:
    return 1.0


def _each(block: Block, coefficient: float) -> Term:
    return Term(lambda place, hour, _: (block(place, hour), coefficient))


def _limit(model: Model, hourly: Block, size: Block, available: Callable[..., Any], sign: float = 1.0) -> None:
    capacity = Term(lambda place, hour, _: (size(place), -available(place, hour)))
    model.constraint(hourly.shape, -math.inf, 0.0, _each(hourly, sign), capacity)
