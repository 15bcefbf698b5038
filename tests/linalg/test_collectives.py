"""Collectives and routing give the plain answer on any number of ranks, with few messages."""

import math

import numpy as np
import pyarrow as pa
import pytest

from distlp.linalg import collectives, routing
from distlp.runtime.transports import dask_comms
from distlp.runtime.transports.dask_comms import DaskCommunicator
from tests.ranks import on_ranks

SIZES = [1, 2, 3, 5, 8, 16, 17, 23, 40]


@pytest.mark.parametrize("size", SIZES)
def test_collectives_keep_rank_order_among_any_ranks(size):
    def work(links):
        ranks = range(links.rank % 2, size, 2)
        gathered, messages = collectives.all_gather(links, links.rank), links.messages
        assert (gathered, messages <= math.ceil(math.log2(size))) == ([*range(size)], True)
        assert collectives.all_reduce(links, f"{links.rank},", ranks=ranks) == "".join(f"{rank}," for rank in ranks)
        assert collectives.broadcast(links, links.rank, ranks) == ranks[0]
        found = collectives.gather(links, -links.rank, ranks)
        assert found == ([-rank for rank in ranks] if links.rank == ranks[0] else [])
        return collectives.scatter(links, found, ranks)

    assert on_ranks(size, work) == [-rank for rank in range(size)]


@pytest.mark.parametrize("size", SIZES[1:])
@pytest.mark.parametrize("short", [0, 10**9], ids=["halving", "doubling"])
def test_an_all_reduce_over_the_network_gives_all_the_same_bits_in_logarithmic_depth(monkeypatch, size, short):
    monkeypatch.setattr(dask_comms, "SHORT_VECTOR", short)
    for length in (1, 101):
        terms = np.random.default_rng(size).normal(size=(size, length))

        def work(links, terms=terms):
            total, largest = terms[links.rank].copy(), terms[links.rank].copy()
            DaskCommunicator(links, range(size)).all_reduce(total)
            assert links.messages <= 2 * math.ceil(math.log2(size))
            DaskCommunicator(links, range(size)).all_reduce(largest, largest=True)
            return total.tobytes(), largest.tobytes()

        ((total, largest),) = set(on_ranks(size, work))
        np.testing.assert_allclose(np.frombuffer(total), terms.sum(axis=0), atol=1e-13)
        assert largest == terms.max(axis=0).tobytes()


@pytest.mark.parametrize("size", SIZES)
def test_records_reach_their_ranks_and_no_rank_gets_too_many_at_once(monkeypatch, size):
    monkeypatch.setattr(routing, "MOST_ARRIVALS", 200)

    def batches(rank):
        rng = np.random.default_rng(rank)
        for turn in range(rank % 3):  # in the second, all send to one
            ranks = rng.integers(0, size, 150) if turn == 0 else np.full(150, size // 2)
            values = ranks + size * rng.integers(0, 10**9, 150)
            yield ranks, [values, pa.array(values.astype(str)) if rank % 2 else None]

    def work(links):
        arrived = list(filter(None, routing.deliver(links, batches(links.rank))))
        assert all(values.size <= 200 + size for values, _ in arrived)
        named = [
            (int(v), name)
            for values, names in arrived
            if names
            for v, name in zip(values, names.to_pylist(), strict=True)
        ]
        assert all(name in (None, str(value)) for value, name in named)
        return sorted(int(v) for values, _ in arrived for v in values), sum(name is not None for _, name in named)

    found, names = zip(*on_ranks(size, work), strict=True)
    sent = [int(value) for rank in range(size) for _, (values, _) in batches(rank) for value in values]
    assert list(found) == [sorted(value for value in sent if value % size == rank) for rank in range(size)]
    assert sum(names) == sum(150 * (rank % 3) for rank in range(1, size, 2))


@pytest.mark.parametrize("size", SIZES)
def test_answers_come_back_in_the_order_of_the_questions(monkeypatch, size):
    monkeypatch.setattr(routing, "MOST_ARRIVALS", 60)

    def work(links):
        keys = np.random.default_rng(links.rank).integers(0, 999, 50 * (links.rank % 4))
        found = routing.ask(links, keys, lambda keys: (keys % size, [keys]), lambda keys: 1000 * links.rank + keys)
        return found.tolist() == (1000 * (keys % size) + keys).tolist()

    assert all(on_ranks(size, work))


@pytest.mark.parametrize("size", [2, 16, 17, 64, 255, 256, 257, 1000, 1024, 5000])
def test_every_distance_is_covered_with_about_16_peers_for_each_power_of_16(size):
    left, peers = np.arange(size), set()
    for hop_from, hops in routing._stages(size):
        assert set(hop_from[left].tolist()) == set(hops)
        left, peers = (left - hop_from[left]) % size, peers | set(hops)
    assert not left.any()
    assert len(peers) <= 1 + 16 * math.ceil(math.log(size, 16) - 1e-9)


def test_a_rank_gets_no_empty_messages():
    def work(links):
        arrived = list(routing.deliver(links, [(np.array([(links.rank + 1) % 32]), [np.array([links.rank])])]))
        return arrived[0][0].item(), links.messages

    assert on_ranks(32, work) == [((rank - 1) % 32, 5 + 1) for rank in range(32)]  # five are the all-reduce's
