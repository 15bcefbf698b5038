import os
import threading
import time

import numpy as np
import psutil
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import distlp
from distlp.solving.batch import job, lanes, series
from tests.conic import random_conic
from tests.judge import clarabel_solve
from tests.methods.test_working_set import wide_problem
from tests.partitions import force_graph_partition
from tests.problems import changed, highs_optimum, random_problem
from tests.quadratic import random_qp
from tests.shrinking import force_shrinking, resting_problem
from tests.streaming import force_streaming
from tests.tiers import slow_but

VECTORS = "c", "row_lower", "row_upper", "col_lower", "col_upper"
RAY_NOISE = 2e-6
PLANT = distlp.Problem([3, 5], [[1, 0], [0, 2], [3, 2]], row_upper=[4, 12, 18], sense="max", col_names=["x", "y"])


def scenarios(problem, count, names=VECTORS, seed=0, change=0.2):
    """Bounds only widen, and costs change only between two bounds, so each member has an optimum."""
    rng, arrays = np.random.default_rng(seed), {}
    for name in names:
        own = getattr(problem, name)
        noise = change * rng.random((count, own.size))
        is_boxed = np.isfinite(problem.col_upper - problem.col_lower)
        arrays[name] = own + (noise * is_boxed if name == "c" else noise if "upper" in name else -noise)
    return arrays


def assert_all_agree(problem, arrays, **options):
    """With Clarabel on the status and the objective; and each point or ray must be one of its own member."""
    results = distlp.solve_batch(problem, **arrays, **{"tol": 1e-7, "iteration_limit": 100_000, **options})
    assert len(results) == len(next(iter(arrays.values())))
    for number, result in enumerate(results):
        member = changed(problem, **{name: array[number] for name, array in arrays.items()})
        status, objective, _, _ = clarabel_solve(member)
        assert result.status == status
        {"optimal": assert_is_optimum, "primal_infeasible": assert_is_farkas_ray}.get(status, assert_improves)(
            member, result
        )
        assert status != "optimal" or result.objective == pytest.approx(objective, rel=1e-5, abs=1e-5)
    return results


def assert_is_optimum(member, result):
    x, activity = result.x, member.A @ result.x
    half_gradient = 0 if member.Q is None else member.Q @ x / 2
    assert result.objective == pytest.approx((member.c + half_gradient) @ x + member.offset, rel=1e-9, abs=1e-9)
    assert result.reduced_costs == pytest.approx(member.c + 2 * half_gradient - member.A.T @ result.y, abs=1e-8)
    assert (member.col_lower <= x).all()
    assert (x <= member.col_upper).all()
    if not member.cones:
        assert activity == pytest.approx(activity.clip(member.row_lower, member.row_upper), rel=1e-5, abs=1e-4)


def least_of(factors, lower, upper):
    factors = np.where(np.abs(factors) < RAY_NOISE, 0, factors)
    return factors @ np.where(factors > 0, lower, np.where(factors < 0, upper, 0))


def assert_is_farkas_ray(member, result):
    assert (
        least_of(result.y, member.row_lower, member.row_upper)
        + least_of(-member.A.T @ result.y, member.col_lower, member.col_upper)
        > 0
    )


def assert_improves(member, result):
    assert member.c @ result.x * (1 if member.sense == "max" else -1) > 0
    for move, lower, upper in (
        (result.x, member.col_lower, member.col_upper),
        (member.A @ result.x, member.row_lower, member.row_upper),
    ):
        assert (move[np.isfinite(lower)] > -RAY_NOISE).all()
        assert (move[np.isfinite(upper)] < RAY_NOISE).all()


