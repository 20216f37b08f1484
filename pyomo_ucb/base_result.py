"""What every result can do: print, show in a notebook, give DataFrames, and be written to files."""

import csv
import io
import json
import math
import os
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np

from pyomo_ucb import checks, views
from pyomo_ucb.files import replacing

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
        if table is None:
            return next(iter(tables.values()))
        checks.choice("table", table, tables)
        return tables[table]

    def to_frame(self, table: str | None = None) -> Any:
        """One of the tables as a pandas DataFrame; by default the main one."""
        import pandas as pd

        return pd.DataFrame(self._table(table))

    def to_csv(self, path: Path, table: str | None = None) -> None:
        """Write one of the tables, in UTF-8."""
        columns, buffer = self._table(table), io.StringIO()
        rows = [list(columns), *zip(*columns.values(), strict=True)]
        csv.writer(buffer).writerows([_cell(value) for value in row] for row in rows)
        text = buffer.getvalue()
        self._write(path, text if text.isascii() else "\ufeff" + text)  # the mark tells Excel the encoding

    def to_dict(self) -> dict[str, Any]:
        """The JSON form. A number that is not finite is the string "inf", "-inf" or "nan"."""
        return {"format": self._format, "version": VERSION, **_fields(self)}

    def save(self, path: Path) -> None:
        """Write the JSON form."""
        self._write(path, json.dumps(self.to_dict(), indent=1, allow_nan=False) + "\n")

    def _write(self, path: Path, text: str) -> None:
        if self._writes:
            with replacing(path) as file:
                file.write(text.encode())


def _fields(value: Any) -> dict[str, Any]:
    return {part.name: _plain(getattr(value, part.name)) for part in fields(value) if not part.name.startswith("_")}


def _plain(value: Any) -> Any:
    """`value` in the types that strict JSON has."""
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist() if np.isfinite(value).all() else _plain(value.tolist())
    if is_dataclass(value):
        return value.to_dict() if isinstance(value, BaseResult) else _fields(value)
    if isinstance(value, dict):
        return {str(key): _plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(each) for each in value]
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value


def on_rank(outcome: Any, rank: int) -> Any:
    """Tell an outcome which rank holds it."""
    object.__setattr__(outcome, "_writes", rank == 0)
    return outcome
