import logging
import os
import signal
import subprocess
import sys
import time

import psutil
import pytest

from distlp.messages.errors import InputError
from distlp.system.children import Child


def send_then_raise(parent, error):
    os.write(1, b"a library's complaint")
    parent.send(os.getpid())
    raise error


def wait_for_ever(parent):
    parent.send(os.getpid())
    time.sleep(600)


def log_twice(parent):
    for name in "distlp.heard", "distlp.muted":
        logging.getLogger(name).warning(name)
    parent.send(None)


@pytest.mark.parametrize(("error", "raised"), [(InputError("bad"), InputError), (KeyError("bad"), ChildProcessError)])
def test_an_error_follows_the_answers_before_it(error, raised):
    answers = Child(send_then_raise, error).answers()
    child = next(answers)
    with pytest.raises(raised, match="bad"):
        next(answers)
    assert not psutil.pid_exists(child)


def test_a_child_ends_with_a_parent_that_is_killed():
    script = (
        f"import os; from {__name__} import Child, wait_for_ever; answers = Child(wait_for_ever).answers(); "
        "print(next(answers), flush=True); os.kill(os.getpid(), 9)"
    )
    # The child shares the pipe for errors, so this returns only once it has ended too.
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, timeout=60)
    assert (run.returncode, run.stdout.strip().isdigit(), run.stderr) == (-9, True, b"")


def test_a_childs_death_is_noticed_without_its_exit_code():
    handler = signal.signal(signal.SIGCHLD, signal.SIG_IGN)
    try:
        answers = Child(wait_for_ever).answers()
        os.kill(next(answers), signal.SIGKILL)
        with pytest.raises(ChildProcessError):
            next(answers)
    finally:
        signal.signal(signal.SIGCHLD, handler)


def test_a_child_starts_despite_a_path_object_and_a_talkative_start(monkeypatch, tmp_path):
    (tmp_path / "sitecustomize.py").write_text("print('hello', end='', flush=True)")
    monkeypatch.setattr(sys, "path", [str(tmp_path), *sys.path, tmp_path])
    assert list(Child(log_twice).answers()) == [None]


def test_a_child_that_cannot_start_fails_as_any_other(monkeypatch, tmp_path):
    monkeypatch.setattr(sys, "executable", str(tmp_path / "absent"))
    child = Child(log_twice)
    child.interrupt()
    with pytest.raises(ChildProcessError, match="absent"):
        next(child.answers())


def test_a_childs_log_obeys_the_parents_levels(caplog):
    caplog.set_level("ERROR", "distlp.muted")
    caplog.set_level("WARNING", "distlp")
    list(Child(log_twice).answers())
    assert caplog.messages == ["distlp.heard"]
