"""Memory limits: streaming changes nothing but the memory used, and scratch is not left behind."""

import re
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
import pytest

import distlp
from distlp.kernels.devices import usable_cores
from distlp.methods.termination.criteria import StoppingTest
from distlp.partition.buckets import Buckets
from distlp.storage.scratch import ScratchFile, scratch_directory
from distlp.storage.spool import Spool
from distlp.system import cgroups, memory
from tests.methods.test_iteration import assert_follows_reference
from tests.problems import random_problem
from tests.streaming import force_streaming, open_files_in
from tests.tiers import slow_but

WIDE = random_problem(60, 40, 500, density=0.1)
TALL = random_problem(61, 500, 40, density=0.1, sense="max")


@pytest.fixture
def scratch_reads(monkeypatch):
    sizes, read_into = [], ScratchFile.read_into
    monkeypatch.setattr(ScratchFile, "read_into", lambda *args: sizes.append(args[2].nbytes) or read_into(*args))
    return sizes


@pytest.mark.parametrize("resident_bytes", slow_but([0, 10_000, 30_000, 10**9], 30_000, 10**9))
@pytest.mark.parametrize("problem", [WIDE, TALL], ids=["wide", "tall"])
def test_streamed_and_resident_runs_give_the_same_iterates(monkeypatch, scratch_reads, problem, resident_bytes):
    resident = distlp.solve(problem, iteration_limit=410, tol=1e-15)
    assert not scratch_reads
    force_streaming(monkeypatch, resident_bytes)
    streamed = distlp.solve(problem, iteration_limit=410, tol=1e-15)
    assert scratch_reads
    assert streamed.restarts == resident.restarts > 0
    for name in ("x", "y", "reduced_costs", "activities"):
        np.testing.assert_allclose(getattr(streamed, name), getattr(resident, name), rtol=1e-8, atol=1e-9)


@pytest.mark.parametrize("problem", [WIDE, TALL], ids=["wide", "tall"])
def test_a_step_reads_the_matrix_once_and_the_vectors_only_if_they_do_not_fit(monkeypatch, scratch_reads, problem):
    monkeypatch.setattr(StoppingTest, "improves", lambda *_: False)  # going back to it would read too

    def bytes_per_step(resident_bytes):
        force_streaming(monkeypatch, resident_bytes, panel_bytes=60_000)
        totals = []
        for steps in (10, 20):
            scratch_reads.clear()
            distlp.solve(problem, iteration_limit=steps)
            totals.append(sum(scratch_reads))
        return (totals[1] - totals[0]) / 10

    matrix, vectors = 12 * problem.nnz, 8 * 500 * (6 if problem is WIDE else 5)
    assert matrix <= bytes_per_step(vectors) <= 1.15 * matrix
    assert matrix + vectors <= bytes_per_step(0) <= 1.15 * (matrix + vectors)


@pytest.mark.parametrize("grid", ["1x2", "2x1"])
def test_streaming_workers_follow_the_reference(monkeypatch, client_with, grid):
    force_streaming(monkeypatch)
    for problem in (WIDE, TALL):
        assert_follows_reference(problem, 30, client=client_with(2), grid=grid)


def test_names_wait_in_scratch_and_the_guard_runs_streamed(monkeypatch, tmp_path):
    force_streaming(monkeypatch)
    names = [f"x{j}" for j in range(500)]
    problem = distlp.Problem(np.arange(500.0), np.ones((1, 500)), 2.5, col_upper=1, col_names=names)
    assert distlp.solve(problem, tol=1e-7, out=tmp_path, working_set="off").objective == pytest.approx(2, rel=1e-5)
    assert pq.read_table(tmp_path / "primal")["name"].to_pylist() == names


def test_buckets_return_what_was_put_in_them():
    rng = np.random.default_rng(0)
    keys, values, spool = rng.integers(0, 4, 1000), rng.random(1000), Spool(2000, None)
    values[:500] = 7
    buckets = Buckets(5, spool, batch_length=250)
    for start in range(0, 1000, 100):
        buckets.add(keys[start : start + 100], [values[start : start + 100], np.ones(100)])
    for key in range(5):
        taken, ones = buckets.take(range(key, key + 1), (np.float64, np.float64))
        assert (taken.tolist(), ones.tolist()) == (values[keys == key].tolist(), [1] * taken.size)
    spool.close()


def test_scratch_offsets_hold_past_32_bits(tmp_path):
    file = ScratchFile(str(tmp_path))
    file.reserve(2**32 + 5)  # a hole, which takes no space
    offset = file.append(np.arange(4.0))
    assert (offset, file.read(offset + 8, 3, np.float64).tolist()) == (2**32 + 5, [1, 2, 3])
    file.close()


