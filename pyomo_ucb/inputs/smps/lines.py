"""The lines of an SMPS file, split into fields, each knowing where it stands."""

import codecs
import math
import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NoReturn

from pyomo_ucb.checks import suggestion
from pyomo_ucb.errors import DataError
from pyomo_ucb.files import read_bytes

_STRAY = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\x7f-\xa0\ufeff]")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eEdD][+-]?\d+)?|[+-]?inf(inity)?", re.IGNORECASE | re.ASCII)
_FIXED_FIELDS = ((1, 3), (4, 12), (14, 22), (24, 36), (39, 47), (49, 61))
_INFINITE = 1e20
_QUALIFIERS = {
    "DISCRETE", "NORMAL", "UNIFORM", "REPLACE", "ADD", "MULTIPLY", "IMPLICIT", "EXPLICIT", "LP", "IP", "MIP", "MAX",
    "MIN", "MAXIMIZE", "MINIMIZE",
}  # fmt: skip


@dataclass(frozen=True, slots=True)
class Line:
    path: Path
    number: int
    fields: list[str]
    section: str  # the keyword of the section that it is in, or that it opens
    is_header: bool

    @property
    def place(self) -> str:
        return f"{self.path}, line {self.number}"

    def fail(self, message: str) -> NoReturn:
        raise DataError(f"{self.place}: {message}")

    def value(self, text: str, *, bound: bool = False) -> float:
        """The number in `text`; only a `bound` may be infinite."""
        if not is_number(text):
            self.fail(f"expected a number, found {text!r}.")
        value = float(text.lower().replace("d", "e"))
        if abs(value) < _INFINITE:
            return value
        if not bound:
            self.fail(f"{text} is too large here: only a bound or a right-hand side may be infinite.")
        return math.copysign(math.inf, value)


def is_number(text: str) -> bool:
    return _NUMBER.fullmatch(text) is not None


def _decoded(raw: bytes) -> str:
    try:
        return raw.decode()
    except UnicodeDecodeError:
        return raw.removeprefix(codecs.BOM_UTF8).decode("latin-1")


def _fixed_fields(text: str) -> list[str] | None:
    """None if the line does not keep to MPS's columns. A long period name may run past the fifth field."""
    fields = [text[start:stop].strip() for start, stop in _FIXED_FIELDS]
    overflowing = [*fields[:4], *text[_FIXED_FIELDS[4][0] :].split()]
    for reading in (fields, overflowing):
        if "\t" not in text and " ".join(reading).split() == text.split():
            return [field for field in reading if field]
    return None


def read_lines(path: Path, sections: Collection[str], fixed: bool) -> Iterator[Line]:
    """Every line up to ENDATA but comments. With `fixed`, fields lie in MPS's columns and may hold spaces."""
    content = read_bytes(path)
    if content[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE):
        content = content.decode("utf-16", errors="replace").encode()
    section, number = "", 0
    numbered = enumerate(content.splitlines(), 1)
    for number, raw in numbered:
        text = _STRAY.sub(" ", _decoded(raw).lstrip("\ufeff"))
        fields = text.split()
        if not fields or text[0] == "*" or fields[0].strip("*") == "":
            continue
        keyword = fields[0].upper()
        flush = not text[0].isspace()
        if keyword in ("ENDATA", "ENDDATA") and (flush or len(fields) <= 2):  # the problem's name may follow
            _check_nothing_is_lost(path, numbered)
            return
        # Data need no indent in free format, and may begin with the word RHS or RANGES.
        is_header = flush and keyword in sections and not (keyword[0] == "R" and len(fields) > 2)
        is_header = is_header or (keyword in sections and _can_only_be_a_header(fields, section))
        if is_header:
            section = keyword
        elif fixed:
            fields = _fixed_fields(text) or fields
        line = Line(path, number, _uncommented(fields), section, is_header)
        if not is_header and (not section or (flush and len(fields) < 3 and section not in ("ROWS", "OBJSENSE"))):
            line.fail(f"{fields[0]!r} is not a section that is read here. {suggestion(keyword, sections)}")
        yield line
    raise DataError(f"{path}, line {max(number, 1)}: the file ends without ENDATA. It may have been cut short.")


def _check_nothing_is_lost(path: Path, after_the_end: Iterator[tuple[int, bytes]]) -> None:
    """Some programs write an objective's quadratic terms after ENDATA."""
    for number, raw in after_the_end:
        if raw.upper().startswith((b"QMATRIX", b"QUADOBJ", b"QSECTION", b"QCMATRIX")):
            raise DataError(f"{path}, line {number}: quadratic terms are not read. Write the model in Pyomo.")


def _can_only_be_a_header(fields: list[str], section: str) -> bool:
    """Whether an indented line that begins with a section's keyword is no data, as that of a column TIME would be."""
    if not section or len(fields) == 1:
        return True
    return all(
        word.upper() in _QUALIFIERS or (fields[0].upper() == "SCENARIOS" and word.isdigit()) for word in fields[1:]
    )


def _uncommented(fields: list[str]) -> list[str]:
    return fields[: next((at for at in range(2, len(fields)) if fields[at] == "$"), len(fields))]


class Names:
    """Names in order. A look-up ignores letter case and quotes where the exact name is not there."""

    def __init__(self, kind: str) -> None:
        self.kind = kind
        self.listed: list[str] = []
        self.exact: dict[str, int] = {}
        self._folded: dict[str, int | None] = {}

    def add(self, name: str) -> int:
        self.exact[name] = at = len(self.listed)
        self.listed.append(name)
        self._folded[name.casefold()] = None if name.casefold() in self._folded else at
        return at

    def find(self, name: str) -> int | None:
        at = self.exact.get(name)
        return self._folded.get(name.strip("'\"").casefold()) if at is None else at

    def index(self, name: str, line: Line) -> int:
        at = self.find(name)
        if at is None:
            line.fail(f"the core has no {self.kind} {name!r}. {suggestion(name, self.listed[:2000])}")
        return at
