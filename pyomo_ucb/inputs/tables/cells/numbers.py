"""Read cells as numbers. A cell that could mean two numbers is settled by the others, or refused."""

import numbers
import re
import unicodedata
from collections.abc import Sequence
from decimal import Decimal
from typing import Any, NoReturn

import numpy as np

from pyomo_ucb.arrays import Bools, Floats, Ints
from pyomo_ucb.errors import DataError
from pyomo_ucb.inputs.tables.sheet import Field, distinct_cells, is_blank

_AFFIX = re.compile("[$€£¥₹%]")
_PLAIN = re.compile(r"[-+0-9.eE\n]*")
_MISSING = {
    "na", "n/a", "n.a.", "nan", "null", "none", "<na>", "nat", "?", "-", "--", "\u2013", "\u2014", ".", "#n/a",
    "#value!", "#ref!", "#div/0!", "#name?",
}  # fmt: skip
_FILL_IN = "Fill it in, or delete the row if it is no observation."
_SIGN = re.compile(r"\((?P<owed>.*)\)|(?P<behind>.*)-|(?P<sign>[-+]?) ?(?P<size>.*)", re.DOTALL)


def _notation(decimal: str, groups: str) -> re.Pattern[str]:
    whole = rf"\d+|[1-9]\d{{0,2}}([{groups}])\d{{3}}(?:\1\d{{3}})*|[1-9]\d?(?:,\d\d)+,\d{{3}}"
    return re.compile(rf"(?:(?:{whole})(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][-+]?\d+)?", re.ASCII)


_NOTATIONS = {".": _notation(".", ", '"), ",": _notation(",", ". '")}


class Uncomputed(str):
    """A formula whose value the workbook does not hold."""


def is_number(cell: Any) -> bool:
    if isinstance(cell, str):
        return bool(readings(cell))
    return isinstance(cell, numbers.Real | Decimal | np.bool_) and not is_blank(cell)


def is_missing(cell: Any) -> bool:
    """Whether the cell is empty, or holds a mark such as "n/a"."""
    return is_blank(cell) or (isinstance(cell, str) and cell.strip().casefold() in _MISSING)


def missing_cells(field: Field) -> Bools:
    if field.cells.dtype != object:
        return np.isnan(field.cells)
    firsts, places = distinct_cells(field.cells)
    return np.fromiter(map(is_missing, field.cells[firsts]), bool, len(firsts))[places]


def read_numbers(fields: Sequence[Field], decimal: str | None, if_missing: str = _FILL_IN) -> list[Floats]:
    """Each column's numbers. One that leaves the decimal mark open follows the others of its file.

    `if_missing` is the remedy that ends the refusal of a missing value.
    """
    columns = [Column(field, if_missing) for field in fields]
    proved: dict[str, set[str]] = {field.source: set() for field in fields}
    for field, column in zip(fields, columns, strict=True):
        proved[field.source].update(column.proofs)
    return [
        column.values(decimal, proved[field.source], field.delimiter)
        for field, column in zip(fields, columns, strict=True)
    ]


def numbers_if_any(field: Field, decimal: str | None) -> Floats | None:
    """The column's numbers, or None if it holds anything else."""
    try:
        return read_numbers([field], decimal)[0]
    except DataError:
        return None


def readings(cell: str) -> dict[str, float]:
    """What the text means under each decimal mark that it allows."""
    text = unicodedata.normalize("NFKC", cell).translate({0x2212: "-", 0x2013: "-", 0x2019: "'"})
    text = re.sub(r"^(?:'|=\"(?=.*\"$))|\"$", "", _AFFIX.sub("", text).strip()).strip()
    parts = _SIGN.fullmatch(text)
    assert parts is not None
    size = (parts["owed"] or parts["behind"] or parts["size"] or "").strip()
    sign = "-" if parts["size"] is None else parts["sign"]
    found = {}
    for decimal, notation in _NOTATIONS.items():
        if notation.fullmatch(size) and size.count(decimal) < 2:
            digits = re.sub(rf"[^-+\deE{decimal}]", "", size).replace(",", ".")
            found[decimal] = float(sign + digits) / (100 if "%" in cell else 1)
    return found


