"""What every result can do: print, show in a notebook, give DataFrames, and be written to files."""

import csv
import io
import os
from typing import Any

from . import checks, views
from .files import replacing

Path = str | os.PathLike[str]


def _cell(value: Any) -> Any:
    """Text that a spreadsheet would run as a formula gets the apostrophe that marks it as text."""
    return f"'{value}" if isinstance(value, str) and value.lstrip()[:1] in tuple("=+-@") else value


class Outcome:
    """Files are written by rank 0 alone; on the other ranks the same calls do nothing."""

    _writes = True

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

    def _write(self, path: Path, text: str) -> None:
        if self._writes:
            with replacing(path) as file:
                file.write(text.encode())


def on_rank(outcome: Any, rank: int) -> Any:
    """Tell an outcome which rank holds it."""
    object.__setattr__(outcome, "_writes", rank == 0)
    return outcome
