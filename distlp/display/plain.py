"""Progress as plain lines, for logs."""

import logging
import time

import click

from distlp.messages.wording import duration, printable
from distlp.result import Progress

HEADINGS = f"{'step':>10} {'objective':>16} {'primal res':>10} {'dual res':>9} {'gap':>8} {'steps/s':>9} {'time':>12}"
_LINE_SECONDS = (1.0, 30.0)
"""Lines come often at first, then at a tenth of the time so far, within these limits."""
_PHASE_LINE_SECONDS = 5.0


class Display(logging.Handler):
    """Shows nothing: the display of `--quiet`."""

    def emit(self, record: logging.LogRecord) -> None:
        self.line(printable(("warning: " if record.levelno >= logging.WARNING else "") + record.getMessage()))

    def line(self, text: str) -> None:
        pass

    def meter(self, phase: str, done: float, total: float | None) -> None:
        pass

    def check(self, progress: Progress) -> None:
        pass

    def finish(self) -> None:
        pass


class PlainDisplay(Display):
    def __init__(self) -> None:
        super().__init__()
        self._phase, self._phase_shown, self._done = "", 0.0, 0.0
        self._phase_began, self._done_at_first = 0.0, 0.0
        self._printed: Progress | None = None
        self._latest: Progress | None = None

    def line(self, text: str) -> None:
        click.echo(text, err=True)

    def meter(self, phase: str, done: float, total: float | None) -> None:
        now = time.monotonic()
        self._note(phase, done, now)
        elapsed, gained = now - self._phase_began, done - self._done_at_first
        if now - self._phase_shown >= min(max(_PHASE_LINE_SECONDS, elapsed / 10), _LINE_SECONDS[1]):
            self._phase_shown = now
            if total and gained:
                self.line(f"{phase}: {done / total:.0%}, about {duration(elapsed * (total - done) / gained)} left")
            elif elapsed:
                self.line(f"{phase}: {duration(elapsed)}")

    def check(self, progress: Progress) -> None:
        self._latest, self._phase = progress, ""
        pause = min(max(progress.seconds / 10, _LINE_SECONDS[0]), _LINE_SECONDS[1])
        if self._printed is None or progress.seconds - self._printed.seconds >= pause:
            self._print_latest()

    def finish(self) -> None:
        self._print_latest()

    def _note(self, phase: str, done: float, now: float) -> bool:
        """Returns whether the phase begins here. One whose count falls has begun again."""
        is_another = phase != self._phase
        if begins := is_another or done < self._done:
            self._phase, self._phase_began, self._done_at_first = phase, now, done
        if is_another:
            self._phase_shown = now
            if phase == "writing":  # the last check belongs above it
                self._print_latest()
        self._done = done
        return begins

    def _print_latest(self) -> None:
        if self._latest is not None and self._latest is not self._printed:
            if self._printed is None:
                self.line(HEADINGS)
            self.line(self.row(self._latest))
            self._printed = self._latest

    def row(self, now: Progress) -> str:
        before = self._printed or now
        seconds = now.seconds - before.seconds
        rate = (now.iterations - before.iterations) / seconds if seconds > 0 else 0.0
        speed = "" if not rate else f"{rate:,.0f}" if rate >= 100 else f"{rate:.3g}"
        return (
            f"{now.iterations:>10,} {now.objective:>16.9g} {now.primal_residual:>10.1e} {now.dual_residual:>9.1e} "
            f"{now.gap:>8.1e} {speed:>9} {duration(now.seconds):>12}"
        )
