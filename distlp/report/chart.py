"""The geometry of a line chart over steps, with a logarithmic vertical axis."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

TOP, BOTTOM = 10, 40
_MOST_LABELS = 8
_MOST_DECADES = 18
"""An error that is exactly zero, or nearly, is drawn at the bottom."""


@dataclass(frozen=True)
class Chart:
    """Heights are in pixels. Widths are in per cent, so that the whole run fits on any screen."""

    height: int
    curves: dict[str, list[tuple[float, float]]]
    x_ticks: list[tuple[float, str]]
    y_ticks: list[tuple[float, str]]
    marks: list[float]
    levels: list[float]

    @classmethod
    def of(
        cls,
        steps: Sequence[int],
        series: Mapping[str, Sequence[float]],
        marks: Sequence[int],
        levels: Sequence[float],
        height: int,
    ) -> "Chart":
        """`marks` are steps, and `levels` are values, to be pointed out."""
        values = np.concatenate([*series.values(), levels])
        logs = np.log10(values[np.isfinite(values) & (values > 0)])
        top = math.ceil(logs.max()) if logs.size else 1
        floor = min(top - _MOST_DECADES, math.log10(min(levels))) if levels else -math.inf
        bottom = min(math.floor(max(logs.min() if logs.size else 0, floor)), top - 1)
        first, last = min(steps), max(max(steps), min(steps) + 1)

        def x(step: float) -> float:
            return round(100 * (step - first) / (last - first), 2)

        def y(exponent: float) -> float:
            return round(TOP + (height - TOP - BOTTOM) * (top - max(exponent, bottom)) / (top - bottom), 1)

        def curve(values: Sequence[float]) -> list[tuple[float, float]]:
            points = [(step, value) for step, value in zip(steps, values, strict=True) if math.isfinite(value)]
            if len(points) > 1 and points[0][1] == 0 < points[1][1]:  # at the origin, some errors are trivially zero
                del points[0]
            return [(x(step), y(math.log10(value) if value > 0 else bottom)) for step, value in points]

        return cls(
            height,
            {name: curve(values) for name, values in series.items()},
            [(x(step), f"{step:,}") for step in _round_numbers(first, last)],
            [(y(power), f"1e{power}" if power else "1") for power in _round_numbers(bottom, top)],
            sorted({x(step) for step in marks}),
            [y(math.log10(level)) for level in levels],
        )


def _round_numbers(first: int, last: int) -> range:
    spacings = (digit * 10**power for power in range(20) for digit in (1, 2, 5))
    spacing = next(each for each in spacings if last - first <= each * _MOST_LABELS)
    return range(-(-first // spacing) * spacing, last + 1, spacing)
