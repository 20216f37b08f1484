"""Columns of cells that remember where each came from, however they are rearranged."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyomo_ucb.arrays import Ints

ABSENT = -1  # in a list of rows to take: one that is not there


@dataclass(frozen=True, eq=False)
class Field:
    """One column. Its cells are floats, or any objects."""

    header: str
    cells: np.ndarray
    place: Callable[[int], str]  # names a row's cell in an error
    source: str
    delimiter: str | None = None
    is_category: bool = False  # declared so, whatever the cells look like
    is_index: bool = False  # it labels the rows, and so has no place in the order of the columns

    def take(self, rows: Ints, absent: Callable[[int], str] | None = None) -> "Field":
        """These rows, with an empty cell for each that is ABSENT. `absent` names such a cell."""
        there = rows != ABSENT
        cells = np.full(len(rows), None if self.cells.dtype == object else np.nan, self.cells.dtype)
        cells[there] = self.cells[rows[there]]

        def place(row: int) -> str:
            return absent(row) if absent and not there[row] else self.place(int(rows[row]))

        return replace(self, cells=cells, place=place)

    def blanks(self) -> np.ndarray:
        if self.cells.dtype != object:
            return np.isnan(self.cells)
        return np.fromiter(map(is_blank, self.cells), bool, len(self.cells))


@dataclass(frozen=True, eq=False)
class Sheet:
    """Columns of equal length, without empty rows."""

    source: str
    fields: list[Field]
    has_header: bool = True
    notes: tuple[str, ...] = ()  # how it was rearranged, for the line that says how it was read
    is_grid: bool = False  # whether it came as bare rows, so that its header had to be guessed

    def __len__(self) -> int:
        return len(self.fields[0].cells) if self.fields else 0

    @property
    def headers(self) -> list[str]:
        return [field.header for field in self.fields]

    def take(self, rows: Ints) -> "Sheet":
        return replace(self, fields=[field.take(rows) for field in self.fields])

    def noting(self, *notes: str) -> "Sheet":
        return replace(self, notes=(*self.notes, *notes))


def sheet_of(
    source: str,
    headers: Sequence[str] | None,
    columns: Sequence[Any],
    numbers: Sequence[int],
    counting: str = "row",
    delimiter: str | None = None,
) -> Sheet:
    """`numbers` are those of the rows, as the user counts them."""

    def field(at: int) -> Field:
        header = headers[at] if headers else ""
        column = repr(header) if header else at + 1

        def place(row: int) -> str:
            return f"{source}, {counting} {numbers[row]}, column {column}"

        return Field(header, as_cells(columns[at]), place, source, delimiter)

    return Sheet(source, [field(at) for at in range(len(columns))], headers is not None)


def as_cells(values: Any) -> np.ndarray:
    return values if isinstance(values, np.ndarray) else np.fromiter(values, object, len(values))


def distinct_cells(cells: np.ndarray) -> tuple[Ints, Ints]:
    """The first row of each distinct cell, and each row's place among those. Reading only these saves much time."""
    import pandas as pd

    try:
        places = pd.factorize(cells, use_na_sentinel=False)[0]
    except TypeError:  # a cell holds a list, for which its reader will refuse it
        places = np.arange(len(cells))
    return np.unique(places, return_index=True)[1], places


def is_blank(cell: Any) -> bool:
    if isinstance(cell, str):
        return not cell.strip()
    return cell is None or (isinstance(cell, float) and cell != cell)


def counted(count: int, thing: str) -> str:
    return f"{count:,} {thing}{'' if count == 1 else 's'}"
