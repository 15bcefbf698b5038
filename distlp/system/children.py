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
from typing import IO, Any

from distlp.messages.errors import DistlpError


class Child:
    """It calls `work(parent, *arguments)`, with a `Parent`."""

    def __init__(self, work: Callable[..., None], *arguments: Any) -> None:
        self._request = work, arguments, logging.getLogger("distlp").getEffectiveLevel()
        self._process: Any = subprocess.Popen(
            [sys.executable, "-P", "-c", f"import {__name__} as children; children._serve()"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env={**os.environ, "PYTHONPATH": os.pathsep.join(sys.path)},
            process_group=0,  # Ctrl-C is for the parent
        )
        self._writing = threading.Lock()
        self._writing.acquire()  # until the request has been sent

    def answers(self) -> Iterator[Any]:
        """What the work sends. Its `DistlpError` is raised here, and any other failure as a `ChildProcessError`."""
        with suppress(BrokenPipeError), self._process as process:
            try:
                with suppress(BrokenPipeError):
                    _send(self._request, process.stdin)
            finally:
                self._writing.release()
            with suppress(EOFError, pickle.UnpicklingError):
                while True:
                    if isinstance(message := pickle.load(process.stdout), Exception):
                        raise message
                    if isinstance(message, logging.LogRecord):
                        logging.getLogger(message.name).handle(message)
                    else:
                        yield message
        if process.wait():
            raise ChildProcessError(f"exit code {process.returncode}")

    def interrupt(self) -> None:
        """Another thread must be taking the answers."""
        with self._writing, suppress(BrokenPipeError, ValueError):
            self._process.stdin.write(b"!")
            self._process.stdin.flush()

    def kill(self) -> None:
        self._process.kill()


class Parent(logging.Handler):
    """As a child sees it. It also gets the child's log."""

    def __init__(self) -> None:
        super().__init__()
        self.interrupt = threading.Event()
        self._pipe = os.fdopen(os.dup(1), "wb")
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)  # what a library prints must not get among the answers

    def send(self, answer: Any) -> None:
        _send(answer, self._pipe)

    def emit(self, record: logging.LogRecord) -> None:
        record.msg, record.args, record.exc_info = record.getMessage(), None, None
        self.send(record)

    def listen(self) -> None:
        """The child ends with its parent."""
        while sys.stdin.buffer.read(1):
            self.interrupt.set()
        os._exit(1)


def _send(message: Any, pipe: IO[bytes]) -> None:
    pipe.write(pickle.dumps(message, pickle.HIGHEST_PROTOCOL))
    pipe.flush()


def _serve() -> None:
    parent, logger = Parent(), logging.getLogger("distlp")
    try:
        work, arguments, level = pickle.load(sys.stdin.buffer)
        threading.Thread(target=parent.listen, daemon=True).start()
        logger.setLevel(level)
        logger.addHandler(parent)
        work(parent, *arguments)
    except Exception as error:
        with suppress(BrokenPipeError):
            parent.send(error if isinstance(error, DistlpError) else ChildProcessError(repr(error)))
    os._exit(0)  # the listener holds a lock that a usual exit would wait for
