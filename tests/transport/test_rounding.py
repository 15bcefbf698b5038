"""What the masses miss is moved along cheap paths, and not across the cloud."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.csgraph import dijkstra

import distlp
from distlp.linalg.communicator import SingleRank
from distlp.methods.transport.plans import Plan
from distlp.methods.transport.rounding import Rounding
from tests.tiers import slow_but
from tests.transport.clouds import assert_encloses


@given(st.integers(0, 10**6), st.integers(2, 60))
def test_a_single_excess_takes_the_shortest_path(seed, count):
    """Each source but the first sends its mass to the target before it, so the last target lacks the first's."""
    rng, points = np.random.default_rng(seed), np.arange(count)
    reduced = np.where(rng.random((count, count)) < 4 / count, rng.uniform(1, 9, (count, count)), np.inf)
    reduced[points, points], reduced[points[1:], points[:-1]] = 9, 0
    pairs = np.flatnonzero(np.isfinite(reduced))
    plan, lengths = Plan(pairs, 1.0 * (reduced.flat[pairs] == 0)), reduced.flat[pairs]
    rounding = Rounding((np.ones(count), np.ones(count)), slice(0, count**2), SingleRank(), lambda *_: None)
    moved = rounding.routed(plan, lengths, 0.0).masses
    assert [np.bincount(ends, moved).tolist() for ends in np.divmod(pairs, count)] == [[1] * count] * 2
    shortest = dijkstra(np.pad(reduced, ((0, 1), (1, 0)), constant_values=np.inf), indices=0)[-1]
    assert moved @ lengths == pytest.approx(shortest, rel=1e-3)


@pytest.mark.parametrize("workers", slow_but([0, 2, 3], 0))
def test_the_plan_is_nearly_optimal_long_before_the_steps_meet_the_masses(client_with, workers):
    x, y = np.random.default_rng(0).random((2, 1500, 2))
    masses, cluster = np.ones(1500), {"client": client_with(workers)} if workers else {}
    moved = distlp.transport(x, y, masses, masses, metric="diagonal", iteration_limit=1300, **cluster)
    assert_encloses(moved, x, y, masses, masses)
    assert moved.result.gap < 5e-3  # with matches alone, it is 0.4


def test_a_stopped_run_is_optimal_if_cancelling_its_cycles_closes_the_gap():
    x, y = np.random.default_rng(0).random((2, 1500, 2))
    seen, options = [], {"metric": "diagonal", "iteration_limit": 1300}
    stopped = distlp.transport(x, y, callback=seen.append, **options).result
    moved = distlp.transport(x, y, tol=(stopped.gap + seen[-1].gap) / 2, **options).result
    assert (stopped.status, moved.status, moved.iterations) == ("iteration_limit", "optimal", 1300)
