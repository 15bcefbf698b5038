"""Costs and potentials far above the optimum must not excuse a gap. SciPy judges, as POT is not exact there."""

import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment

import distlp
from tests.tiers import slow_but
from tests.transport.clouds import assert_encloses, costs_of

X, Y = np.random.default_rng(0).random((2, 400, 2))
COSTS, CLASSES = costs_of(X, Y, "sqeuclidean"), np.arange(400) % 5


def assert_exact(moved, costs, tol=1e-4):
    optimum = costs[linear_sum_assignment(costs)].mean()
    assert moved.result.status == "optimal"
    assert (moved.objective, moved.lower_bound) == pytest.approx((optimum, optimum), rel=tol)


@pytest.mark.parametrize("big", slow_but([1e9, 1e12, 1e18, 1e30], 1e18))
@pytest.mark.parametrize("is_forbidden", [COSTS > 0.06, CLASSES[:, None] != CLASSES], ids=["far", "other class"])
def test_most_pairs_may_have_a_prohibitive_cost(is_forbidden, big):
    costs = np.where(is_forbidden, big, COSTS)
    assert_exact(distlp.transport(None, None, cost=costs, tol=1e-7, iteration_limit=50_000), costs, 1e-7)


@pytest.mark.parametrize("workers", slow_but([0, 3], 0))
def test_one_point_may_lie_far_from_all_others(client_with, workers):
    x, y, cluster = 5e6 + X, 5e6 + Y, {"client": client_with(workers)} if workers else {}
    x[0] = y[0] = 0
    assert_exact(distlp.transport(x, y, iteration_limit=50_000, **cluster), costs_of(x, y, "sqeuclidean"))


@pytest.mark.parametrize("shift", [0.0, -1.0])
def test_an_optimum_of_zero_is_held_to_rounding(shift):
    costs = COSTS + shift * COSTS[linear_sum_assignment(COSTS)].mean() if shift else costs_of(X, X[::-1], "l1")
    moved = distlp.transport(None, None, cost=costs, iteration_limit=50_000)
    assert (moved.result.status, moved.objective, moved.lower_bound) == ("optimal", *[pytest.approx(0, abs=1e-13)] * 2)


@pytest.mark.parametrize("change", slow_but([1e-4, 1e-7, 1e-10], 1e-7))
def test_masses_on_the_same_points_may_barely_differ(change):
    a = 0.5 + Y[:, 0]
    b = a * (1 + change * Y[:, 1])
    moved = distlp.transport(X, X, a, b := b * (a.sum() / b.sum()), iteration_limit=10_000)
    assert moved.result.status == "optimal"
    assert_encloses(moved, X, X, a, b)


def test_one_prohibitive_cost_does_not_blind_verify(tmp_path, invoke):
    np.save(tmp_path / "x.npy", X)
    np.save(tmp_path / "costs.npy", np.where(COSTS.max() == COSTS, 1e12, COSTS))
    invoke("transport", "x.npy", "x.npy", "--cost", "costs.npy", "--tol", "0.9", "--out", "moved")
    found = invoke("verify", "x.npy", "x.npy", "moved", "--cost", "costs.npy", "--tol", "1e-3", expect=1)
    assert "the gap is" in found.stdout
