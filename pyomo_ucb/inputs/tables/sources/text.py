"""Find the header and the rows in a text file, a workbook or a DataFrame."""

import codecs
import csv
import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_ucb import limits
from pyomo_ucb.checks import listing, suggestion
from pyomo_ucb.errors import DataError
from pyomo_ucb.files import read_bytes
from pyomo_ucb.inputs.tables.headers import Matcher, header_text
from pyomo_ucb.inputs.tables.numbers import is_blank, readings

_HEAD = 100  # rows in which the header is looked for
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"), (codecs.BOM_UTF32_BE, "utf-32"), (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"), (codecs.BOM_UTF16_BE, "utf-16"),
)  # fmt: skip
_CODE_PAGES = (
    "cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257", "cp932", "gb18030", "cp949",
    "cp950", "cp874", "mac_roman", "cp850", "cp866", "iso8859_2", "latin_1",
)  # fmt: skip
Rows = Iterable[tuple[int, Sequence[Any]]]  # each with its number in the file


@dataclass(frozen=True)
class Table:
    """Columns of cells, without empty rows. `headers` is None where there are only numbers."""

    source: str
    headers: list[str] | None
    columns: list[Sequence[Any]]
    numbers: Sequence[int]  # of the rows, as the user counts them
    delimiter: str | None = None
    counting: str = "row"


def from_frame(frame: Any, source: str) -> Table:
    import pandas as pd

    unnamed = isinstance(frame.columns, pd.RangeIndex)
    kept = np.flatnonzero(frame.notna().any(axis=1) | (frame.shape[1] == 1))
    frame = frame.iloc[kept]
    parts = [frame.iloc[:, at] for at in range(frame.shape[1])]
    headers = [header_text(header) for header in frame.columns]
    if not unnamed and not pd.api.types.is_numeric_dtype(frame.index):  # it may hold the label of a totals row
        parts, headers = [*parts, frame.index.to_flat_index().to_series()], [*headers, ""]
    columns = [
        part.to_numpy(float, na_value=np.nan) if part.dtype.kind in "fiub" else part.to_numpy(object, na_value=None)
        for part in parts
    ]
    return Table(source, None if unnamed else headers, columns, (kept + 1).tolist(), counting="data row")


def from_file(path: Any, matcher: Matcher, sheet: str | None = None) -> Table:
    """The kind of file is told by its content, whatever its name."""
    content, source = read_bytes(path), str(path)
    if content.startswith(b"PK\x03\x04"):
        return _from_workbook(content, source, matcher, sheet)
    if sheet is not None:
        raise DataError(f"{source} is not an xlsx workbook, so it has no sheet {sheet!r}. Leave out `sheet`.")
    if content.startswith(b"PAR1"):
        return _from_parquet(content, source)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise DataError(f"{source} is an old or encrypted Excel file. Save it as xlsx without a password, or CSV.")
    try:
        return _from_text(content, source, matcher)
    except (csv.Error, UnicodeError) as error:
        raise DataError(f"{source} is damaged, or is not a table ({error}). Save it as CSV or xlsx.") from None


def _from_parquet(content: bytes, source: str) -> Table:
    import pyarrow
    import pyarrow.parquet

    try:
        file = pyarrow.parquet.ParquetFile(pyarrow.BufferReader(content))
        if file.metadata.num_rows > limits.SCENARIOS:
            raise DataError(f"{source} is past the limit of {limits.SCENARIOS:,} rows. Solve on a sample.")
        return from_frame(file.read().to_pandas(), source)
    except (pyarrow.ArrowException, OSError, ValueError) as error:
        raise DataError(f"{source} is a damaged Parquet file ({error}). Write it again.") from None


def _from_workbook(content: bytes, source: str, matcher: Matcher, sheet: str | None) -> Table:
    import openpyxl

    try:
        if sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(content)).infolist()) > limits.FILE_BYTES:
            raise DataError(f"{source} unpacks past the limit of {limits.FILE_BYTES // 2**20} MB. Use Parquet.")
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions, which hold no values
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            sheets = {each.title: each for each in book.worksheets}
            if sheet is not None and sheet not in sheets:
                raise DataError(f"{source} has no sheet {sheet!r}. {suggestion(sheet, sheets)}")
            for each in sheets.values():
                each.reset_dimensions()  # some programs state them wrongly
            rows = {name: lambda at=at: enumerate(at.iter_rows(values_only=True), 1) for name, at in sheets.items()}
            scores = {name: _find_header(rows[name](), matcher)[0] for name in sheets if sheet in (None, name)}
            best = [name for name, score in scores.items() if score == max(scores.values())]
            if len(best) > 1 and scores[best[0]] == len(matcher.names):
                raise DataError(
                    f"{source} is ambiguous: the sheets {listing(best)} all have the columns. Name one with "
                    "sheet= or --sheet."
                )
            named = f"{source}, sheet {best[0]}" if len(sheets) > 1 else source
            return _table(rows[best[0]](), named, matcher, None)
    except DataError:
        raise
    except Exception as error:  # openpyxl lets through whatever its zip and XML readers raise
        raise DataError(f"{source} is damaged, or is not an xlsx workbook ({error}). Save it again.") from None


