"""Workbooks: xlsx through openpyxl, which shows formulas and errors, and xls, xlsb and ods through calamine."""

import io
import re
import struct
import zipfile
from collections.abc import Callable
from functools import partial
from typing import Any
from xml.etree import ElementTree

from pyomo_ucb import limits
from pyomo_ucb.backends.internals.patches import warnings_silenced
from pyomo_ucb.checks import listing, suggestion
from pyomo_ucb.errors import DataError
from pyomo_ucb.inputs.tables.cells.dates import Serial1904, is_serial
from pyomo_ucb.inputs.tables.cells.numbers import Uncomputed
from pyomo_ucb.inputs.tables.headers import Matcher, find_header, header_text
from pyomo_ucb.inputs.tables.sheet import Sheet
from pyomo_ucb.inputs.tables.sources.grid import Book, Head, Rows, from_rows
from pyomo_ucb.inputs.tables.sources.xlsx import open_xlsx

ZIP, COMPOUND = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
Marks = dict[tuple[int, int], str]  # what to put in a cell that a reader leaves empty, by row and column from 0
_ODS = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"
# How each format says that its dates count from 1904.
_XLS_1904 = re.compile(rb"\x22\x00\x02\x00(?P<flag>[\x00\x01])\x00")  # the record Date1904
_XLS_START = b"\x09\x08\x10\x00\x00\x06\x05\x00"  # the first record of the workbook, which that one soon follows
_XLSB_PROPERTIES = re.compile(rb"\x99\x01[\x00-\x7f](?P<flags>.)", re.DOTALL)  # BrtWbProp, whose first flag it is
_ODS_1904 = re.compile(rb'null-date[^>]*date-value="1904-01-01')