def test_scratch_is_gone_after_success_and_after_an_error(monkeypatch, tmp_path):
    force_streaming(monkeypatch)
    during = []
    distlp.solve(WIDE, scratch=tmp_path, iteration_limit=1, callback=lambda _: during.extend(open_files_in(tmp_path)))
    with pytest.raises(ZeroDivisionError):
        distlp.solve(WIDE, scratch=tmp_path, callback=lambda _: 1 / 0)
    assert during
    assert (open_files_in(tmp_path), list(tmp_path.iterdir())) == ([], [])


def test_the_next_run_removes_what_a_killed_one_left_but_not_what_a_live_one_holds(tmp_path):
    script = (
        "import os, sys; from distlp.storage.scratch import scratch_directory\n"
        "with scratch_directory(sys.argv[1]) as folder: open(folder + '/file', 'w'); os.kill(os.getpid(), 9)"
    )
    with scratch_directory(str(tmp_path)) as live:
        assert subprocess.run([sys.executable, "-c", script, tmp_path]).returncode == -signal.SIGKILL
        assert len(list(tmp_path.iterdir())) == 2
        distlp.solve(WIDE, scratch=tmp_path, iteration_limit=1)
        assert list(tmp_path.iterdir()) == [Path(live)]


def test_too_little_scratch_is_refused_with_the_amount(monkeypatch, tmp_path):
    force_streaming(monkeypatch)
    monkeypatch.setattr("shutil.disk_usage", lambda _: type("Usage", (), {"free": 0}))
    with pytest.raises(distlp.InputError, match="1 B of scratch space is needed and 0 B is free"):
        distlp.solve(WIDE, scratch=tmp_path)
    with pytest.raises(distlp.InputError, match="absent: scratch must be a directory"):
        distlp.solve(WIDE, scratch=tmp_path / "absent")


def test_a_limit_too_small_is_refused_with_an_amount_that_works():
    with pytest.raises(distlp.InputError, match=r"needs .* of memory and the limit is 100 MB") as refusal:
        distlp.solve(WIDE, memory_limit="100MB")
    amount = re.search("needs (.*) of memory", str(refusal.value))[1]
    assert distlp.solve(WIDE, memory_limit=amount, iteration_limit=1).iterations == 1


@pytest.mark.parametrize(
    "words", ["generate ot new --nnz 100", "convert lp new", "info lp", "verify lp sol", "solve lp --out new"]
)
def test_every_command_refuses_a_limit_too_small(invoke, tmp_path, words):
    WIDE.write(tmp_path / "lp")
    distlp.solve(WIDE, out=tmp_path / "sol", iteration_limit=1)
    assert "of memory and the limit is 50 MB" in invoke(*words.split(), "--memory-limit", "50MB", expect=2).stderr
    assert not (tmp_path / "new").exists()


@pytest.mark.parametrize(
    ("text", "count"), [("2GB", 2 * 10**9), ("1.5 GiB", 3 * 2**29), ("800m", 8 * 10**8), ("1e9", 10**9)]
)
def test_amounts_are_read_as_people_write_them(text, count):
    assert memory.parse_bytes(text) == count


@pytest.mark.parametrize("amount", ["lots", "-1GB", "0", "GB", float("nan"), True])
def test_a_senseless_amount_is_refused(amount):
    with pytest.raises(distlp.InputError, match="memory_limit is"):
        distlp.solve(WIDE, memory_limit=amount)


@pytest.mark.parametrize(
    ("own", "file"), [("0::/job/step", "job/memory.max"), ("4:memory:/job", "memory/job/memory.limit_in_bytes")]
)
def test_the_default_limit_follows_the_cgroup(monkeypatch, tmp_path, own, file):
    (tmp_path / "own").write_text(f"2:cpu:/other\n{own}\n")
    (tmp_path / file).parent.mkdir(parents=True)
    (tmp_path / file).write_text("800000000\n")
    (tmp_path / "memory.max").write_text("max\n")
    monkeypatch.setattr(cgroups, "_OWN_GROUPS", tmp_path / "own")
    monkeypatch.setattr(cgroups, "_ROOT", tmp_path)
    assert (memory.machine_limit(), memory.machine_limit(2)) == (600_000_000, 300_000_000)


@pytest.mark.parametrize(
    ("own", "files"),
    [
        ("0::/", {"cpu.max": "50000 100000"}),
        ("2:cpu,cpuacct:/", {"cpu,cpuacct/cpu.cfs_quota_us": "50000", "cpu,cpuacct/cpu.cfs_period_us": "100000"}),
    ],
)
def test_the_default_threads_follow_the_cgroup(monkeypatch, tmp_path, own, files):
    for name, text in {"own": own, **files}.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(cgroups, "_OWN_GROUPS", tmp_path / "own")
    monkeypatch.setattr(cgroups, "_ROOT", tmp_path)
    assert (list(cgroups.cpu_quotas()), usable_cores()) == ([0.5], 1)
