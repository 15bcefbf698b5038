"""Walking through a file: batches of records from the scanner, and the keyword lines between them."""

import re
from collections.abc import Iterator

import numpy as np

from distlp.storage.compression import Unreadable
from distlp.storage.mps import scanner
from distlp.storage.mps.records import Records
from distlp.storage.mps.refusals import explain
from distlp.storage.text.blocks import LINE_TOO_LONG
from distlp.storage.text.decimals import parse_slowly
from distlp.storage.text.findings import Findings
from distlp.storage.text.names import MAX_NAME_BYTES, Names

_BATCH_LENGTH = 1 << 15
_WORD = re.compile(rb"[^\0- ]+")


class Lines:
    def __init__(self, blocks: Iterator[bytes], findings: Findings) -> None:
        self._blocks, self._findings = blocks, findings
        self._block = b""
        self._cursor = np.zeros(len(scanner.CURSOR_ITEMS), np.int64)
        self._fields = np.zeros(2 * scanner.MAX_FIELDS + 2, np.int64)
        self._records = np.zeros((len(scanner.RECORD_ITEMS), _BATCH_LENGTH), np.int64)
        self._values = np.empty(_BATCH_LENGTH)

    @property
    def number(self) -> int:
        """The number of the line read last."""
        return int(self._cursor[scanner.LINES_READ])

    def starts_with(self, text: bytes) -> bool:
        return self._has_text() and self._block.startswith(text)

    def records(self, section: int, targets: Names) -> Iterator[Records]:
        """The data from here to the next keyword line or the end of the file."""
        while self._has_text():
            text = np.frombuffer(self._block, np.uint8)
            table = targets.slots, targets.offsets, targets.letters
            status, count = scanner.scan(text, section, self._cursor, *table, self._fields, self._records, self._values)
            if count:
                yield self._batch(count)
            if status == scanner.KEYWORD_LINE:
                return
            if status != scanner.PAUSED:
                line = self._take_line()
                message = LINE_TOO_LONG if status == scanner.LONG_LINE else explain(section, line, targets)
                raise self._findings.refusal(self.number, message)

    def next_line(self) -> bytes | None:
        """The next line that is neither blank nor a comment, stripped; None at the end of the file."""
        next(self.records(scanner.OTHER, Names()), None)
        return self._take_line().strip(bytes(range(33))) if self._has_text() else None

    def skip_to(self, pattern: re.Pattern[bytes]) -> bytes | None:
        """The next line whose start matches; None at the end of the file."""
        while self._has_text():
            start = int(self._cursor[scanner.POSITION])
            match = pattern.search(self._block, start)
            end = match.start() if match else len(self._block)
            self._cursor[scanner.LINES_READ] += self._block.count(b"\n", start, end)
            self._cursor[scanner.POSITION] = end
            if match:
                return self._take_line()
        return None

    def _has_text(self) -> bool:
        if self._cursor[scanner.POSITION] == len(self._block):
            try:
                self._block = next(self._blocks, b"")
            except Unreadable as error:
                raise self._findings.refusal(self.number + 1, str(error)) from None
            self._cursor[scanner.POSITION] = 0
        return bool(self._block)

    def _take_line(self) -> bytes:
        start = int(self._cursor[scanner.POSITION])
        end = self._block.index(b"\n", start)
        self._cursor[scanner.POSITION] = end + 1
        self._cursor[scanner.LINES_READ] += 1
        return self._block[start:end]

    def _batch(self, count: int) -> Records:
        line, kind, owner_start, owner_end, target, target_start, target_end, value_start = self._records[:, :count]
        values = self._values[:count]
        for k in np.flatnonzero(np.isnan(values)):
            values[k] = parse_slowly(next(_WORD.finditer(self._block, value_start[k]))[0])
        message = f"a name is longer than {MAX_NAME_BYTES} bytes; shorten it"
        is_long = (owner_end - owner_start > MAX_NAME_BYTES) | (
            (target < 0) & (target_end - target_start > MAX_NAME_BYTES)
        )
        self._findings.refuse_any(is_long, line, message)
        text = np.frombuffer(self._block, np.uint8)
        return Records(text, line, kind, owner_start, owner_end, target, target_start, target_end, values)
