"""`distlp.transport` against POT: any clouds, costs and units, and each feature of the solver."""

import logging
import tracemalloc
from functools import partial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import distlp
from distlp.system.memory import RUNTIME_BYTES
from tests.tiers import slow, slow_but
from tests.transport.clouds import COSTS, assert_encloses, assert_solves, clouds, costs_of

SIZES, CLOUDS = st.sampled_from([1, 2, 7, 40, 200]), clouds(1, 700, 500, zeros=0.1)


@given(st.integers(0, 10**6), SIZES, SIZES, st.sampled_from([1, 2, 3, 12]), st.sampled_from(COSTS), st.booleans())
def test_the_bounds_enclose_the_optimum(seed, sources, targets, axes, cost, is_matrix):
    x, y, a, b = clouds(seed, sources, targets, axes, zeros=0.3 * (seed % 2))
    assert_solves(x, y, a, b, costs_of(x, y, cost) - seed % 3 if is_matrix else cost)


@pytest.mark.parametrize("cost", [*COSTS, "matrix"])
def test_it_starts_from_coarser_problems(caplog, cost):
    caplog.set_level(logging.DEBUG, "distlp.methods.transport")
    cost = costs_of(*CLOUDS[:2], "euclidean").astype(np.float32) if cost == "matrix" else cost
    assert_solves(*CLOUDS, cost, 1e-6)
    assert "level 2" in caplog.text


@pytest.mark.parametrize(("length", "mass"), [(1e-12, 1e25), (1e12, 1e-25)])
def test_units_and_the_origin_do_not_matter(length, mass):
    x, y, a, b = clouds(2, 300, 200)
    moved = assert_solves((x + 1e4) * length, (y + 1e4) * length, a * mass, b * mass)
    assert moved.objective == pytest.approx(distlp.transport(x, y, a, b).objective * length**2 * mass, rel=2e-4)


@pytest.mark.parametrize("kind", ["same", "one place", "grid", "outlier", "tiny masses"])
def test_degenerate_clouds(kind):
    x, y, a, b = clouds(3, 225, 225)
    grid = np.indices((15, 15)).reshape(2, -1).T * 1.0
    if kind == "outlier":
        x[0], y[0], a[:], b[:] = 1e5, 1e5, 1, 1
    if kind == "tiny masses":
        a[::2] *= 1e-9
        b *= a.sum() / b.sum()
    given = {"same": (x, x[::-1], a, a[::-1]), "one place": (0 * x, 0 * y, a, b), "grid": (grid, grid + 1, a, b)}
    moved = assert_solves(*given.get(kind, (x, y, a, b)))
    assert moved.result.gap <= 1e-4


def test_masses_default_to_equal_ones():
    moved = distlp.transport([0, 1], [[0.5], [2], [3], [4]], cost="l1", tol=1e-9)
    assert (moved.objective, *moved.plan.sum(axis=1)) == pytest.approx((1.875, 0.5, 0.5))
    assert distlp.transport(None, None, b=[4, 2], cost=[[1, 2], [2, 1]]).plan.sum(axis=1) == pytest.approx([3, 3])
    assert list(moved.result.y) == [*moved.source_potentials, *moved.target_potentials]
    assert repr(moved).startswith("<Transport: optimal, objective 1.875")
    with pytest.raises(distlp.InputError, match="use its plan"):
        moved.result.x  # noqa: B018


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"a": [1, 2], "b": [1, 1, 1.1]}, "add up to 3 in sources and to 3.1 in targets"),
        ({"a": [1, -2]}, "point 1 has the mass -2"),
        ({"a": [0, 0]}, "all masses are zero"),
        ({"b": [1, 1]}, "b has"),
        ({"sources": [[0, np.nan], [1, 1]]}, "point 0 has a coordinate"),
        ({"sources": [0, 1]}, "1 coordinates in sources and 2 in targets"),
        ({"sources": np.empty((0, 2))}, "some points"),
        ({"cost": "manhattan"}, "choose one of"),
        ({"cost": "cosine"}, "point 0 is zero"),
        ({"cost": np.ones((3, 3))}, "does not suit sources"),
        ({"cost": [[1, 2, 3], [4, np.inf, 6]]}, r"cost\[1, 1\] is inf"),
        ({"crossover": True}, "crossover is not for a transport"),
        ({"tolerance": 1}, "tolerance is not an option"),
        ({"warm_start": [1, 2]}, "not a transport's answer"),
        ({"memory_limit": "300MB"}, "cannot be streamed"),
    ],
)
def test_bad_input_is_named(given, message):
    with pytest.raises(distlp.InputError, match=message):
        distlp.transport(**{"sources": [[0, 0], [1, 1]], "targets": [[1, 0], [2, 2], [0, 3]], **given})


@pytest.mark.parametrize("limit", [{"iteration_limit": 0}, {"iteration_limit": 250}, {"time_limit": 0}])
def test_a_run_that_is_cut_short_has_a_plan_and_a_bound(limit):
    moved = distlp.transport(*CLOUDS, **limit)
    assert moved.result.status == next(iter(limit))
    assert_encloses(moved, *CLOUDS)


