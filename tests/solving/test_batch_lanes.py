"""A small problem's batch, divided among threads and child processes."""

import os
import pickle
import signal
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import distlp
from distlp.model.members import Members
from distlp.solving.batch import lanes, series
from tests.solving.test_batch import PLANT, assert_all_agree, child_processes, mixed, scenarios, use_lanes


def test_child_processes_give_the_answers_and_the_log_of_threads(monkeypatch, caplog):
    caplog.set_level("DEBUG", "distlp")
    (problem, arrays), runs = mixed(), []
    for way in "lanes", "children":
        use_lanes(monkeypatch, way)
        caplog.clear()
        results = assert_all_agree(problem, arrays, threads=2, metric="factored")
        runs.append(
            ([(each.iterations, each.x.tolist(), each.y.tolist()) for each in results], sorted(caplog.messages))
        )
        assert len({each.process for each in caplog.records}) == 1 + (way == "children")
    assert runs[0] == runs[1]


def test_a_child_gets_fewer_members_since_it_starts_later(monkeypatch):
    monkeypatch.setattr(lanes, "_CHILD_SECONDS", 0.045)
    shares, begin = [], lanes.Share.begin
    monkeypatch.setattr(lanes.Share, "begin", lambda *given: shares.append(len(given[1].members)) or begin(*given))
    assert_all_agree(PLANT, scenarios(PLANT, 14), threads=3)
    assert shares == [6, 4, 4]


@given(st.integers(0, 300), st.lists(st.integers(0, 100), min_size=1, max_size=40))
def test_every_lane_has_members_however_late_it_starts(spare, lags):
    edges = lanes.edges(count := len(lags) + spare, lags)
    assert (edges[0], edges[-1], len(edges)) == (0, count, len(lags) + 1)
    assert np.diff(edges).min() >= 1


def be_killed(*_):
    os.kill(os.getpid(), signal.SIGKILL)


def test_a_child_process_that_is_killed_ends_the_batch_with_an_error(monkeypatch):
    use_lanes(monkeypatch, "children")
    monkeypatch.setattr(lanes, "_solve_in_child", be_killed)
    with pytest.raises(distlp.ClusterError, match=r"exit code -9.*set threads to 1"):
        distlp.solve_batch(PLANT, **scenarios(PLANT, 2000), threads=2)


@pytest.mark.parametrize(
    ("size", "count", "gigabytes", "lane_count", "has_children"),
    [
        (100, 64, 64, 1, False),
        (100, 10_000, 64, 16, True),
        (10**5, 8, 64, 4, False),
        (10**6, 1000, 64, 16, True),
        (10**6, 1000, 4, 6, True),
        (10**6, 1000, 1, 2, False),
    ],
)
def test_lanes_are_as_many_as_the_work_repays_and_the_memory_holds(size, count, gigabytes, lane_count, has_children):
    plan = lanes.plan_lanes(
        size * 9 // 10, size // 10, Members.checked(c=np.ones((count, 10))), 1, 16, gigabytes * 10**9, np.inf
    )
    assert plan[:2] == (lane_count, has_children)


def test_an_error_in_a_lane_is_raised(monkeypatch):
    use_lanes(monkeypatch)
    concave = distlp.Problem([1, 1], [[1, 1]], 1.0, Q=[[1, 2], [2, 1]])
    with pytest.raises(distlp.InputError, match="convex"):
        distlp.solve_batch(concave, c=np.ones((4, 2)), threads=2)


def test_no_child_is_started_just_before_the_time_limit():
    members = Members.checked(c=np.ones((10_000, 10)))
    plans = [lanes.plan_lanes(90, 10, members, 1, 16, 64 * 10**9, seconds) for seconds in (1, 100)]
    assert [each.has_children for each in plans] == [False, True]


@pytest.mark.parametrize("way", ["lanes", "children"])
def test_the_callback_hears_only_of_members_that_were_started(monkeypatch, caplog, way):
    use_lanes(monkeypatch, way)
    ended = []
    results = distlp.solve_batch(
        PLANT, **scenarios(PLANT, 20_000), threads=2, callback=lambda progress: ended.append(progress) or True
    )
    assert 0 < len(ended) == sum(isinstance(each._fetch, series.MemberVectors) for each in results) < 10_000
    assert results[-1].status == "interrupted"
    assert "did not start" not in caplog.text


def test_members_that_a_time_limit_leaves_out_of_the_lanes_say_so(monkeypatch):
    use_lanes(monkeypatch)
    results = distlp.solve_batch(PLANT, **scenarios(PLANT, 100_000), threads=2, time_limit=0.5)
    assert {str(each.status) for each in results} - {"optimal"} == {"time_limit"}


def test_a_row_that_serves_all_members_is_sent_once():
    members = Members.checked(c=np.arange(1000.0), row_lower=np.arange(500.0)[:, None]).between(100, 400)
    sent = pickle.dumps(members)
    assert members.nbytes == 8 * 1300
    assert len(sent) < 2 * members.nbytes
    np.testing.assert_equal(pickle.loads(sent).arrays, members.arrays)


def test_the_results_of_children_share_their_names(monkeypatch):
    use_lanes(monkeypatch, "children")
    results = distlp.solve_batch(PLANT, **scenarios(PLANT, 6), threads=2)
    assert [list(each.by_name()) for each in results] == [["x", "y"]] * 6
    assert len({id(series.names_in(each)) for each in results}) == 1


@pytest.mark.parametrize("obstacle", ["no interpreter", "an interpreter that fails", "an option that does not pickle"])
def test_a_thread_takes_the_place_of_a_child_that_cannot_start(monkeypatch, caplog, obstacle):
    class Tolerance(float):
        pass

    use_lanes(monkeypatch, "children")
    interpreters = {"no interpreter": "", "an interpreter that fails": "false"}
    monkeypatch.setattr(sys, "executable", interpreters.get(obstacle, sys.executable))
    assert_all_agree(PLANT, scenarios(PLANT, 6), threads=2, tol=1e-7 if obstacle in interpreters else Tolerance(1e-7))
    assert "a thread takes its place" in caplog.text
    assert not child_processes()
