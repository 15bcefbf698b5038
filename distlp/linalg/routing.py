"""Sending records to any ranks, with few connections and in bounded memory.

A record makes one hop for each digit of its distance in a balanced base 16, so that a rank talks to about
16 log16(P) others. Before each round the ranks add up which hops will be made, so that no empty message is needed,
and where records would pile up. If that is too many in one place, they send them in several rounds. All ranks call
these functions together, and see the same number of rounds.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cache
from itertools import count, pairwise
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from distlp.linalg.collectives import all_reduce
from distlp.linalg.communicator import Links
from distlp.model.pieces import PIECE_LENGTH, Indices, spans

RADIX = 16
MOST_ARRIVALS = 2 * PIECE_LENGTH

Selection: TypeAlias = slice | NDArray[np.intp]
Columns: TypeAlias = Sequence[Any]
"""Some records, as arrays of one length. A column of names is an Arrow array or None."""
Batch: TypeAlias = tuple[NDArray[Any], Columns]
"""Each record's rank, and the records."""


def sort_by_key(keys: NDArray[Any], limit: int) -> tuple[Indices | None, Indices]:
    """The stable order of keys below `limit`, or None if they are in it; and where each key then starts."""
    keys = keys.astype(np.int32, copy=False)
    if np.all(keys[1:] >= keys[:-1]):
        return None, np.searchsorted(keys, np.arange(limit + 1, dtype=np.int32))
    from distlp.kernels.cpu.grouping import order_keys, plain

    starts, order = np.append(0, np.cumsum(count_of(keys, limit))), np.empty(keys.size, np.int64)
    order_keys(plain(keys, np.int32), starts.copy(), order)
    return order, starts


def count_of(keys: NDArray[Any], limit: int) -> Indices:
    from distlp.kernels.cpu.grouping import count_keys, plain

    count_keys(plain(keys, np.int32), counts := np.zeros(limit, np.int64))
    return counts


def group_by_key(keys: NDArray[Any], limit: int) -> Iterator[tuple[int, Selection]]:
    """For each key below `limit` that occurs, the positions that have it, in order."""
    order, starts = sort_by_key(keys, limit)
    for key in np.flatnonzero(np.diff(starts)).tolist():
        span = slice(*starts[key : key + 2].tolist())
        yield key, span if order is None else order[span]