@pytest.mark.slow
def test_long_rounds_get_a_closer_factor(monkeypatch):
    """Only 300,000 points are held back by the usual factor, so these get a coarser one."""
    monkeypatch.setattr("distlp.methods.halpern.factoring._DROPPED", 12)
    solve = partial(distlp.transport, *np.random.default_rng(2).random((2, 6000, 2)), tol=1e-9, threads=1)
    closer = solve().result
    monkeypatch.setattr("distlp.methods.transport.coordinator._LEAST_DROPPING", 1.0)
    assert closer.status == "optimal"
    assert closer.iterations < 0.75 * solve().result.iterations


def test_progress_narrows_and_may_interrupt():
    seen = []
    moved = distlp.transport(*CLOUDS, tol=1e-12, callback=lambda check: seen.append(check) or len(seen) == 2)
    assert (moved.result.status, len(seen), seen[1].dual_objective) == ("interrupted", 2, moved.lower_bound)
    assert seen[0].gap > seen[1].gap >= moved.result.gap


@pytest.mark.parametrize("options", [{}, slow({"metric": "diagonal"}), slow({"method": "pdlp"})])
def test_a_run_cut_anywhere_ends_with_the_same_bits(tmp_path, options):
    whole = assert_solves(*CLOUDS, **options)
    for limit in sorted({0, 30, 200, 201, *np.linspace(300, whole.result.iterations - 1, 4, dtype=int)}):
        moved = distlp.transport(*CLOUDS, checkpoint=tmp_path, iteration_limit=limit, **options)
    moved = distlp.transport(*CLOUDS, checkpoint=tmp_path, **options)
    assert (moved.result.resumed_from_iteration, moved.result.iterations) == (limit, whole.result.iterations)
    assert ((moved.plan != whole.plan).nnz, list(moved.result.y)) == (0, list(whole.result.y))
    with pytest.raises(distlp.InputError, match="another problem"):
        distlp.transport(*CLOUDS, "l1", checkpoint=tmp_path, **options)


def test_a_warm_start_skips_the_coarse_levels_if_it_is_near(tmp_path):
    (x, y, a, b), first = CLOUDS, distlp.transport(*CLOUDS, tol=1e-6, out=tmp_path)
    assert assert_solves(*CLOUDS, warm_start=tmp_path).result.iterations == 0
    assert assert_solves(x * 1.001, y, np.roll(a, 1), b, warm_start=first).result.iterations > 0
    far = (x[::-1], y, a, b)
    assert assert_solves(*far, warm_start=first).result.iterations == distlp.transport(*far).result.iterations
    with pytest.raises(distlp.InputError, match="is of 700 sources and 500 targets"):
        distlp.transport(y, x, warm_start=tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("is_matrix", [False, True])
@pytest.mark.parametrize("workers", [2, 3, 4])
def test_workers_take_up_a_checkpoint_of_one_process(client_with, monkeypatch, tmp_path, workers, is_matrix):
    monkeypatch.setattr("distlp.solving.transport_job._SENT_AT_ONCE", 50_000)
    monkeypatch.setattr("distlp.methods.working_set.rounds._WORK_PER_RANK", 5000)
    cost = costs_of(*CLOUDS[:2], "sqeuclidean") if is_matrix else "sqeuclidean"
    distlp.transport(*CLOUDS, cost, checkpoint=tmp_path, iteration_limit=100)
    result = assert_solves(*CLOUDS, cost, checkpoint=tmp_path, client=client_with(workers)).result
    assert (result.workers, result.resumed_from_iteration) == (workers, 100)
    assert min(each.cols for each in result.history.workers) > 0


@pytest.mark.parametrize("is_matrix", [False, True])
@pytest.mark.parametrize("workers", slow_but([2, 3, 4], 3))
def test_there_may_be_more_workers_than_sources(client_with, workers, is_matrix):
    x, y, a, b = clouds(4, 2, 9)
    assert_solves(x, y, a, b, costs_of(x, y, "l1") if is_matrix else "l1", client=client_with(workers))


def test_the_least_memory_that_is_accepted_has_room_for_a_factor():
    rng = np.random.default_rng(1)
    (x, y), (a, b) = rng.random((2, 2000, 2)), rng.uniform(0.5, 1.5, (2, 2000))
    solve = partial(distlp.transport, x, y, a / a.sum(), b / b.sum())
    with pytest.raises(distlp.InputError, match="cannot be streamed"):
        solve(memory_limit=RUNTIME_BYTES + 4000 * 4200)
    assert solve(memory_limit=RUNTIME_BYTES + 4000 * 4300).result.iterations < 2 * solve().result.iterations


@pytest.mark.slow
def test_nothing_has_the_size_of_all_pairs():
    x, y, a, b = clouds(5, 20_000, 20_000)
    distlp.transport(*CLOUDS)
    tracemalloc.start()
    moved, peak = distlp.transport(x, y, a, b, tol=1e-3), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (moved.result.status, peak < 20_000**2) == ("optimal", True)
