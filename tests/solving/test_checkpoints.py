"""Stopping anywhere and going on: to the same bits on the same layout, and to the optimum on any other."""

import json
import logging
import shutil
import signal
from pathlib import Path

import numpy as np
import pytest

import distlp
from distlp.runtime.executor import LocalExecutor
from distlp.storage import checkpoint as checkpoint_format
from distlp.storage.stores.location import Location
from tests.methods.test_certificates import infeasible
from tests.problems import highs_optimum, random_problem
from tests.streaming import force_streaming
from tests.tiers import slow_but

SAMPLES = Path(__file__).parents[2] / "io" / "samples"
PROBLEM = random_problem(50, 30, 60, spread=2)
PROBLEM_TALL = random_problem(52, 60, 25, sense="max")
POLISHED = {"polish": True, "gap_tol": 0.1}
KINDS = {
    "wide": (PROBLEM, {}),
    "tall": (PROBLEM_TALL, {}),
    "pdlp": (random_problem(53, 8, 12), {"method": "pdlp"}),
    "polishing": (PROBLEM, POLISHED),
    "factored": (random_problem(55, 130, 160, density=0.03), {"metric": "factored"}),
    "factored and tall": (PROBLEM_TALL, {"metric": "factored", **POLISHED}),
    "working set": (random_problem(54, 12, 150), {"working_set": "on"}),
}


def folders(root):
    return sorted(Path(root).glob("checkpoint-*"))


def newest_in(root):
    return json.loads((folders(root)[-1] / "checkpoint.json").read_text())


def is_in_subproblem(state):
    """Such a checkpoint goes back to the subproblem's start."""
    return bool(state["tile"] and state["tile"]["main"]["is_restarting"])


def assert_same_bits(found, expected):
    assert (found.status, found.iterations, found.restarts) == (expected.status, expected.iterations, expected.restarts)
    assert (found.x.tobytes(), found.y.tobytes()) == (expected.x.tobytes(), expected.y.tobytes())


def solve_with_stops(problem, root, limits, **options):
    """Returns the last result, and the state at each stop."""
    states, resumed = [], None
    for limit in limits:
        result = distlp.solve(problem, checkpoint=root, iteration_limit=limit, **options)
        assert (result.iterations, result.resumed_from_iteration) == (limit, resumed)
        states.append((document := newest_in(root))["state"])
        resumed = document["iterations"]
        assert resumed <= limit if is_in_subproblem(states[-1]) else resumed == limit
    return distlp.solve(problem, checkpoint=root, **options), states


@pytest.mark.parametrize("kind", KINDS)
def test_a_run_cut_anywhere_ends_with_the_same_bits(tmp_path, kind):
    problem, options = KINDS[kind]
    whole = distlp.solve(problem, tol=1e-8, **options)
    limits = sorted({0, 1, 40, 41, 200, *np.linspace(50, whole.iterations - 1, 9, dtype=int).tolist()})
    result, states = solve_with_stops(problem, tmp_path, limits, tol=1e-8, **options)
    assert_same_bits(result, whole)
    assert len(folders(tmp_path)) == 2
    if kind == "polishing":
        assert set(map(is_in_subproblem, states)) == {True, False}
    if kind.startswith("factored"):
        assert {state["tile"]["main"]["method"]["factoring"]["since"] for state in states} == {None, 40}
    if kind == "working set":
        assert {state["tile"] is None for state in states if state["working_set"]} == {True, False}


def test_a_run_under_a_weak_factor_ends_with_the_same_bits(invoke, tmp_path):
    invoke("generate", "mcf", flow := tmp_path / "lp", "--nnz", 100_000)
    options = {"metric": "factored", "threads": 1, "guard": False, "tol": 1e-6}
    whole = distlp.solve(flow, **options)
    result, states = solve_with_stops(flow, tmp_path / "saved", range(205, whole.iterations, 300), **options)
    assert min(state["tile"]["main"]["method"]["factoring"]["weakness"] for state in states) > 0.01
    assert_same_bits(result, whole)


