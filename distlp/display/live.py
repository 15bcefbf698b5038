"""The terminal's display: the plain lines, and below them a bar or the latest check, redrawn in place."""

import time

from rich.console import Console
from rich.live import Live
from rich.progress import BarColumn, TaskProgressColumn, TextColumn, TimeElapsedColumn, TimeRemainingColumn
from rich.progress import Progress as Bars
from rich.text import Text

from distlp.display.plain import PlainDisplay
from distlp.result import Progress


class LiveDisplay(PlainDisplay):
    def __init__(self) -> None:
        super().__init__()
        self._console = Console(stderr=True)
        columns = TextColumn("{task.description}"), BarColumn(), TaskProgressColumn(), TimeElapsedColumn()
        self._bars = Bars(*columns, TextColumn("left"), TimeRemainingColumn(), console=self._console)
        self._live = Live("", console=self._console, transient=True, refresh_per_second=5, redirect_stdout=False)
        self._live.start()

    def line(self, text: str) -> None:
        self._console.print(Text(text), soft_wrap=True)

    def meter(self, phase: str, done: float, total: float | None) -> None:
        if self._note(phase, done, time.monotonic()):
            for task in self._bars.task_ids:
                self._bars.remove_task(task)
            self._bars.add_task(phase)
            self._live.update(self._bars)
        self._bars.update(self._bars.task_ids[0], completed=done, total=total)

    def check(self, progress: Progress) -> None:
        row = self.row(progress)
        super().check(progress)
        self._live.update("" if progress is self._printed else Text(row, style="bold", no_wrap=True))

    def finish(self) -> None:
        self._live.stop()
        super().finish()
