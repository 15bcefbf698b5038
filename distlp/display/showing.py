"""Choosing a display, and sending it the package's log."""

import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from distlp.display.plain import Display, PlainDisplay


@contextmanager
def showing(quiet: bool) -> Iterator[Display]:
    if quiet:
        display = Display()
    elif sys.stderr.isatty():
        from distlp.display.live import LiveDisplay

        display = LiveDisplay()
    else:
        display = PlainDisplay()
    logger = logging.getLogger("distlp")
    level = logger.level
    logger.setLevel(logging.INFO)
    logger.addHandler(display)
    try:
        yield display
    finally:
        logger.removeHandler(display)
        logger.setLevel(level)
        display.finish()