def test_the_search_for_a_second_ray_is_repeated_after_a_stop(tmp_path):
    """The LP is unbounded along a column, and its rows are too slow to be met for the search to end at once."""
    lp = random_problem(55, 20, 30, spread=3)
    A = np.hstack([lp.A.toarray(), np.zeros((20, 2))])
    A[0, -2:] = 1, -1
    bounds = np.append(lp.col_lower, [0, 0]), np.append(lp.col_upper, [np.inf, np.inf])
    problem = distlp.Problem(np.append(lp.c, [-100, 0]), A, lp.row_lower, lp.row_upper, *bounds)
    whole = distlp.solve(problem, tol=1e-12)
    cut = distlp.solve(
        problem, tol=1e-12, checkpoint=tmp_path, checkpoint_every=0, iteration_limit=whole.iterations - 5
    )
    assert (cut.status, cut.iterations, whole.status) == ("dual_infeasible", whole.iterations - 5, "dual_infeasible")
    assert_same_bits(distlp.solve(problem, tol=1e-12, checkpoint=tmp_path), whole)


def test_the_refinement_of_a_ray_is_repeated_after_a_stop(tmp_path, monkeypatch):
    monkeypatch.setattr("distlp.methods.certificates.coordinator._FIRST_REFINEMENT", 80)
    whole = distlp.solve(problem := infeasible(3, 30, 45))
    result, states = solve_with_stops(problem, tmp_path, range(90, whole.iterations, 30))
    assert any(map(is_in_subproblem, states))
    assert_same_bits(result, whole)


@pytest.mark.parametrize("kind", ["wide", "pdlp", "working set"])
def test_an_interrupt_at_a_check_loses_nothing(tmp_path, kind):
    problem, options = KINDS[kind]
    stopped = distlp.solve(problem, tol=1e-8, checkpoint=tmp_path, callback=lambda p: p.iterations >= 80, **options)
    resumed = distlp.solve(problem, tol=1e-8, checkpoint=tmp_path, **options)
    assert (stopped.status, resumed.resumed_from_iteration) == ("interrupted", stopped.iterations)
    assert_same_bits(resumed, distlp.solve(problem, tol=1e-8, **options))


@pytest.mark.parametrize("kind", slow_but(["polishing", "pdlp", "working set", "cancelling signs"], "polishing"))
def test_a_signal_between_any_two_calls_costs_no_bit_and_only_a_subproblems_steps(tmp_path, monkeypatch, kind):
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (12, 20))  # so that restarts estimate the norm
    problem, options = KINDS.get(kind) or (distlp.Problem(signs[0], signs[1:], -1, 1, -5, 5), {})
    call, calls, fatal = LocalExecutor.call, [], None

    def counted(executor, *arguments, **options):
        calls.append(arguments)
        if len(calls) == fatal:
            signal.raise_signal(signal.SIGTERM)
        return call(executor, *arguments, **options)

    monkeypatch.setattr(LocalExecutor, "call", counted)
    monkeypatch.setattr("os.fsync", lambda _: None)
    whole, interrupted = distlp.solve(problem, **options), 0
    moments = np.random.default_rng(0).permutation(range(5, len(calls)))[:40]
    for fatal in moments:
        calls.clear()
        stopped = distlp.solve(problem, checkpoint=tmp_path / str(fatal), **options)
        if stopped.status == "interrupted":
            goes_back = folders(root := tmp_path / str(fatal)) and is_in_subproblem(newest_in(root)["state"])
            resumed = distlp.solve(problem, checkpoint=root, **options)
            assert goes_back or (resumed.resumed_from_iteration or 0) >= stopped.iterations - 1
            assert_same_bits(resumed, whole)
            interrupted += 1
        else:  # the signal came in the last steps
            assert_same_bits(stopped, whole)
    assert interrupted >= 0.75 * len(moments) > 15


def test_streamed_tiles_resume_to_the_same_bits(tmp_path, monkeypatch):
    force_streaming(monkeypatch)
    assert_same_bits(solve_with_stops(PROBLEM, tmp_path, [55, 130], **POLISHED)[0], distlp.solve(PROBLEM, **POLISHED))


