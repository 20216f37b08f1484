"""Write tables as the sheets of an Excel workbook. Text is always stored as text, and never as a formula."""

import datetime
import io
import itertools
import math
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_ucb.report.summary import Columns, Figure

_MOST_ROWS, _MOST_COLUMNS, _LONGEST_TITLE = 1_048_576, 16_384, 31  # Excel's own limits
_WIDEST = 100  # characters, beyond which a cell's text wraps
_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_NOT_IN_TITLES = re.compile(r"[\[\]:*?/\\']")
_SHARES = "probability", "weight"


@dataclass(frozen=True)
class Sheet:
    """A table with its header in row 1. The `remarks` stand to its right, so that it still reads as a table."""

    title: str
    columns: Columns
    remarks: Sequence[str] = ()
    is_prose: bool = False  # whether it is for reading, and not for sorting and filtering


def workbook_of(sheets: Iterable[Sheet]) -> bytes:
    import openpyxl

    book, buffer = openpyxl.Workbook(write_only=True), io.BytesIO()
    taken = {"history"}  # Excel keeps this name for itself
    for sheet in sheets:
        _Writer(book.create_sheet(_free_title(sheet.title, taken))).write(sheet)
    book.save(buffer)
    return buffer.getvalue()


def _free_title(wanted: str, taken: set[str]) -> str:
    """The nearest title that Excel allows and that is not among those `taken`, which it joins."""
    stem = _NOT_IN_TITLES.sub("_", _NOT_IN_XML.sub("_", wanted)) or "_"
    endings = itertools.chain([""], (f" ({number})" for number in itertools.count(2)))
    titles = (stem[: _LONGEST_TITLE - len(ending)] + ending for ending in endings)
    title = next(title for title in titles if title.lower() not in taken)
    taken.add(title.lower())
    return title


class _Writer:
    def __init__(self, worksheet: Any) -> None:
        from openpyxl.cell import WriteOnlyCell
        from openpyxl.styles import Alignment, Font, PatternFill

        self._worksheet, self._new_cell = worksheet, WriteOnlyCell
        self._header = {"font": Font(bold=True, color="FFFFFF"), "fill": PatternFill("solid", fgColor="1F5F99")}
        self._wrapped = Alignment(wrap_text=True, vertical="top", horizontal="left")

    def write(self, sheet: Sheet) -> None:
        from openpyxl.utils import get_column_letter

        columns, remarks = _within_limits(sheet)
        worksheet, height = self._worksheet, max(map(len, columns.values()), default=0)
        for at, (header, values) in enumerate(columns.items(), 1):
            worksheet.column_dimensions[get_column_letter(at)].width = _width(header, values)
        worksheet.freeze_panes = "A2"
        if columns and not sheet.is_prose:
            worksheet.auto_filter.ref = f"A1:{get_column_letter(len(columns))}{height + 1}"
        if remarks:
            worksheet.column_dimensions[get_column_letter(len(columns) + 2)].width = _WIDEST
        for row, remark in itertools.zip_longest(self._rows(columns, sheet.is_prose), remarks):
            cells = row or [None] * len(columns)
            worksheet.append(cells if remark is None else [*cells, None, self._cell(remark, wraps=True)])

    def _rows(self, columns: Columns, is_prose: bool) -> Iterator[list[Any]]:
        headers = [self._cell(str(header)) for header in columns]
        for cell in headers:
            cell.font, cell.fill = self._header["font"], self._header["fill"]
        yield headers
        formats = [None if is_prose else _number_format(header, values) for header, values in columns.items()]
        for row in zip(*columns.values(), strict=True):
            yield [self._cell(value, style, is_prose) for value, style in zip(row, formats, strict=True)]

    def _cell(self, value: Any, number_format: str | None = None, wraps: bool = False) -> Any:
        value = _storable(value)
        cell = self._new_cell(self._worksheet, value)
        if isinstance(value, str):
            cell.data_type = "s"  # openpyxl takes "=..." for a formula, and "#N/A" for an error
            if value.lstrip()[:1] in tuple("=+-@"):
                cell.quotePrefix = True  # and so would Excel, once the cell is edited
        elif isinstance(value, float):
            cell.number_format = number_format or _number_format("", [value])
        if wraps:
            cell.alignment = self._wrapped
        return cell


def _within_limits(sheet: Sheet) -> tuple[Columns, list[str]]:
    kept = itertools.islice(sheet.columns.items(), _MOST_COLUMNS - 2)
    columns: Columns = {header: values[: _MOST_ROWS - 1] for header, values in kept}
    is_cut = sum(map(len, columns.values())) < sum(map(len, sheet.columns.values()))
    warning = ["This table is cut short at Excel's limits. to_frame and to_csv give all of it."] * is_cut
    return columns, [*warning, *sheet.remarks]


def _storable(value: Any) -> Any:
    """A number, a date, text or nothing."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, Figure) and re.fullmatch(r"-?[\d,]+(\.\d+)?", value):
        return float(value.replace(",", ""))
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    if value is None or isinstance(value, int | float | datetime.date):
        return value
    return _NOT_IN_XML.sub("\N{REPLACEMENT CHARACTER}", str(value))


def _number_format(header: str, values: Sequence[Any]) -> str:
    """One for the column, with enough decimals to show four digits of a typical value. The cells keep them all."""
    sizes = np.abs([value for value in values[:1000] if isinstance(value, float) and math.isfinite(value) and value])
    if header in _SHARES and (sizes <= 1).all():
        return "0.00%"
    if np.allclose(sizes, sizes.round(), rtol=1e-9, atol=0):
        return "#,##0"
    decimals = max(2, 3 - math.floor(math.log10(np.median(sizes))))
    return "#,##0." + "0" * decimals if decimals <= 8 else "0.000E+00"


def _width(header: str, values: Sequence[Any]) -> int:
    lengths = [len(f"{value:,.4f}" if isinstance(value, float) else str(value)) for value in values[:1000]]
    return min(_WIDEST, max([len(str(header)) + 2, 8, *lengths]) + 2)