def _texts(content: bytes) -> Iterator[str]:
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


def _lines(text: str, delimiter: str) -> Rows:
    lines = io.StringIO(text, newline=None)
    trimmed = (" ".join(line.split()) if delimiter == " " or line.isspace() else line for line in lines)
    reader = csv.reader(trimmed, delimiter=delimiter, skipinitialspace=True)
    return ((reader.line_num, row) for row in reader)


def _from_text(content: bytes, source: str, matcher: Matcher) -> Table:
    """A code page shows only in the header, so the one under which the names match is the right one."""
    best: tuple[tuple[Any, ...], str, str] | None = None
    for whole in _texts(content):
        text = whole.rstrip("\x1a\0")
        declared = re.match(r'"?sep=(.)"?\s*[\r\n]', text)
        for delimiter in declared[1] if declared else ",;\t| ":
            head = list(itertools.islice(_lines(text, delimiter), 3 * _HEAD))
            score, at = _find_header(head, matcher)
            widths = [len(_trimmed(row)) for _, row in head[at:] if _trimmed(row)] or [0]
            numeric = 0 if score else sum(sum(_numeric(row)) for _, row in head[at:])
            fit = score, max(widths) <= widths[0] or delimiter != ",", widths[0] > 1 and delimiter != " ", numeric
            if best is None or fit > best[0]:
                best = fit, text, delimiter
        if best is not None and best[0][0] == len(matcher.names):
            break
    assert best is not None
    (_, _, several, _), text, delimiter = best
    # One column shows no delimiter, unless a comma in it had to be quoted.
    shown = delimiter if several or (delimiter == "," and '"' in text) else None
    return _table(_lines(text, delimiter), source, matcher, shown)


def _trimmed(row: Sequence[Any]) -> Sequence[Any]:
    end = len(row)
    while end and is_blank(row[end - 1]):
        end -= 1
    return row[:end]


def _numeric(row: Sequence[Any]) -> list[bool]:
    """For each cell that is not blank, whether it is a number."""
    return [bool(readings(c)) if isinstance(c, str) else isinstance(c, int | float) for c in row if not is_blank(c)]


def _find_header(rows: Rows, matcher: Matcher) -> tuple[int, int]:
    """How many names the likeliest header matches, and its place among the rows."""
    head = [_trimmed(row) for _, row in itertools.islice(rows, _HEAD)]
    filled = [at for at, row in enumerate(head) if row]
    numeric = next((at for at in filled if all(_numeric(head[at]))), len(head))
    # A row of numbers is a header only if it is the first such, and names everything, as "1,2,3" may.
    scores = {at: matcher.score(head[at]) for at in filled if at <= numeric}
    if scores.get(numeric, 0) < len(matcher.names):
        scores.pop(numeric, None)
    if not any(scores.values()):  # the first row with a number is data, and the one above may be its header
        first = next((at for at in filled if any(_numeric(head[at]))), filled[0] if filled else len(head))
        above = [at for at in filled if at < first][-1:]
        return 0, next((at for at in above if len(head[at]) >= len(head[first])), first)
    at = max(scores, key=lambda at: (scores[at], at != numeric, len(head[at]), -at))
    return scores[at], at


def _table(rows: Rows, source: str, matcher: Matcher, delimiter: str | None) -> Table:
    rows = iter(rows)
    head = list(itertools.islice(rows, _HEAD))
    score, at = _find_header(head, matcher)
    if at == len(head):
        raise DataError(f"{source} is empty. It needs a header, and a row for each observation.")
    named = bool(score) or not any(_numeric(head[at][1]))
    headers = [header_text(cell) for cell in head[at][1]]
    if named:
        matcher.match(headers, source)
    is_text, width = isinstance(head[at][1], list), len(headers)
    columns: list[list[Any]] = [[] for _ in headers]
    numbers: list[int] = []
    gap = None
    for number, row in itertools.chain(head[at + named :], rows):
        if not row or (is_blank(row[0]) and not _trimmed(row)):
            if is_text and width == 1 and row == [""]:  # how a writer marks an empty cell that stands alone
                gap = gap or number
            continue
        if is_text and len(row) > width and len(_trimmed(row)) > width:
            raise DataError(
                f"{source}, row {number} has {len(_trimmed(row))} cells for {width} columns: column {width + 1} "
                f"holds {row[width]!r}. Quote any cell that holds the delimiter, or give the column a header."
            )
        if gap is not None or len(numbers) == limits.SCENARIOS:
            why = f", row {gap}, column {headers[0]!r} is empty. Fill it in, or delete the row"
            raise DataError(source + (why if gap else f" is past the limit of {limits.SCENARIOS:,} rows") + ".")
        numbers.append(number)
        for column, cell in zip(columns, itertools.chain(row, itertools.repeat(None)), strict=False):
            column.append(cell)
    if not named:
        columns = [column for column in columns if not all(map(is_blank, column))]
    return Table(source, headers if named else None, list(columns), numbers, delimiter)