@pytest.mark.parametrize("kind", slow_but(["tall", "working set"], "working set"))
def test_workers_resume_to_the_same_bits(tmp_path, client_with, kind):
    problem, options = KINDS[kind]
    options = {**options, "client": client_with(2)}
    assert_same_bits(solve_with_stops(problem, tmp_path, [55], **options)[0], distlp.solve(problem, **options))


@pytest.mark.slow
def test_a_run_moves_from_two_workers_to_three_to_one(tmp_path, client_with):
    kinds = {kind: KINDS[kind] for kind in ("tall", "polishing", "working set")}
    for workers, limit in ((2, 90), (3, 230), (1, 250)):
        place = {"client": client_with(workers)} if workers > 1 else {}
        for kind, (problem, options) in kinds.items():
            saved = newest_in(tmp_path / kind) if workers != 2 else None
            moved = distlp.solve(
                problem, tol=1e-8, checkpoint=tmp_path / kind, iteration_limit=limit, **options, **place
            )
            stopped_at = {2: None, 3: 90, 1: 230}[workers]
            resumes_at = saved["iterations"] if saved and is_in_subproblem(saved["state"]) else stopped_at
            assert (moved.workers, moved.resumed_from_iteration) == (workers, resumes_at)
            if kind != "working set":  # whose choice of columns depends on the workers
                alone = distlp.solve(problem, tol=1e-8, iteration_limit=limit, **options)
                np.testing.assert_allclose(moved.x, alone.x, atol=1e-4)
    for kind, (problem, options) in kinds.items():
        result = distlp.solve(problem, tol=1e-8, checkpoint=tmp_path / kind, **{**options, "gap_tol": None})
        assert result.objective == pytest.approx(highs_optimum(problem), rel=1e-6)


def test_the_same_problem_is_known_in_any_format(invoke):
    for name in ("lp", "lp.mps"):
        PROBLEM.write(name)
    distlp.solve(PROBLEM, checkpoint="saved", iteration_limit=50)
    for name, resumed, limit in (("lp", 50, 60), ("lp.mps", 60, 70)):
        printed = invoke("solve", name, "--checkpoint", "saved", "--iteration-limit", limit, "--json", expect=4).stdout
        assert json.loads(printed)["resumed_from_iteration"] == resumed


@pytest.mark.parametrize("changed", ["c", "A", "row_upper", "col_lower", "sense", "shape", "order"])
def test_a_checkpoint_of_another_problem_is_refused_and_kept(tmp_path, changed):
    data = {"c": [1, 2.0], "A": [[1, 2.0], [3, 4]], "row_upper": [5, 6.0], "col_lower": [-1, -2.0], "col_upper": 9}
    distlp.solve(distlp.Problem(**data), checkpoint=tmp_path, iteration_limit=3)
    other = {
        "sense": {"sense": "max"},
        "shape": {"A": [[1, 2], [3, 4], [0, 0]], "row_upper": [5, 6, 7]},
        "order": {"A": [[1, 3], [2, 4]]},
    }.get(changed) or {changed: np.nextafter(data[changed], 0)}
    before = folders(tmp_path)
    with pytest.raises(distlp.InputError, match="holds a checkpoint of another problem"):
        distlp.solve(distlp.Problem(**{**data, **other}), checkpoint=tmp_path)
    assert folders(tmp_path) == before


def flip(file, at):
    content = bytearray(file.read_bytes())
    content[at] ^= 1
    file.write_bytes(content)


DAMAGES = {
    "a digit of the document": lambda f: flip(
        f / "checkpoint.json", (f / "checkpoint.json").read_text().index(": 100") + 2
    ),
    "a truncated document": lambda f: (f / "checkpoint.json").write_text("{"),
    "a flipped bit": lambda f: flip(f / "cols" / "part-00000.parquet", 300),
    "a truncated table": lambda f: (f / "rows" / "part-00000.parquet").write_bytes(b"PAR1"),
    "a missing table": lambda f: shutil.rmtree(f / "rows"),
    "an older table": lambda f: shutil.copy(folders(f.parent)[0] / "cols" / "part-00000.parquet", f / "cols"),
}


