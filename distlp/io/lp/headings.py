"""The sections of a file, and telling their headings from variables of the same name."""

from collections.abc import Callable
from dataclasses import dataclass

from distlp.io.lp import parser
from distlp.io.lp.lexer import COLON, END, EQUAL, FREE, GREATER, INDENTED, LESS, SIGNED, STARTS_LINE
from distlp.io.lp.tokens import Tokens


@dataclass(frozen=True)
class Section:
    name: str
    """For one with no shape, the feature that it must not have."""
    shape: int = parser.NOTHING


START, FINISH = Section("start"), Section("end")
MINIMISE, MAXIMISE = Section("min", parser.OBJECTIVE), Section("max", parser.OBJECTIVE)
ROWS, CUTS = Section("rows", parser.ROWS), Section("user cuts", parser.ROWS)
BOUNDS = Section("bounds", parser.BOUNDS)
INTEGERS, BINARIES = Section("integers", parser.VARIABLES), Section("binaries", parser.VARIABLES)

_SPELLINGS = {
    MINIMISE: "min, minimize, minimise, minimum",
    MAXIMISE: "max, maximize, maximise, maximum",
    ROWS: "subject to, such that, st, st., s.t., s.t, lazy constraints, lazy constraint",
    CUTS: "user cuts, user cut",
    BOUNDS: "bound, bounds",
    INTEGERS: "gen, general, generals, int, integer, integers",
    BINARIES: "bin, binary, binaries",
    Section("semi-continuous columns"): "semi, semis, semi -continuous, semi continuous, semi -integer, semi -integers",
    Section("SOS constraints"): "sos",
    Section("piecewise-linear functions"): "pwl, pwlobj",
    Section("general constraints"): "general constraints, general constraint, gencons",
    Section("several scenarios"): "scenario",
    FINISH: "end",
}
SECTIONS = {words.encode(): section for section, all_ in _SPELLINGS.items() for words in all_.split(", ")}


def heading_at(tokens: Tokens, at: int) -> tuple[Section | None, int]:
    """The section that these words would start, and how many tokens they take."""
    first, second = tokens[at], tokens[at + 1]
    is_pair = not second.has(STARTS_LINE) and (pair := first.word + b" " + second.word) in SECTIONS
    length = 1 + is_pair
    return SECTIONS.get(pair if is_pair else first.word), length + (tokens[at + length].kind == COLON)


def is_heading(tokens: Tokens, at: int, current: Section, is_variable: Callable[[bytes], bool]) -> bool | None:
    """Of a keyword, which may also name a variable, as `gen` and `bin` often do. None if it could be either."""
    (section, length), token, following = heading_at(tokens, at), tokens[at], tokens[at + 1]
    if section is None or length > 1 or current.shape == parser.NOTHING:
        return section is not None
    stands_out = token.has(STARTS_LINE) and not token.has(INDENTED)
    if current.shape == parser.VARIABLES:
        if not is_variable(token.text) or (section is FINISH and following.kind == END):
            return True
        return None if stands_out and following.has(STARTS_LINE) else False
    if following.kind in (LESS, GREATER, EQUAL):
        return False
    may_precede_sign = section.shape in (parser.OBJECTIVE, parser.ROWS, parser.BOUNDS)
    if tokens.stage == parser.AFTER_TERM and at == tokens.position:  # no variable could stand here
        return True
    if current.shape == parser.OBJECTIVE or at > tokens.position:
        if not token.has(STARTS_LINE) and token.line != tokens.first_line:
            return False
        return may_precede_sign or section is FINISH or (stands_out and not following.has(SIGNED))
    if current is BOUNDS and following.has(FREE) and not following.has(STARTS_LINE):
        return False
    return not following.has(SIGNED) or (
        may_precede_sign and (following.has(STARTS_LINE) or not is_variable(token.text))
    )