def mixed(sense="min"):
    """Optimal members, among which two are infeasible and two unbounded, one of each by an empty line."""
    base = random_problem(3, 12, 20, sense=sense)
    A = np.pad(base.A.toarray(), ((0, 3), (0, 3)))
    A[12:14, 20:22] = [[1, -1], [1, -1]]
    more = {
        "c": [0, 0, 0],
        "row_lower": [0, -1, -1],
        "row_upper": [2, 1, 1],
        "col_lower": [0] * 3,
        "col_upper": [np.inf] * 3,
    }
    problem = changed(base, A=A, **{name: np.append(getattr(base, name), more[name]) for name in VECTORS})
    arrays, gain = scenarios(problem, 12), 1 if sense == "max" else -1
    arrays["row_lower"][3, 12], arrays["row_lower"][7, 14] = 1.5, 0.5
    arrays["c"][4, 20], arrays["c"][10, 22] = gain, gain
    return problem, arrays


def use_lanes(monkeypatch, way="lanes"):
    monkeypatch.setattr(lanes, "_LEAST_FOR_THREADS", 0)
    monkeypatch.setattr(lanes, "_CHILD_SECONDS", 1e-9 if way == "children" else np.inf)


def child_processes():
    return {each for each in psutil.Process().children() if "children._serve" in " ".join(each.cmdline())}


@pytest.mark.parametrize(
    "way", slow_but(["here", "lanes", "streamed", "spread", "2x1", "graph", "pdlp"], "here", "lanes", "spread")
)
def test_each_member_has_its_own_status_and_ray(monkeypatch, client_with, way):
    options = {"threads": 1}
    if way == "lanes":
        use_lanes(monkeypatch)
        options["threads"] = 3
    elif way == "streamed":
        force_streaming(monkeypatch, panel_bytes=4000)
    elif way == "pdlp":
        options["method"] = way
    elif way != "here":
        options |= {"client": client_with(2), "grid": way if way == "2x1" else None}
    if way == "graph":
        force_graph_partition(monkeypatch)
        monkeypatch.setattr(job, "_LARGEST_SMALL", 0)
    results = assert_all_agree(*mixed("max" if way in ("lanes", "2x1") else "min"), **options)
    verdicts = {number: str(each.status) for number, each in enumerate(results) if each.status != "optimal"}
    assert verdicts == {3: "primal_infeasible", 4: "dual_infeasible", 7: "primal_infeasible", 10: "dual_infeasible"}
    assert {each.workers for each in results} == {{"2x1": 2, "graph": 2}.get(way, 1)}
    assert len({load.name for each in results for load in each.history.workers}) == {
        "2x1": 2,
        "graph": 2,
        "spread": 2,
    }.get(way, 1)


@settings(max_examples=15)
@given(
    st.integers(0, 10**6),
    st.sampled_from([(0, 4), (5, 30), (25, 8), (15, 15)]),
    st.sets(st.sampled_from(VECTORS), min_size=1),
    st.sampled_from(["min", "max"]),
    st.sampled_from([0, 1e-3, 0.3, 30]),
)
def test_any_of_the_vectors_may_vary(seed, shape, names, sense, change):
    problem = random_problem(seed, *shape, sense=sense)
    assert_all_agree(problem, scenarios(problem, 5, sorted(names), seed, change))


def test_one_bound_may_vary_where_both_were_the_same_or_constant():
    problem = distlp.Problem([1, 1], [[1, 2], [3, 1]], [2, 3], [2, 3], sense="max")
    assert_all_agree(problem, {"row_upper": np.array([[2, 3], [4, 3], [4, 9], [3, 9]])})
    assert_all_agree(problem, {"row_lower": np.array([[2, 3], [0, 1], [-np.inf, 0]])})


def test_members_in_other_units_are_solved_as_well_as_alone():
    problem, factors = resting_problem(1, 40, 60), np.array([1, 1.1, 1.2, 1e9, 1.1e9, 1.2e9, 1e-9, 1, 1.3])
    results = distlp.solve_batch(changed(problem, offset=0), c=np.outer(factors, problem.c), tol=1e-6)
    assert [each.objective for each in results] == pytest.approx(
        factors * (highs_optimum(problem) - 1.5), rel=1e-5, abs=0
    )
    assert max(each.iterations for each in results) <= 2 * results[0].iterations


