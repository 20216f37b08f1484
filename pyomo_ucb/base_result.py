"""What every result can do: print, show in a notebook, give DataFrames, and be written to files."""

import csv
import io
import json
import math
import os
from dataclasses import fields, is_dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from pyomo_ucb import checks, views
from pyomo_ucb.files import check_suffix, check_writable, replacing

if TYPE_CHECKING:
    import pandas

VERSION = 1  # of the JSON forms
Path = str | os.PathLike[str]


def _cell(value: Any) -> Any:
    """Text that a spreadsheet would run as a formula gets the apostrophe that marks it as text."""
    return f"'{value}" if isinstance(value, str) and value.lstrip()[:1] in tuple("=+-@") else value


class BaseResult:
    """Files are written by rank 0 alone; on the other ranks the same calls do nothing."""

    _writes = True
    _format = ""

    def __str__(self) -> str:
        return views.text(self)

    def _repr_html_(self) -> str:
        return views.html(self)

    def _table(self, table: str | None) -> dict[str, Any]:
        tables = views.tables(self)
        if table is not None:
            checks.choice("table", table, tables)
        columns = tables[next(iter(tables)) if table is None else table]
        return dict(columns() if callable(columns) else columns)

    def to_frame(self, table: str | None = None) -> "pandas.DataFrame":
        """Give one of the tables as a pandas DataFrame.

        Args:
            table: Its name; by default the main one. A `Result` has "decision", "observations", "duals", "recourse",
                "expressions", "stages" and "history".

        Returns:
            A new DataFrame.

        Raises:
            OptionError: There is no such table, or it needs the model and the result was read from a file.
        """
        import pandas as pd

        return pd.DataFrame(self._table(table))

    def to_csv(self, path: Path, table: str | None = None) -> None:
        """Write one of the tables as CSV, in UTF-8.

        Args:
            path: The file to write or replace.
            table: As for `to_frame`.

        Raises:
            OptionError: There is no such table, or the file cannot be written.
        """
        columns, buffer = self._table(table), io.StringIO()
        rows = [list(columns), *zip(*columns.values(), strict=True)]
        csv.writer(buffer).writerows([_cell(value) for value in row] for row in rows)
        text = buffer.getvalue()
        self._write(path, text if text.isascii() else "\ufeff" + text)  # the mark tells Excel the encoding

    def to_excel(self, path: Path) -> None:
        """Write a formatted Excel workbook, with the summary first and then a sheet for each table.

        Args:
            path: The .xlsx file to write or replace.

        Raises:
            OptionError: The file cannot be written.
        """
        if self._writes:
            check_writable(path)
            self._write(path, views.workbook(self))

    def to_dict(self) -> dict[str, object]:
        """Give the JSON form.

        Returns:
            Plain lists and dicts. A number that is not finite is the string "inf", "-inf" or "nan".
        """
        return {"format": self._format, "version": VERSION, **_fields(self)}

    def save(self, path: Path) -> None:
        """Write the JSON form.

        Args:
            path: The file to write or replace.

        Raises:
            OptionError: The file cannot be written.
        """
        if self._writes:
            self._write(path, json.dumps(self.to_dict(), indent=1, allow_nan=False) + "\n")

    def _write(self, path: Path, content: str | bytes) -> None:
        check_suffix(path, is_workbook=isinstance(content, bytes))
        if self._writes:
            with replacing(path) as file:
                file.write(content.encode() if isinstance(content, str) else content)


def _fields(value: Any) -> dict[str, Any]:
    return {part.name: plain(getattr(value, part.name)) for part in fields(value) if not part.name.startswith("_")}


def plain(value: Any) -> Any:
    """`value` in the types that strict JSON has."""
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist() if np.isfinite(value).all() else plain(value.tolist())
    if is_dataclass(value):
        return value.to_dict() if isinstance(value, BaseResult) else _fields(value)
    if isinstance(value, dict):
        return {str(key): plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [plain(each) for each in value]
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value


def on_rank(outcome: Any, rank: int) -> Any:
    """Tell an outcome which rank holds it."""
    object.__setattr__(outcome, "_writes", rank == 0)
    return outcome
