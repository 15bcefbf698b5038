"""A window of tokens that slides through a file, and the parser's records from it."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from distlp.model.pieces import Floats, Indices
from distlp.storage.compression import Unreadable
from distlp.storage.lp import lexer, parser
from distlp.storage.text.decimals import parse_slowly
from distlp.storage.text.findings import Findings
from distlp.storage.text.names import Bytes, Names

_BATCH_LENGTH = 1 << 16


@dataclass(frozen=True)
class Token:
    kind: int
    flags: int
    text: bytes
    line: int

    @property
    def word(self) -> bytes:
        """The token in lower case, with a hyphen for a minus sign."""
        return b"-" * bool(self.flags & lexer.NEGATIVE) + self.text.lower()

    def has(self, flag: int) -> bool:
        return bool(self.flags & flag)


@dataclass(frozen=True)
class Records:
    """The parser's records of one role."""

    text: Bytes
    start: Indices
    stop: Indices
    line: Indices
    row: Indices
    value: Floats
    lower: Floats
    upper: Floats

    def __len__(self) -> int:
        return len(self.line)

    def numbered(self, names: Names) -> Indices:
        return names.number(self.text, self.start, self.stop)


class Tokens:
    """Indices into the window hold until the next `parse`."""

    def __init__(self, blocks: Iterator[bytes], findings: Findings) -> None:
        self._blocks, self._findings = blocks, findings
        self._text, self._limit, self._count, self._has_all_text = b"", 0, 0, False
        self.ends_in_newline = False
        self._cursor = np.zeros(len(lexer.CURSOR_ITEMS), np.int64)
        self._cursor[lexer.NEXT_FLAGS] = lexer.STARTS_LINE
        room = _BATCH_LENGTH + 4 * parser.LOOKAHEAD
        self._tokens, self._values = np.zeros((len(lexer.TOKEN_ITEMS), room), np.int64), np.zeros(room)
        self._state, self._sides = np.zeros(len(parser.STATE_ITEMS), np.int64), np.zeros(len(parser.SIDE_ITEMS))
        self._records = np.empty((len(parser.RECORD_ITEMS), room), np.int64)
        self._numbers = np.empty((len(parser.NUMBER_ITEMS), room))
        self._slide()
        self.first_line = self._state[parser.FIRST_LINE] = self[0].line

    def __getitem__(self, index: int) -> Token:
        kind, flags, start, stop, line = self._tokens[:, index].tolist()
        return Token(kind, flags, self._text[start:stop], line)

    @property
    def position(self) -> int:
        return int(self._state[parser.NEXT])

    @property
    def stage(self) -> int:
        return int(self._state[parser.STAGE])

    @property
    def rows_read(self) -> int:
        return int(self._state[parser.ROWS_READ])

    def parse(self, section: int) -> tuple[int, int]:
        """As `parser.parse`. Twice its lookahead follows the token that is returned."""
        if self.position >= self._stop:
            self._slide()
        buffers = self._state, self._sides, self._records, self._numbers
        return parser.parse(section, self._tokens, self._values, self._stop, *buffers)

    def records(self, role: int) -> Records:
        """The records of the last `parse`."""
        made = np.flatnonzero(self._records[parser.ROLE, : self._state[parser.MADE]] == role)
        tokens = self._records[parser.TOKEN, made]
        start, stop, line = (self._tokens[item].take(tokens) for item in (lexer.START, lexer.STOP, lexer.LINE))
        text, row = np.frombuffer(self._text, np.uint8), self._records[parser.ROW].take(made)
        return Records(text, start, stop, line, row, *(numbers.take(made) for numbers in self._numbers))

    def set_kind(self, index: int, kind: int) -> None:
        self._tokens[lexer.KIND, index] = kind

    def skip(self, count: int, stage: int = parser.BETWEEN) -> None:
        self._state[parser.NEXT] += count
        self._state[parser.STAGE] = stage

    def forget_rows(self, kept: int) -> None:
        self._state[parser.ROWS_READ] = kept

    @property
    def _stop(self) -> int:
        return self._count - 2 * parser.LOOKAHEAD

    def _slide(self) -> None:
        """Drop the tokens that are done with, and add more. After the last come as many `END` as are looked at."""
        kept = slice(self.position, self._count)
        self._count, self._state[parser.NEXT] = self._count - self.position, 0
        self._tokens[:, : self._count], self._values[: self._count] = self._tokens[:, kept], self._values[kept]
        while self._stop <= 0:
            if self._cursor[lexer.POSITION] < self._limit:
                self._lex()
            elif not self._has_all_text:
                self._take_block()
            else:
                last_line = max(int(self._cursor[lexer.LINES_READ]) + (not self.ends_in_newline), 1)
                self._tokens[:, self._count] = lexer.END, 0, 0, 0, last_line
                self._count += 1

    def _lex(self) -> None:
        text, known, room = np.frombuffer(self._text, np.uint8), self._count, _BATCH_LENGTH + 2 * parser.LOOKAHEAD
        self._count = lexer.lex(text, self._limit, self._cursor, self._tokens, self._values, known, room)
        for index in (known + np.flatnonzero(np.isnan(self._values[known : self._count]))).tolist():
            if (token := self[index]).kind == lexer.NUMBER:
                self._values[index] = parse_slowly(token.word)

    def _take_block(self) -> None:
        """Of the old text, only that of the window's few tokens is kept, however long the comments between them."""
        try:
            block = next(self._blocks, None)
        except Unreadable as error:
            unread = self._text.count(b"\n", self._cursor[lexer.POSITION])
            raise self._findings.refusal(self._cursor[lexer.LINES_READ] + unread + 1, str(error)) from None
        texts = [self[index].text for index in range(self._count)]
        edges = np.cumsum([0, *map(len, texts)])
        self._tokens[lexer.START, : self._count], self._tokens[lexer.STOP, : self._count] = edges[:-1], edges[1:]
        self._has_all_text, self.ends_in_newline = block is None, self._text.endswith(b"\n")
        self._text = b"".join([*texts, self._text[self._cursor[lexer.POSITION] :], b"\n" if block is None else block])
        self._cursor[lexer.POSITION] = edges[-1]
        self._limit = len(self._text) - (1 if block is None else lexer.MARGIN)