@pytest.mark.parametrize("way", slow_but(["shrunk", "streamed", "factored", "polished"], "shrunk"))
def test_nothing_of_a_members_run_is_left_for_the_next(monkeypatch, way):
    fractions, problem = force_shrinking(monkeypatch), resting_problem(2, 60, 90)
    if way == "streamed":
        force_streaming(monkeypatch, 50_000, 15_000)
    options = {"factored": {"metric": "factored"}, "polished": {"polish": True}}.get(way, {})
    assert_all_agree(problem, scenarios(problem, 6), **options)
    assert any(fractions)


@pytest.mark.parametrize("way", slow_but(["here", "streamed", "1x2"], "here"))
def test_a_wide_problems_members_use_a_working_set(monkeypatch, caplog, client_with, way):
    caplog.set_level("DEBUG", "distlp")
    monkeypatch.setattr("distlp.methods.working_set.sizing.FEWEST_COLUMNS", 50)
    if way == "streamed":
        force_streaming(monkeypatch)
    problem, options = wide_problem(6, "max"), {"client": client_with(2), "grid": way} if way == "1x2" else {}
    results = assert_all_agree(problem, scenarios(problem, 4, VECTORS[:3]), **options)
    assert all(each.pricing_passes for each in results)
    assert "of them new" in caplog.text
    assert "going on with all columns" not in caplog.text


@pytest.mark.parametrize("problem", [random_qp(1, 10, 15), random_conic(1, 6, 12)], ids=["quadratic", "conic"])
def test_a_quadratic_objective_and_cones_are_shared_too(problem):
    assert_all_agree(problem, scenarios(problem, 4, ["c", "col_lower"]))


def test_later_members_start_from_the_earlier_optima():
    problem = resting_problem(3, 60, 90)
    arrays = scenarios(problem, 8, change=1e-3)
    steps = [each.iterations for each in distlp.solve_batch(problem, **arrays)]
    assert np.mean(steps[1:]) < steps[0] / 2
    same = distlp.solve_batch(problem, c=[problem.c] * 4)
    assert [each.iterations for each in same[1:]] == [0, 0, 0]
    assert distlp.solve_batch(problem, c=[problem.c], warm_start=same[0])[0].iterations == 0


def test_a_member_with_crossed_bounds_is_infeasible_and_a_vector_serves_all():
    results = distlp.solve_batch(PLANT, c=[1, 1], col_upper=[[9, 9], [9, -1], [None, 1]], tol=1e-8)
    assert [each.status for each in results] == ["optimal", "primal_infeasible", "optimal"]
    assert "column y has its lower bound 0.0 above its upper bound -1.0" in results[1].message
    assert results[2].by_name() == pytest.approx({"x": 4, "y": 1})
    assert distlp.solve_batch(PLANT, c=np.empty((0, 2))) == []


@pytest.mark.parametrize("form", ["dataset", "model.mps", "pipe"])
@pytest.mark.parametrize("largest", [0, 1000])
def test_a_file_is_read_once_whatever_its_size(tmp_path, monkeypatch, form, largest):
    use_lanes(monkeypatch)
    monkeypatch.setattr(job, "_LARGEST_SMALL", largest)
    PLANT.write(path := tmp_path / form.replace("pipe", "model.mps"))
    if form == "pipe":
        text, path = path.read_text(), tmp_path / "pipe.mps"
        os.mkfifo(path)
        threading.Thread(target=path.write_text, args=(text,), daemon=True).start()
    results = distlp.solve_batch(path, c=[[3, 5], [1, 0]], threads=2, tol=1e-8)
    assert [each.objective for each in results] == pytest.approx([36, 4])
    assert list(results[1].by_name()) == ["x", "y"]