def from_workbook(content: bytes, source: str, matcher: Matcher, sheet: str | None) -> list[Sheet]:
    """The sheet with the uncertain columns, and any other that has what it lacks."""
    try:
        with warnings_silenced():  # about styles and extensions, which hold no values
            book = _opened(content, source)
            if sheet is not None and sheet not in book:
                raise DataError(f"{source} has no sheet {sheet!r}. {suggestion(sheet, book)}")
            names = _needed_sheets(book, source, matcher, sheet)
            return [from_rows(book[n](), f"{source}, sheet {n}" if len(book) > 1 else source, matcher) for n in names]
    except (DataError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # the readers let through whatever they meet, and calamine's panic is no Exception
        raise DataError(
            f"{source} is damaged, has a password, or is not a workbook ({error}). Save it again."
        ) from None


def _needed_sheets(book: Book, source: str, matcher: Matcher, sheet: str | None) -> list[str]:
    heads = {name: Head(rows(), matcher) for name, rows in book.items()}
    heads = {name: head for name, head in heads.items() if any(head.rows) or name == sheet} or heads
    scores = {name: (head.mentioned(), head.named, head.hinted) for name, head in heads.items()}
    main = sheet or max(scores, key=lambda name: scores[name])
    rivals = [name for name, score in scores.items() if score[:2] == scores[main][:2]]
    has_all = scores[main][0] == len(matcher.names)
    if not has_all or not scores[main][1]:
        rivals = [name for name in rivals if scores[name] == scores[main] and (has_all or scores[name][2])]
    if sheet is None and len(rivals) > 1:
        raise DataError(
            f"{source} is ambiguous: the sheets {listing(rivals)} all have the columns. Name one with "
            "sheet= or --sheet."
        )
    offers = {name: _offered(head, matcher) for name, head in heads.items()}
    needed, supplied = [main], offers[main]
    for name, offer in offers.items():
        new = offer - supplied
        if new and not offer & supplied & set(matcher.names) and (scores[main][1] or new <= set(matcher.others)):
            needed.append(name)
            supplied = supplied | offer
    return needed


def _offered(head: Head, matcher: Matcher) -> set[str]:
    """The names and further columns in a sheet's header."""
    headers = [header_text(cell) for row in head.rows[head.at : head.at + 1] for cell in row]
    return {*matcher.found(headers), *(other for other in matcher.others if find_header(other, headers))}


def _opened(content: bytes, source: str) -> Book:
    if content.startswith(COMPOUND):
        marks = _xls_marks(content)
        record = _XLS_1904.search(content, max(content.find(_XLS_START), 0))
        is_1904 = record is not None and record["flag"] == b"\x01"
        return _in_date_system(_through_calamine(content, lambda name: marks), is_1904)
    archive = zipfile.ZipFile(io.BytesIO(content))
    if sum(part.file_size for part in archive.infolist()) > limits.FILE_BYTES:
        raise DataError(f"{source} unpacks past the limit of {limits.FILE_BYTES // 2**20} MB. Use Parquet.")
    if "content.xml" in archive.namelist():
        xml = archive.read("content.xml")
        book = _through_calamine(content, lambda name: _ods_marks(xml, name), grows=True)
        return _in_date_system(book, bool(_ODS_1904.search(xml)))
    if "xl/workbook.bin" in archive.namelist():
        properties = _XLSB_PROPERTIES.search(archive.read("xl/workbook.bin"))
        is_1904 = properties is not None and bool(properties["flags"][0] & 1)
        return _in_date_system(_through_calamine(content, lambda name: {}), is_1904)
    return _in_date_system(*open_xlsx(content, archive))


def _in_date_system(book: Book, is_1904: bool) -> Book:
    """A date that is not formatted as one is a plain number, which must remember from when it counts."""

    def marked(cell: Any) -> Any:
        return Serial1904(cell) if type(cell) in (int, float) and is_serial(Serial1904(cell)) else cell

    def rows(name: str) -> Rows:
        return ((number, tuple(map(marked, row))) for number, row in book[name]())

    return {name: partial(rows, name) for name in book} if is_1904 else book


def _through_calamine(content: bytes, marks_of: Callable[[str], Marks], grows: bool = False) -> Book:
    """Marks beyond a sheet's last cell are its own only if it `grows`."""
    from python_calamine import CalamineWorkbook

    book = CalamineWorkbook.from_filelike(io.BytesIO(content))

    def rows(name: str) -> Rows:
        cells: list[list[Any]] = book.get_sheet_by_name(name).to_python(skip_empty_area=False)
        for (row, column), mark in marks_of(name).items():
            if grows:
                cells += [[] for _ in range(row + 1 - len(cells))]
                cells[row] += [""] * (column + 1 - len(cells[row]))
            if row < len(cells) and column < len(cells[row]) and cells[row][column] == "":
                cells[row][column] = mark
        return enumerate(map(tuple, cells), 1)

    return {name: partial(rows, name) for name in book.sheet_names}


def _xls_marks(content: bytes) -> Marks:
    """Formulas with an error for a result, or with none as xlwt leaves them. These records name no sheet."""
    marks: Marks = {}
    formula = rb"\x06\x00..(?P<place>.{4})..(?:(?P<error>\x02\x00.)|\x03\x00\x00)\x00{3}\xff\xff(?(error)|.\x00\x00{4})"
    for record in re.finditer(formula, content, re.DOTALL):
        row, column = struct.unpack("<HH", record["place"])
        marks[row, column] = "#VALUE!" if record["error"] else Uncomputed("=...")
    return marks


def _ods_marks(xml: bytes, name: str) -> Marks:
    """Formulas without a result."""
    marks: Marks = {}
    tables = ElementTree.fromstring(xml).iter(f"{_ODS}table") if b":formula=" in xml else ()
    for table in (table for table in tables if table.get(f"{_ODS}name") == name):
        row = 0
        for cells in table.iter(f"{_ODS}table-row"):
            column = 0
            for cell in cells:
                has_value = len(cell) or any(key.endswith("value") for key in cell.attrib)
                if (formula := cell.get(f"{_ODS}formula")) and not has_value:
                    marks[row, column] = Uncomputed(formula.removeprefix("of:"))
                column += int(cell.get(f"{_ODS}number-columns-repeated", 1))
            row += int(cells.get(f"{_ODS}number-rows-repeated", 1))
    return marks
