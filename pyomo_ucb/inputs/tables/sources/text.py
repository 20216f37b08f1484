"""Text files, whose encoding and delimiter are told from their content."""

import codecs
import csv
import io
import itertools
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from pyomo_ucb import limits
from pyomo_ucb.errors import DataError
from pyomo_ucb.inputs.tables.cells.numbers import is_number
from pyomo_ucb.inputs.tables.headers import Matcher
from pyomo_ucb.inputs.tables.sheet import Sheet
from pyomo_ucb.inputs.tables.sources.grid import HEAD, Head, Rows, check_row_count, from_rows, trimmed

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"), (codecs.BOM_UTF32_BE, "utf-32"), (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"), (codecs.BOM_UTF16_BE, "utf-16"),
)  # fmt: skip
_CODE_PAGES = (
    "cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257", "cp932", "gb18030", "cp949",
    "cp950", "cp874", "mac_roman", "cp850", "cp866", "iso8859_2", "latin_1",
)  # fmt: skip
_CHUNK = 2**22  # bytes


def decodings(content: bytes) -> Iterator[str]:
    """The text under each encoding that it may have."""
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            yield content.decode(encoding, "replace" if encoding == "utf-8-sig" else "strict")
            return
    even, odd = content[:2000:2].count(0), content[1:2000:2].count(0)
    if even + odd > len(content[:2000]) / 5:
        yield content.decode("utf-16-le" if odd > even else "utf-16-be")
        return
    for encoding in ("utf-8", *_CODE_PAGES):
        try:
            yield content.decode(encoding)
        except UnicodeError:
            continue
        if encoding == "utf-8":
            return


def _parts(text: str) -> Iterator[str]:
    """Whole lines, some thousands at a time, so that reading the first few does not copy a large file."""
    start = 0
    while start < len(text):
        stop = text.find("\n", start + 2**16) + 1 or len(text)
        yield text[start:stop]
        start = stop


def _lines(text: str, delimiter: str) -> Rows:
    lines = itertools.chain.from_iterable(io.StringIO(part, newline=None) for part in _parts(text))
    tidied = (" ".join(line.split()) if delimiter == " " or line.isspace() else line for line in lines)
    reader = csv.reader(tidied, delimiter=delimiter, skipinitialspace=True)
    return ((reader.line_num, row) for row in reader)


def from_text(content: bytes, source: str, matcher: Matcher) -> Sheet:
    check_row_count(_row_count(content), source)
    try:
        text, delimiter, several = _best_reading(content, matcher)
        # One column shows no delimiter, unless a comma in it had to be quoted.
        shown = delimiter if several or (delimiter == "," and '"' in text) else None
        return from_rows(_lines(text, delimiter), source, matcher, shown)
    except (csv.Error, UnicodeError) as error:
        raise DataError(f"{source} is damaged, or is not a table ({error}). Save it as CSV or xlsx.") from None


def _row_count(content: bytes) -> int:
    """The lines that are not empty, less a header, counted without parsing them."""
    ending = b"\n" if b"\n" in content else b"\r"
    count = content.count(ending) + 1
    if count <= limits.SCENARIOS:  # which settles it for most files
        return count
    count, is_after_text = 0, False
    for start in range(0, len(content), _CHUNK):
        chunk = np.frombuffer(content[start : start + _CHUNK].translate(None, b"\0 \t"), np.uint8)
        is_text = np.r_[is_after_text, (chunk != ord("\n")) & (chunk != ord("\r"))]
        count, is_after_text = count + int((is_text[1:] & ~is_text[:-1]).sum()), bool(is_text[-1])
    return count - bool(re.match(rb"[^\r\n]*[A-Za-z]", content))


def _best_reading(content: bytes, matcher: Matcher) -> tuple[str, str, bool]:
    """The text, its delimiter, and whether that parts several columns. The names match under the right code page."""
    best: tuple[tuple[Any, ...], str, str] | None = None
    for whole in decodings(content):
        text = whole.rstrip("\x1a\0")
        declared = re.match(r'"?sep=(.)"?\s*[\r\n]', text)
        start = text[: 2**20]
        for delimiter in declared[1] if declared else [each for each in ",;\t| " if each == "," or each in start]:
            fit = _fit(text, delimiter, matcher)
            if best is None or fit > best[0]:
                best = fit, text, delimiter
        if start.isascii() or (best is not None and best[0][0] >= len(matcher.names) + len(matcher.others)):
            break
    assert best is not None
    fit, text, delimiter = best
    return text, delimiter, fit[-2]


def _fit(text: str, delimiter: str, matcher: Matcher) -> tuple[int, bool, bool, bool, int]:
    """How well the delimiter parts the first rows, with the weightiest sign first."""
    rows = list(itertools.islice(_lines(text, delimiter), 3 * HEAD))
    head = Head(rows, matcher)
    body = [trimmed(row) for _, row in rows[head.at :] if trimmed(row)] or [[]]
    # Spaces part the words of any title or label, so that a name may stand alone by chance.
    matched = (head.named if delimiter == " " else head.mentioned()) + head.hinted
    is_even = max(map(len, body)) <= len(body[0]) or delimiter != ","
    leaves_another = all(re.search(r"[;\t|]", "".join(row)) for row in body)
    several = len(body[0]) > 1 and delimiter != " "
    numeric = 0 if head.named else sum(is_number(cell) for row in body[:HEAD] for cell in row)
    return matched, is_even, not leaves_another, several, numeric
