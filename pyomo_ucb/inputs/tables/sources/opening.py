"""Tell what kind of file or object the data are, and open it."""

import json
import os
import re
from collections.abc import Mapping
from typing import Any

from pyomo_ucb.errors import DataError
from pyomo_ucb.files import read_bytes
from pyomo_ucb.inputs.tables.cells.numbers import is_number
from pyomo_ucb.inputs.tables.headers import Matcher
from pyomo_ucb.inputs.tables.sheet import Sheet
from pyomo_ucb.inputs.tables.sources.frames import needed_pyarrow
from pyomo_ucb.inputs.tables.sources.grid import check_row_count, from_rows
from pyomo_ucb.inputs.tables.sources.objects import from_object, is_series
from pyomo_ucb.inputs.tables.sources.text import decodings, from_text
from pyomo_ucb.inputs.tables.sources.workbooks import COMPOUND, ZIP, from_workbook

_JSON = re.compile(r'\s*(?:\{\s*["}]|\[\s*(?:[\[{\]]|[-\d][^\]]*\]\s*$))')
_ASIDE = re.compile(r"^[ \t]*(?://|```).*", re.MULTILINE)  # lines that JSON has no place for


def open_sheets(data: Any, matcher: Matcher, sheet: str | None) -> list[Sheet] | None:
    """A sheet for each file or frame; None for a bare array."""
    is_list = isinstance(data, list | tuple) and len(data) > 0
    several = is_list and all(map(_is_a_table, data)) and not all(map(is_series, data))
    parts = list(data) if several else [data]
    if sheet is not None and several and not any(_is_workbook(part) for part in parts):
        raise DataError(f"None of the data is a workbook, so there is no sheet {sheet!r}. Leave out `sheet`.")
    sheets = []
    for at, part in enumerate(parts):
        if isinstance(part, str | os.PathLike):
            sheets += from_file(part, matcher, sheet if not several or _is_workbook(part) else None)
        elif (found := from_object(part, f"table {at + 1}" if len(parts) > 1 else "the data", matcher)) is not None:
            sheets.append(found)
    return sheets or None


def _is_a_table(part: Any) -> bool:
    if isinstance(part, str):  # a list of texts may also be one column of numbers, with a slip in it
        return not is_number(part) and (os.path.exists(part) or bool(os.path.splitext(part)[1]))
    return isinstance(part, os.PathLike) or hasattr(part, "columns") or is_series(part)


def _is_workbook(part: Any) -> bool:
    return isinstance(part, str | os.PathLike) and read_bytes(part).startswith((ZIP, COMPOUND))


def from_file(path: Any, matcher: Matcher, sheet: str | None = None) -> list[Sheet]:
    """The kind of file is told by its content, whatever its name."""
    content, source = read_bytes(path), str(path)
    if content.startswith((ZIP, COMPOUND)):
        return from_workbook(content, source, matcher, sheet)
    if sheet is not None:
        raise DataError(f"{source} is not a workbook, so it has no sheet {sheet!r}. Leave out `sheet`.")
    if content.startswith(b"PAR1"):
        return [_from_parquet(content, source, matcher)]
    if content.lstrip(b"\xef\xbb\xbf\xff\xfe\0 \t\r\n")[:1] in (b"[", b"{", b"/", b"`"):
        check_row_count(_json_records(content), source)
        try:
            text = _ASIDE.sub("", next(decodings(content)))
        except UnicodeError:
            text = ""
        if _JSON.match(text):
            return [_from_json(text, source, matcher)]
    return [from_text(content, source, matcher)]


def _json_records(content: bytes) -> int:
    """At least how many rows there are: those that are records on lines of their own."""
    return content.count(b"\n{") + content.startswith(b"{")


def _from_parquet(content: bytes, source: str, matcher: Matcher) -> Sheet:
    pyarrow = needed_pyarrow(f"{source}, a Parquet file,")
    try:
        file = pyarrow.parquet.ParquetFile(pyarrow.BufferReader(content))
        check_row_count(file.metadata.num_rows, source)
        frame = file.read().to_pandas()
    except DataError:
        raise
    except (pyarrow.ArrowException, OSError, ValueError) as error:
        raise DataError(f"{source} is a damaged Parquet file ({error}). Write it again.") from None
    sheet = from_object(frame, source, matcher)
    assert sheet is not None
    return sheet


def _from_json(text: str, source: str, matcher: Matcher) -> Sheet:
    """Records, also one a line or wrapped in an object; columns; rows of numbers; and all that pandas writes."""
    data = _unwrapped(_loaded(text, source))
    if (sheet := from_object(data, source, matcher)) is not None:
        return sheet
    rows = [row if isinstance(row, list) else [row] for row in data]
    for at in (at for at, row in enumerate(rows) if all(cell is None for cell in row)):
        raise DataError(f"{source}, row {at + 1} is empty. Fill it in, or delete the row.")
    return from_rows(enumerate(rows, 1), source, matcher)


def _loaded(text: str, source: str) -> Any:
    decoder, values, end = json.JSONDecoder(), [], 0
    try:
        while start := re.compile(r"\S").search(text, end):
            value, end = decoder.raw_decode(text, start.start())
            values.append(value)
    except (ValueError, RecursionError) as error:
        raise DataError(f"{source} is damaged JSON ({error}). Correct it.") from None
    is_one_record = isinstance(values[0], dict) and not any(isinstance(v, dict | list) for v in values[0].values())
    return values if len(values) > 1 or is_one_record else values[0]


def _unwrapped(data: Any) -> Any:
    if not isinstance(data, Mapping):
        return data
    headers, rows = data.get("columns"), data.get("data")
    if isinstance(headers, list) and isinstance(rows, list) and all(isinstance(row, list) for row in rows):
        labels = data.get("index")
        if not isinstance(labels, list) or len(labels) != len(rows) or labels == list(range(len(rows))):
            return [headers, *rows]
        return [["", *headers], *([label, *row] for label, row in zip(labels, rows, strict=True))]
    lists = [value for value in data.values() if isinstance(value, list)]
    records = [value for value in lists if value and isinstance(value[0], Mapping)]
    return records[0] if len(records) == 1 else data
