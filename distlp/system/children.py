"""Child processes, for work that would hold Python's lock too long or too often.

They are started by hand: a Dask worker is a daemon, to which `multiprocessing` denies children, and that module
would also import the user's script.
"""

import logging
import os
import pickle
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

from distlp.messages.errors import DistlpError

_BEGUN = b"the answers begin here\n"
"""What comes before it was printed while Python started."""


class _End:
    """The exit code cannot say that the work is done, for it is always 0 if the parent ignores SIGCHLD."""


class Child:
    """It calls `work(parent, *arguments)`, with a `Parent`."""

    def __init__(self, work: Callable[..., None], *arguments: Any) -> None:
        self._request = work, arguments, logging.getLogger("distlp").getEffectiveLevel()
        self._process: Any = None
        try:
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-c", f"import {__name__} as children; children._serve()"],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                env={**os.environ, "PYTHONPATH": os.pathsep.join(each for each in sys.path if isinstance(each, str))},
                process_group=0,  # Ctrl-C is for the parent
            )
        except OSError as error:
            self._refusal = str(error)
        self.has_begun = False
        """Whether it has started, and understood its request."""

    def answers(self) -> Iterator[Any]:
        """What the work sends. Its `DistlpError` is raised here, and any other failure as a `ChildProcessError`."""
        if not self._process:
            raise ChildProcessError(self._refusal)
        with suppress(BrokenPipeError, EOFError, pickle.UnpicklingError), self._process as process:
            self._send_request()
            self.has_begun = any(line.endswith(_BEGUN) for line in process.stdout)
            while not isinstance(message := pickle.load(process.stdout), _End):
                if isinstance(message, Exception):
                    raise message
                if not isinstance(message, logging.LogRecord):
                    yield message
                elif (logger := logging.getLogger(message.name)).isEnabledFor(message.levelno):
                    logger.handle(message)
            return
        raise ChildProcessError(f"exit code {process.wait()}")

    def _send_request(self) -> None:
        try:
            pickle.dump(self._request, self._process.stdin, pickle.HIGHEST_PROTOCOL)
        except (pickle.PicklingError, AttributeError, TypeError) as error:
            self.kill()
            raise ChildProcessError(repr(error)) from None
        self._process.stdin.flush()

    def interrupt(self) -> None:
        """One that has not begun has nothing to keep, and is killed."""
        if not self.has_begun:
            self.kill()
            return
        with suppress(BrokenPipeError, ValueError):
            self._process.stdin.write(b"!")
            self._process.stdin.flush()

    def kill(self) -> None:
        if self._process:
            self._process.kill()


class Parent(logging.Handler):
    """As a child sees it. It also gets the child's log."""

    def __init__(self) -> None:
        super().__init__()
        self.interrupt = threading.Event()
        self._pipe = os.fdopen(os.dup(1), "wb")
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)  # what a library prints must not get among the answers
        self._pipe.write(_BEGUN)
        self._pipe.flush()

    def send(self, answer: Any) -> None:
        self._pipe.write(pickle.dumps(answer, pickle.HIGHEST_PROTOCOL))
        self._pipe.flush()

    def emit(self, record: logging.LogRecord) -> None:
        record.msg, record.args, record.exc_info = record.getMessage(), None, None
        self.send(record)

    def listen(self) -> None:
        """The child ends with its parent."""
        while sys.stdin.buffer.read(1):
            self.interrupt.set()
        os._exit(1)


def _serve() -> None:
    work, arguments, level = pickle.load(sys.stdin.buffer)
    parent, logger = Parent(), logging.getLogger("distlp")
    threading.Thread(target=parent.listen, daemon=True).start()
    logger.setLevel(level)
    logger.addHandler(parent)
    last: _End | Exception = _End()
    try:
        work(parent, *arguments)
    except Exception as error:
        last = error if isinstance(error, DistlpError) else ChildProcessError(repr(error))
    with suppress(BrokenPipeError):
        parent.send(last)
    os._exit(0)  # the listener holds a lock that a usual exit would wait for