@pytest.mark.parametrize("damage", DAMAGES)
def test_a_damaged_checkpoint_gives_way_to_the_one_before(tmp_path, caplog, damage):
    for limit in (50, 100):
        distlp.solve(PROBLEM, checkpoint=tmp_path, iteration_limit=limit)
    good, newest = folders(tmp_path)
    DAMAGES[damage](newest)
    with caplog.at_level(logging.WARNING):
        result = distlp.solve(PROBLEM, checkpoint=tmp_path, iteration_limit=150)
    assert result.resumed_from_iteration == 50
    assert f"{newest.name} is damaged" in caplog.text
    assert_same_bits(result, distlp.solve(PROBLEM, iteration_limit=150))
    assert (good.exists(), newest.exists()) == (True, False)


def test_only_damaged_or_newer_checkpoints_are_an_error(tmp_path, monkeypatch):
    with monkeypatch.context() as patched:
        patched.setattr(checkpoint_format, "VERSION", 3)
        distlp.solve(PROBLEM, checkpoint=tmp_path, iteration_limit=5)
    with pytest.raises(distlp.InputError, match="upgrade distlp"):
        distlp.solve(PROBLEM, checkpoint=tmp_path)
    DAMAGES["a truncated document"](folders(tmp_path)[0])
    with pytest.raises(distlp.InputError, match="every checkpoint in it is damaged"):
        distlp.solve(PROBLEM, checkpoint=tmp_path)


def test_a_full_disk_costs_neither_the_solve_nor_earlier_checkpoints(tmp_path, monkeypatch, caplog):
    distlp.solve(PROBLEM, checkpoint=tmp_path, iteration_limit=50)
    (tmp_path / "notes.txt").write_text("mine")
    before = sorted(tmp_path.rglob("*"))

    def full(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("os.fsync", full)
    assert distlp.solve(PROBLEM, checkpoint=tmp_path, checkpoint_every=0).status == "optimal"
    assert "No space left on device" in caplog.text
    assert sorted(tmp_path.rglob("*")) == before


def test_checkpoints_come_at_the_interval_and_half_written_ones_go(tmp_path):
    half_written = Path(checkpoint_format.CheckpointDirectory(Location.of(tmp_path)).begin().path)
    distlp.solve(PROBLEM, checkpoint=tmp_path)
    assert (half_written.exists(), folders(tmp_path)) == (False, [])
    result = distlp.solve(PROBLEM, checkpoint=tmp_path, checkpoint_every=0, tol=1e-2)
    assert int(folders(tmp_path)[-1].name.split("-")[1]) > result.iterations / 40


def test_misplaced_options_are_refused(tmp_path, client_with):
    distlp.solve(PROBLEM, checkpoint=tmp_path / "saved", iteration_limit=5)
    for options, complaint in (
        ({"checkpoint_every": 5}, "give a checkpoint directory too"),
        ({"checkpoint": tmp_path / "saved", "method": "pdlp"}, "was written by the method halpern"),
        ({"checkpoint": tmp_path / "out" / "saved", "out": tmp_path / "out"}, "lies within the solution"),
        ({"checkpoint": __file__}, "is not a directory"),
        ({"checkpoint": "memory://private", "client": client_with(2)}, "cannot see it"),
    ):
        with pytest.raises(distlp.InputError, match=complaint):
            distlp.solve(PROBLEM, **options)


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize("kind", ["polishing", "working-set", "pdlp"])
def test_the_frozen_checkpoints_resume(tmp_path, kind, version):
    problem = distlp.read(SAMPLES / "v1/dataset")
    root = shutil.copytree(SAMPLES / f"v{version}/checkpoint-{kind}", tmp_path / "saved")
    written = newest_in(root)
    assert written["version"] == version
    result = distlp.solve(problem, tol=1e-8, checkpoint=root, method=written["state"]["method"])
    assert result.resumed_from_iteration == written["iterations"] > 0
    assert result.objective == pytest.approx(highs_optimum(problem), rel=1e-6)