class Column:
    """One column's cells, on their way to numbers."""

    def __init__(self, field: Field, if_missing: str) -> None:
        cells = field.cells
        self._cells, self._place, self._if_missing = cells, field.place, if_missing
        self._values = np.empty(len(cells))
        self._first_alike: Ints = np.arange(len(cells))  # for each row, the first that holds the same cell
        self._open: dict[int, dict[str, float]] = {}  # the cells that mean two numbers
        self.proofs: dict[str, int] = {}  # for a decimal mark, the first row that allows no other
        if cells.dtype != object:
            self._values = cells.astype(float)
        elif not self._read_plain():
            self._read_each()
        for row in np.flatnonzero(~np.isfinite(self._values))[:1]:
            self._refuse(int(row))

    def _where(self, row: int) -> str:
        return f"In {self._place(row)}"

    def _read_plain(self) -> bool:
        """The usual case, quickly: nothing but digits, and points that cannot be thousands separators."""
        try:
            text = "\n".join(self._cells)
            if not _PLAIN.fullmatch(text):
                return False
            self._values = np.array(self._cells, dtype=float)
        except (TypeError, ValueError):
            return False
        proof = re.search(r"\.(?!\d{3}$)|^[-+]?(?:0|\d{4,})?\.", text, re.MULTILINE)
        if proof:
            self.proofs["."] = text.count("\n", 0, proof.start())
        return bool(proof) or "." not in text

    def _read_each(self) -> None:
        """Each distinct cell is read once, at the first row that holds it."""
        firsts, places = distinct_cells(self._cells)
        self._first_alike = firsts[places]
        affixes: dict[str, int] = {}
        for row, cell in zip(firsts.tolist(), self._cells[firsts], strict=True):
            if isinstance(cell, numbers.Real | Decimal | np.bool_):
                self._values[row] = float(cell)
                continue
            found = readings(cell) if isinstance(cell, str) else {}
            if not found:
                self._refuse(row)
            affixes.setdefault("".join(_AFFIX.findall(cell)), row)
            self._values[row] = next(iter(found.values()))
            if len(found) == 1:
                self.proofs.setdefault(next(iter(found)), row)
            elif found["."] != found[","]:
                self._open[row] = found
        self._values = self._values[self._first_alike]
        if len(affixes) > 1:
            self._refuse_mix(affixes, "Give the whole column one unit.")
        if len(self.proofs) > 1:
            self._refuse_mix(self.proofs, "Give the whole column one decimal mark.")

    def _refuse(self, row: int) -> NoReturn:
        cell = self._cells[row]
        if isinstance(cell, Uncomputed):
            raise DataError(
                f"{self._where(row)} holds the formula {cell[:60]}, whose value was never computed. Open the "
                "workbook in a spreadsheet program, and save it again."
            )
        if is_blank(cell):
            what = "is empty (NaN)" if isinstance(cell, float) else "is empty"
            raise DataError(f"{self._where(row)} {what}. {self._if_missing}")
        if is_missing(cell):
            raise DataError(f"{self._where(row)} holds {cell!r}, which is not a finite number. {self._if_missing}")
        raise DataError(
            f"{self._where(row)} holds {str(cell)[:60]!r}, which is not a finite number. Correct it, or delete "
            "the row if it is no observation."
        )

    def _refuse_mix(self, first_rows: dict[str, int], remedy: str) -> NoReturn:
        first, second = sorted(first_rows.values())[:2]
        raise DataError(
            f"{self._where(second)} holds {self._cells[second]!r}, which is ambiguous beside "
            f"{self._cells[first]!r} in {self._place(first)}. {remedy}"
        )

    def values(self, stated: str | None, proved: set[str], delimiter: str | None) -> Floats:
        """`stated` is the user's decimal mark, and `proved` those that the table's columns prove."""
        for mark in self.proofs.keys() - {stated} if stated else ():
            row = self.proofs[mark]
            raise DataError(f"{self._where(row)} holds {self._cells[row]!r}, though decimal={stated!r}. Correct one.")
        marks = {stated} if stated else set(self.proofs) or proved
        for row, found in self._open.items():
            marks = marks or self._implied(delimiter)
            if len(marks) != 1:
                raise DataError(
                    f"{self._where(row)} holds {self._cells[row]!r}, which is ambiguous: {found['.']:g} or "
                    f"{found[',']:g}? Name the decimal mark with decimal='.' or ',' (--decimal)."
                )
            self._values[row] = found[next(iter(marks))]
        return self._values[self._first_alike] if self._open else self._values

    def _implied(self, delimiter: str | None) -> set[str]:
        """The decimal mark that goes with the file's delimiter, unless the cells cast doubt on it."""
        if delimiter == ",":
            return {"."}
        used = {mark for row in self._open for mark in ".," if mark in self._cells[row]}
        # Among whole numbers in the hundreds, 1.234 looks like a thousand and more.
        hundreds = (np.abs(self._values[~np.isin(self._first_alike, list(self._open))]) >= 100).any()
        return used if not hundreds and used == {"," if delimiter == ";" else "."} else set()
