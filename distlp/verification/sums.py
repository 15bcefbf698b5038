"""Joining what several ranks have found."""

from typing import Any


def add_up(total: Any, part: Any, *attributes: str) -> None:
    for name in attributes:
        setattr(total, name, getattr(total, name) + getattr(part, name))
