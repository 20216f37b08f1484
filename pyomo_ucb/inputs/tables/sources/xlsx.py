"""Workbooks in Office Open XML, read through openpyxl, which shows formulas beside their stored results."""

import io
import re
import zipfile
from collections import Counter
from functools import cache, partial
from typing import Any

from pyomo_ucb.inputs.tables.cells.numbers import Uncomputed
from pyomo_ucb.inputs.tables.sources.grid import Book, Rows

_STRICT = re.compile(rb"http://purl\.oclc\.org/ooxml/(spreadsheetml|officeDocument|drawingml)/")
_FORMULA_RESULT = re.compile(rb"(?:[<:/]f>|[<:]f [^>]*/>)\s*(?:<(?:\w+:)?v>([^<]*))?")
# The settings by which a writer says that it did not compute the formulas.
_NOT_COMPUTED = re.compile(rb"""fullCalcOnLoad=["'](?:1|true)|(?:calcOnSave|calcCompleted)=["'](?:0|false)""")
_REFERENCE = re.compile(r"\$?[A-Z]{1,3}\$?\d+(?::\$?[A-Z]{1,3}\$?\d+)?")
_SUMS_AND_PRODUCTS = re.compile(r"=(?:SUM\(|[+*/(), ]|0?\.0*[1-9]\d*|[1-9][\d.]*)*")


def open_xlsx(content: bytes, archive: zipfile.ZipFile) -> tuple[Book, bool]:
    """The workbook, and whether its dates count from 1904."""
    import openpyxl

    if _STRICT.search(archive.read("_rels/.rels")):
        content = _transitional(archive)

    def loaded(data_only: bool) -> Any:
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=data_only)
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # some programs state them wrongly
        return book

    names = archive.namelist()
    parts = (archive.read(name) for name in names if re.search(r"worksheets/[^/]*\.xml$", name))
    results = {result for part in parts for result in _FORMULA_RESULT.findall(part)}
    settings = b"".join(archive.read(name) for name in names if re.search(r"workbook\d*\.xml$", name))
    # XlsxWriter stores 0 for a formula whose result it is not told, and asks for it to be computed on opening.
    zeros_may_stand_in = bool(results & {b"0", b"0.0"} and _NOT_COMPUTED.search(settings))
    values = loaded(data_only=True)
    formulas = loaded(data_only=False) if zeros_may_stand_in or b"" in results else None

    def rows(name: str) -> Rows:
        if formulas is None:
            return enumerate(values[name].iter_rows(values_only=True), 1)
        return enumerate(checked(name), 1)

    @cache
    def checked(name: str) -> list[tuple[Any, ...]]:
        assert formulas is not None
        return _with_uncomputed_marked(values[name], formulas[name], zeros_may_stand_in)

    return {sheet.title: partial(rows, sheet.title) for sheet in values.worksheets}, values.epoch.year == 1904


def _transitional(archive: zipfile.ZipFile) -> bytes:
    """A Strict workbook in the usual dialect. As far as its values go, only the namespaces differ."""
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as usual:
        for name in archive.namelist():
            usual.writestr(name, _STRICT.sub(rb"http://schemas.openxmlformats.org/\1/2006/", archive.read(name)))
    return content.getvalue()


def _with_uncomputed_marked(values: Any, formulas: Any, zeros_may_stand_in: bool) -> list[tuple[Any, ...]]:
    """A sheet's rows, with `Uncomputed` in place of each formula that has no result, or only a placeholder."""
    rows: list[list[Any]] = []
    zeros: dict[tuple[int, int], str] = {}
    computed: Counter[int] = Counter()  # in each column, the formulas that have a result other than 0
    for row, pair in enumerate(zip(values.iter_rows(), formulas.iter_rows(), strict=True)):
        rows.append([cell.value for cell in pair[0]])
        for column, (stored, written) in enumerate(zip(*pair, strict=True)):
            if written.data_type != "f":
                continue
            formula = str(getattr(written.value, "text", written.value))
            if stored.value is None and stored.data_type not in ("s", "str"):
                rows[row][column] = Uncomputed(formula)
            elif zeros_may_stand_in and stored.value == 0 and stored.data_type == "n":
                zeros[row, column] = formula
            else:
                computed[column] += 1
    zero_counts = Counter(column for _, column in zeros)
    for (row, column), formula in zeros.items():
        is_zero = _comes_to_zero(formula, rows)
        if is_zero is None:  # a zero is believed only where its column shows that the writer stored results
            is_zero = computed[column] > zero_counts[column]
        if not is_zero or not computed[column]:
            rows[row][column] = Uncomputed(formula)
    return list(map(tuple, rows))


def _comes_to_zero(formula: str, rows: list[list[Any]]) -> bool | None:
    """For sums and products of this sheet's cells: True if those are all 0, and False if they are all positive."""
    from openpyxl.utils import range_boundaries

    if not _SUMS_AND_PRODUCTS.fullmatch(_REFERENCE.sub(" ", formula)):
        return None
    cells = []
    for reference in _REFERENCE.findall(formula):
        left, top, right, bottom = range_boundaries(reference)
        cells += [cell for row in rows[top - 1 : bottom] for cell in row[left - 1 : right]]
    if any(isinstance(cell, Uncomputed) for cell in cells):
        return False
    if cells and not any(cells):
        return True
    return False if all(isinstance(cell, int | float) and cell > 0 for cell in cells) else None
