"""Models that come through a pipe, and output that goes into one."""

import gzip
import json
import os
import subprocess
import threading
from pathlib import Path

import pytest

import distlp
from tests.problems import assert_same_problem

CASES = Path(__file__).parents[1] / "cases"
LP, MPS = (CASES / "lp_bracket_names_a.lp").read_bytes(), (CASES / "duplicate_entry.mps").read_bytes()


def named_pipe(path, content):
    os.mkfifo(path)
    threading.Thread(target=path.write_bytes, args=[content], daemon=True).start()
    return path


@pytest.mark.parametrize(
    ("name", "content", "objective"),
    [("-", LP, 36), ("/dev/stdin", gzip.compress(MPS), 2)],
    ids=["LP", "MPS, read twice"],
)
def test_standard_input_is_solved_and_leaves_no_copy(command, tmp_path, name, content, objective):
    reader, writer = os.pipe()
    os.write(writer, content)
    os.close(writer)
    with open(reader) as stdin:
        solved = command("solve", name, "--duplicates", "sum", "--json", "--scratch", ".", stdin=stdin)
    assert json.loads(solved.stdout)["objective"] == pytest.approx(objective, rel=1e-3)
    assert list(tmp_path.iterdir()) == []


def test_a_named_pipe_is_read_by_python_and_solved_on_workers(tmp_path, client_with):
    assert distlp.read(named_pipe(tmp_path / "plan.lp", b"\n\nst\n x >= 1\nend")).name == "plan"
    result = distlp.solve(named_pipe(tmp_path / "63", LP), client=client_with(2))
    assert result.objective == pytest.approx(36, rel=1e-3)


def test_a_silent_pipe_does_not_outlast_the_time_limit(tmp_path):
    os.mkfifo(tmp_path / "silent")
    assert distlp.solve(tmp_path / "silent", time_limit=0.01).status == "time_limit"


def test_a_fault_on_standard_input_is_placed_there(invoke):
    assert "stdin:2: expected + or -" in invoke("info", "-", input=b"min\n x y\nend", expect=2).stderr
    assert "stdin:1: the file is empty" in invoke("info", "-", input=b"", expect=2).stderr


@pytest.mark.parametrize("content", [LP, b"\\ note\n" + LP, LP.decode().encode("utf-16")])
def test_a_file_whose_name_does_not_tell_is_known_by_its_start(tmp_path, content):
    (tmp_path / "model.txt").write_bytes(content)
    assert distlp.read(tmp_path / "model.txt").col_names == ["make[0]", "make[1]"]


def test_convert_and_report_write_to_standard_output(invoke, tmp_path):
    converted = invoke("convert", "-", "-", input=LP)
    assert (list(tmp_path.iterdir()), "wrote -" in converted.stderr) == ([], True)
    (tmp_path / "model.mps").write_bytes(converted.stdout_bytes)
    assert_same_problem(distlp.read("model.mps"), distlp.read(CASES / "lp_bracket_names_a.lp"))
    invoke("solve", "-", "--out", "out", input=converted.stdout_bytes)
    invoke("verify", "-", "out", input=LP)
    assert invoke("report", "out", "--out", "-").stdout.rstrip().endswith("</main>")


def test_a_named_pipe_is_written_into_and_not_replaced(tmp_path):
    os.mkfifo(pipe := tmp_path / "model.mps")
    with subprocess.Popen(["cat", pipe], stdout=subprocess.PIPE) as reader:
        distlp.Problem([1.0]).write(pipe)
        assert (reader.stdout.read().endswith(b"ENDATA\n"), pipe.is_fifo()) == (True, True)


@pytest.mark.parametrize(
    "arguments",
    [
        ("solve", "-", "--out", "-"),
        ("solve", "-", "--checkpoint", "-"),
        ("generate", "ot", "-", "--nnz", 8),
        ("report", "-"),
    ],
)
def test_a_stream_is_refused_for_a_directory(invoke, tmp_path, arguments):
    assert "needs a directory" in invoke(*arguments, input=LP, expect=2).stderr
    assert list(tmp_path.iterdir()) == []