def test_the_iteration_limit_is_for_each_member():
    problem, arrays = mixed()
    results = distlp.solve_batch(problem, **arrays, tol=1e-12, iteration_limit=7)
    assert {(each.status, each.iterations) for each in results[:7]} == {("iteration_limit", 7)}


def test_a_hard_member_leaves_time_for_the_others_and_goes_on_after_them(monkeypatch):
    turns, solve = [], series._Series.solve

    def first_is_cut_short(self, member, deadline, paused):
        turns.append((deadline - time.monotonic(), paused is not None))
        return solve(self, member, deadline if turns[1:] else 0, paused)

    monkeypatch.setattr(series._Series, "solve", first_is_cut_short)
    assert_all_agree(PLANT, scenarios(PLANT, 4), time_limit=10_000)
    assert [is_resumed for _, is_resumed in turns] == [False] * 4 + [True]
    assert [turns[0][0], turns[-1][0]] == pytest.approx([5000, 10_000], rel=0.05)


@pytest.mark.parametrize("way", slow_but(["here", "lanes", "children", "spread"], "here", "lanes", "children"))
def test_an_interrupt_keeps_the_members_that_have_ended(monkeypatch, client_with, way):
    use_lanes(monkeypatch, way)
    problem, ended = random_problem(1, 30, 50), []
    options = {"client": client_with(2)} if way == "spread" else {"threads": 1 + (way != "here")}
    results = distlp.solve_batch(
        problem, **scenarios(problem, 2000), callback=lambda progress: ended.append(progress) or True, **options
    )
    statuses = [str(each.status) for each in results]
    assert set(statuses) == {"optimal", "interrupted"}
    assert ended[0].objective in [each.objective for each in results]
    with pytest.raises(distlp.InputError, match="stopped before it had a point"):
        _ = results[-1].x
    assert not [each for each in threading.enumerate() if each.name.startswith("distlp-lane")]
    assert not child_processes()


def test_no_time_gives_each_member_a_status():
    assert [each.status for each in distlp.solve_batch(PLANT, c=np.ones((3, 2)), time_limit=0)] == ["time_limit"] * 3


def test_a_single_row_serves_all_members():
    results = distlp.solve_batch(distlp.Problem([1], [[1]], 1.0), row_lower=[[3]], c=[[1], [2]], tol=1e-8)
    assert [each.objective for each in results] == pytest.approx([3, 6])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"c": None}, "a batch needs members"),
        ({"c": [1, 2]}, "a batch needs members"),
        ({"c": np.ones((2, 2, 2))}, r"c has shape \(2, 2, 2\)"),
        ({"c": np.ones((2, 3))}, "c has 3 values for each member and the problem has 2 columns"),
        ({"row_upper": np.ones((3, 3))}, "c has 2 members and row_upper has 3"),
        ({"c": [[1, 2], [3, np.nan]]}, r"c\[1, 1\] is NaN"),
        ({"c": [[1, 2], [3]]}, "c "),
        ({"col_lower": [[0, 0], [np.inf, 0]]}, r"col_lower\[1, 0\] is inf"),
        ({"out": "solution"}, "out is not for a batch"),
        ({"checkpoint": "saved"}, "checkpoint is not for a batch"),
        ({"crossover": True}, "crossover is not for a batch"),
        ({"presolve": "on"}, "presolve is not for a batch"),
        ({"warm_start": [1, 2, 3]}, "warm_start's x"),
        ({"tolerance": 1}, "tolerance is not an option"),
        (
            {"problem": random_conic(1, 1, 2, ["power"]), "row_lower": np.zeros(6)},
            "row_lower cannot vary in a batch with cones",
        ),
    ],
)
def test_what_is_wrong_is_named(arguments, message):
    with pytest.raises(distlp.InputError, match=message):
        distlp.solve_batch(**{"problem": PLANT, "c": np.ones((2, 2)), **arguments})
