"""Turning Ctrl-C and SIGTERM into a request to stop."""

import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_CLEANUP_SECONDS = 1.0


@contextmanager
def signals_set(interrupt: threading.Event, *, owns_process: bool) -> Iterator[None]:
    """The first SIGINT or SIGTERM sets the event, and the next SIGINT raises `KeyboardInterrupt`.

    A command then exits even if cleaning up would take long. A library leaves its caller's own handlers alone.
    """

    def handle(number: int, _: Any) -> None:
        if interrupt.is_set() and number == signal.SIGINT:  # batch systems repeat a SIGTERM without meaning more
            if owns_process:
                timer = threading.Timer(_CLEANUP_SECONDS, os._exit, [130])
                timer.daemon = True
                timer.start()
            raise KeyboardInterrupt
        interrupt.set()

    numbers = [signal.SIGINT, signal.SIGTERM] if threading.current_thread() is threading.main_thread() else []
    defaults = (signal.default_int_handler, signal.SIG_DFL)
    previous = {n: signal.signal(n, handle) for n in numbers if owns_process or signal.getsignal(n) in defaults}
    try:
        yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