@cache
def _stages(size: int) -> list[tuple[NDArray[np.uint16], list[int]]]:
    """For each stage, the hop that a record makes from each distance, and the distinct hops, all modulo `size`."""
    left, stages, stride = (np.arange(size) + size // 2) % size - size // 2, [], 1
    distances = left
    while stride * RADIX < size:
        stride *= RADIX
    while stride:
        hop_from = np.sign(distances) * ((np.abs(distances) + (stride - 1) // 2) // stride * stride)
        if (hops := hop_from[left % size]).any():
            stages.append(((hop_from % size).astype(np.uint16), np.unique(hops % size).tolist()))
        left, stride = left - hops, stride // RADIX
    return stages


class Round:
    """Takes some records to their ranks. `arrived` is None if none has come here."""

    def __init__(self, links: Links, ranks: NDArray[Any], columns: Columns | None, used: NDArray[Any]) -> None:
        """`used` has, for each stage and rank, a bit for each of the hops that may bring it records."""
        self._links, self._trail = links, list[tuple[int, list[int], dict[int, Selection], list[int]]]()
        stages, size = _stages(links.size), links.size
        for number, (hop_from, hops) in enumerate(stages, 1):
            is_last = number == len(stages)
            next_ranks = ranks if is_last else ((np.roll(hop_from, links.rank) + links.rank) % size).take(ranks)
            groups = dict(group_by_key(next_ranks, size))
            carried = [*(columns or ()), *([] if is_last else [ranks.astype(np.uint16, copy=False)])]
            outgoing = {rank: [selected(column, chosen) for column in carried] for rank, chosen in groups.items()}
            received = self._swap(outgoing, hops, used[number - 1])
            self._trail.append((ranks.size, hops, groups, [len(each[0]) if each else 0 for each in received]))
            columns = _joined([each for each in received if each])
            if not is_last:
                columns, ranks = (columns[:-1], columns[-1]) if columns else (None, ranks[:0])
        self.arrived = columns

    def reply(self, answers: NDArray[Any]) -> NDArray[Any]:
        """Send back an answer to each record that arrived. Returns those to the records that were sent."""
        rank, size = self._links.rank, self._links.size
        for length, hops, groups, lengths in reversed(self._trail):
            ends = pairwise(np.cumsum([0, *lengths]).tolist())
            outgoing = {(rank - hop) % size: answers[a:b] for hop, (a, b) in zip(hops, ends, strict=True) if a < b}
            own, sources = outgoing.pop(rank, None), [source for source in groups if source != rank]
            received = dict(zip(sources, self._links.send_receive(outgoing, sources), strict=True))
            answers = np.empty(length, answers.dtype)
            for source, chosen in groups.items():
                answers[chosen] = received.get(source, own)
        return answers

    def _swap(self, outgoing: dict[int, list[Any]], hops: list[int], used: NDArray[Any]) -> list[Columns | None]:
        """What arrives by each of the hops, of which the first is zero."""
        rank, size = self._links.rank, self._links.size
        others = list(enumerate(hops))[1:]
        targets = [target for bit, hop in others if used[target := (rank + hop) % size] >> bit & 1]
        sources = [(rank - hop) % size for bit, hop in others if used[rank] >> bit & 1]
        received = self._links.send_receive({target: outgoing.get(target) for target in targets}, sources)
        by_source = {rank: outgoing.get(rank), **dict(zip(sources, received, strict=True))}
        return [by_source.get((rank - hop) % size) for hop in hops]


def _rounds(links: Links, batches: Iterable[Batch]) -> Iterator[tuple[int, Selection, Round]]:
    """With each round, the number of this rank's current batch, and which of its records the round took."""
    remaining = iter(batches)
    coming = next(remaining, None)
    for turn in count():
        (ranks, columns), coming = coming or (np.empty(0, np.uint16), ()), next(remaining, None)
        loads, used, goes_on = all_reduce(links, (*_forecast(links, ranks), coming is not None), _joined_forecasts)
        rounds = -(-int(loads.max()) // MOST_ARRIVALS)
        order = np.argsort(ranks.astype(np.uint16), kind="stable") if rounds > 1 else None
        for number in range(rounds):
            chosen = slice(None) if order is None else order[(number + links.rank) % rounds :: rounds]
            taken = columns if order is None else [selected(column, chosen) for column in columns]
            yield turn, chosen, Round(links, ranks[chosen], taken, used)
        if not goes_on:
            return


def _forecast(links: Links, ranks: NDArray[Any]) -> tuple[Indices, NDArray[np.int32]]:
    """How many of these records each rank would hold after each stage, and the hops by which they would come."""
    counts, stages, size = count_of(ranks, links.size), _stages(links.size), links.size
    at, targets = np.full(np.count_nonzero(counts), links.rank), np.flatnonzero(counts)
    loads, used = np.zeros((len(stages), size), np.int64), np.zeros((len(stages), size), np.int32)
    for stage, (hop_from, hops) in enumerate(stages):
        hop = hop_from[(targets - at) % size]
        at = (at + hop) % size
        np.add.at(loads[stage], at, counts[targets])
        np.bitwise_or.at(used[stage], at, 1 << np.searchsorted(hops, hop).astype(np.int32))
    return loads, used


def _joined_forecasts(first: tuple[Any, ...], second: tuple[Any, ...]) -> tuple[Any, ...]:
    return first[0] + second[0], first[1] | second[1], first[2] or second[2]


def deliver(links: Links, batches: Iterable[Batch]) -> Iterator[Columns | None]:
    """What arrives here in each round, in an order that is the same on every run."""
    if links.size == 1:
        return (columns for _, columns in batches)
    return (each.arrived for *_, each in _rounds(links, batches))


def ask(links: Links, keys: Indices, address: Callable[[Indices], Batch], answer: Callable[..., Any]) -> NDArray[Any]:
    """Make a record of each key by `address`, and have the record's rank apply its `answer` to it."""
    if links.size == 1:
        return answer(*address(keys)[1])
    found = np.empty(keys.size, (nothing := answer(*address(keys[:0])[1])).dtype)
    for turn, chosen, each in _rounds(links, (address(keys[span]) for span in spans(keys.size))):
        answers = each.reply(answer(*each.arrived) if each.arrived else nothing)
        found[turn * PIECE_LENGTH : (turn + 1) * PIECE_LENGTH][chosen] = answers
    return found


def selected(column: Any, chosen: Selection) -> Any:
    if column is None or isinstance(column, np.ndarray):
        return None if column is None else column[chosen]
    return column.take(np.arange(len(column))[chosen])  # a slice of names would be sent whole


def _joined(messages: list[Columns]) -> Columns | None:
    if len(messages) <= 1:
        return messages[0] if messages else None

    def join(parts: Sequence[Any]) -> Any:
        if isinstance(parts[0], np.ndarray):
            return np.concatenate(parts)
        if all(part is None for part in parts):
            return None
        import pyarrow as pa

        pairs = zip(parts, messages, strict=True)
        return pa.concat_arrays([pa.nulls(len(each[0]), pa.string()) if part is None else part for part, each in pairs])

    return [join(parts) for parts in zip(*messages, strict=True)]
