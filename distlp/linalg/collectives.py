"""Collectives on host objects, of logarithmic depth. All of `ranks`, by default the world, call each together.

`combine` gets its arguments in rank order, must be associative, and must not change them.
"""

from collections.abc import Callable, Sequence
from itertools import chain
from operator import add
from typing import Any, TypeVar

from distlp.linalg.communicator import Links

Value = TypeVar("Value")


def all_reduce(
    links: Links, value: Value, combine: Callable[[Any, Any], Any] = add, ranks: Sequence[int] | None = None
) -> Value:
    """By recursive doubling. The first few ranks pair up beforehand, so that a power of two is left."""
    ranks = range(links.size) if ranks is None else ranks
    position, pairs = ranks.index(links.rank), len(ranks) - (1 << len(ranks).bit_length() - 1)
    is_paired = position < 2 * pairs
    if is_paired and position % 2:
        (value,) = links.send_receive({ranks[position - 1]: value}, [ranks[position - 1]])
        return value
    if is_paired:
        value = combine(value, *links.send_receive({}, [ranks[position + 1]]))
    place = position // 2 if is_paired else position - pairs
    for bit in range(len(ranks).bit_length() - 1):
        other = place ^ 1 << bit
        partner = ranks[other + min(other, pairs)]
        (theirs,) = links.send_receive({partner: value}, [partner])
        value = combine(value, theirs) if place < other else combine(theirs, value)
    if is_paired:
        links.send_receive({ranks[position + 1]: value}, [])
    return value


def all_gather(links: Links, value: Value, ranks: Sequence[int] | None = None) -> list[Value]:
    return all_reduce(links, [value], add, ranks)


def gather(links: Links, value: Value, ranks: Sequence[int] | None = None) -> list[Value]:
    """Every rank's value, on the first. The others get an empty list."""
    parent, children = _binomial_tree(links, ranks)
    values = [value, *chain(*links.send_receive({}, [child for child, _ in children]))]
    return links.send_receive(dict.fromkeys(parent, values), []) if parent else values


def scatter(links: Links, values: Sequence[Value], ranks: Sequence[int] | None = None) -> Value:
    """This rank's item of the first rank's `values`."""
    parent, children = _binomial_tree(links, ranks)
    (values,) = links.send_receive({}, parent) or [values]
    links.send_receive({child: values[distance : 2 * distance] for child, distance in children}, [])
    return values[0]


def broadcast(links: Links, value: Any, ranks: Sequence[int] | None = None) -> Any:
    """The first rank's value."""
    parent, children = _binomial_tree(links, ranks)
    (value,) = links.send_receive({}, parent) or [value]
    links.send_receive({child: value for child, _ in reversed(children)}, [])
    return value


def _binomial_tree(links: Links, ranks: Sequence[int] | None) -> tuple[list[int], list[tuple[int, int]]]:
    """This rank's parent, if it has one; and its children, each with how many places on it is."""
    ranks = range(links.size) if ranks is None else ranks
    position = ranks.index(links.rank)
    span = min(position & -position or len(ranks), len(ranks) - position)
    distances = [1 << level for level in range((span - 1).bit_length())]
    return [ranks[position & position - 1]] if position else [], [(ranks[position + each], each) for each in distances]
