"""From any kind of data to an array with one column for each uncertain entry."""

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_ucb.arrays import Floats
from pyomo_ucb.checks import choice, listing
from pyomo_ucb.errors import DataError
from pyomo_ucb.inputs.tables.headers import Matcher
from pyomo_ucb.inputs.tables.numbers import Column, is_blank
from pyomo_ucb.inputs.tables.sources import Table, from_file, from_frame

_TOTAL = re.compile(
    r"\W*(?:(?:grand|sub)\W?)?(?:totals?|totale|totaal|sum|summe|somme|suma|gesamt\w*|insgesamt|average|mean|"
    r"mittelwert|moyenne|итого|всего|合計|合计)(?!\w)",
    re.IGNORECASE,
)
_PROBABILITY = ("probability", "probabilities", "prob")


@dataclass(frozen=True)
class TableOptions:
    """What the user said of how to read a table."""

    columns: Any = None
    decimal: str | None = None
    sheet: str | None = None

    def __post_init__(self) -> None:
        if self.decimal is not None:
            choice("decimal mark", self.decimal, ".,")


def read_observations(data: Any, names: Sequence[str], options: TableOptions, probabilities: Any) -> tuple[Floats, Any]:
    """A new N×d array with one column for each of `names`, and the probabilities, read if they name a column."""
    probability = probabilities if isinstance(probabilities, str) else None
    matcher = Matcher(names, options.columns, probability)
    if isinstance(data, str | os.PathLike):
        table = from_file(data, matcher, options.sheet)
    elif (frame := _as_frame(data, names)) is not None:
        table = from_frame(frame, "the data")
    elif probability is not None:
        raise DataError(f"An array has no column named {probability!r}. Pass the probabilities themselves.")
    else:
        return _array(data, names), probabilities
    if table.headers is not None or matcher.chose:
        headers = table.headers or [str(at) for at in range(len(table.columns))]
        chosen = matcher.match(headers, table.source)
        unused = [h for at, h in enumerate(headers) if h.casefold() in _PROBABILITY and at not in chosen]
        if unused and probabilities is None:
            rows = _numbers(table, [*chosen, headers.index(unused[0])], options.decimal)
            if abs(rows[:, -1].sum() - 1) > 1e-5:
                raise DataError(
                    f"In {table.source}, the column {unused[0]!r} is taken as the rows' probabilities, and sums to "
                    f"{rows[:, -1].sum():.8g}, not 1. Correct it, or rename it if it means something else."
                )
            return rows[:, :-1].copy(), rows[:, -1]
    elif len(table.columns) == len(names):
        chosen = list(range(len(names)))
    else:
        raise DataError(
            f"{table.source} has {len(table.columns)} columns and no header, but {len(names)} columns are "
            f"needed: {listing(names)}. Add a header row."
        )
    rows = _numbers(table, chosen, options.decimal)
    return (rows, probabilities) if probability is None else (rows[:, :-1].copy(), rows[:, -1])


def read_matrix(path: Any) -> Floats:
    """Every column of a file of numbers, with or without a header."""
    table = from_file(path, Matcher([], None))
    return _numbers(table, list(range(len(table.columns))), None)


def _as_frame(data: Any, names: Sequence[str]) -> Any:
    """A DataFrame of whatever has named columns; None for anything else."""
    records = isinstance(data, list | tuple) and len(data) and isinstance(data[0], Mapping)
    fields = isinstance(data, np.ndarray) and data.dtype.names
    if not (records or fields or isinstance(data, Mapping) or hasattr(data, "columns")):
        return None
    import pandas as pd

    if isinstance(data, Mapping):
        data = _flattened(data, names)
        lengths = {key: len(values) for key, values in data.items()}
        if len(set(lengths.values())) > 1:
            shown = listing(f"{key} has {length}" for key, length in lengths.items())
            raise DataError(f"The data's columns differ in length: {shown}. Give each one value a row.")
        return pd.DataFrame(data).set_axis(list(data), axis=1)
    return data.to_pandas() if hasattr(data, "to_pandas") else pd.DataFrame(data)


def _flattened(data: Mapping[Any, Any], names: Sequence[str]) -> dict[str, Any]:
    """An indexed Param's name may lead to a dict by index, or to a matrix."""
    columns: dict[str, Any] = {}
    for key, values in data.items():
        name = ",".join(map(str, key)) if isinstance(key, tuple) else str(key)
        entries = [each for each in names if each.startswith(name + "[")]
        if isinstance(values, Mapping) and entries:
            columns |= {f"{name}[{index}]": each for index, each in _flattened(values, ()).items()}
        elif entries and np.ndim(np.array(values, dtype=object)) == 2:
            columns |= dict(zip(entries, _array(values, entries).T, strict=True))
        elif isinstance(values, str) or not hasattr(values, "__len__"):
            raise DataError(f"The data's column {name} is {values!r}. Give a list, with one value a row.")
        else:
            columns[name] = list(values.values()) if isinstance(values, Mapping) else np.asarray(values, _kind(values))
    return columns


def _kind(values: Any) -> Any:
    return None if hasattr(values, "dtype") else object


def _array(data: Any, names: Sequence[str]) -> Floats:
    try:
        rows = np.array(np.ma.filled(data.astype(float), np.nan) if np.ma.isMaskedArray(data) else data, dtype=float)
    except (TypeError, ValueError):
        cells = np.array(data, dtype=object)
        if cells.ndim == 0 or (cells.ndim == 1 and len(names) > 1):
            raise DataError(
                f"The data must be rows of {len(names)} numbers each ({listing(names)}), a DataFrame, a dict or a file."
            ) from None
        columns = cells.reshape(len(cells), -1).T.tolist()
        table = Table("the data", None, columns, range(1, len(cells) + 1), counting="data row")
        rows = _numbers(table, list(range(len(columns))), None)
    if rows.ndim == 1 and (len(names) == 1 or not len(rows)):
        rows = rows.reshape(-1, len(names))
    if rows.ndim != 2 or rows.shape[1] != len(names):
        has = f"{rows.shape[1]} columns" if rows.ndim == 2 else f"shape {rows.shape}"
        raise DataError(
            f"The data have {has}, but need {len(names)} columns: {listing(names)}. Give one row an observation."
        )
    return rows


def _numbers(table: Table, chosen: list[int], decimal: str | None) -> Floats:
    def where(row: int, at: int) -> str:
        column = repr(table.headers[at]) if table.headers and table.headers[at] else at + 1
        return f"In {table.source}, {table.counting} {table.numbers[row]}, column {column}"

    remedy = "A summary is no observation: delete that row."
    others = [at for at in range(len(table.columns)) if at not in chosen]
    for at in others:
        cells = table.columns[at]
        if not (isinstance(cells, np.ndarray) and cells.dtype != object):
            totals = [row for row, cell in enumerate(cells) if isinstance(cell, str) and _TOTAL.match(cell)]
            if 0 < len(totals) <= len(cells) / 2:
                raise DataError(f"{where(totals[0], at)} holds {cells[totals[0]]!r}: a totals row. {remedy}")
    columns = [Column(table.columns[at], lambda row, at=at: where(row, at)) for at in chosen]  # type: ignore[misc]
    proved = {mark for column in columns for mark in column.proofs}
    rows = np.column_stack([column.values(decimal, proved, table.delimiter) for column in columns])
    labelled = len(rows) and others and not any(is_blank(table.columns[at][-1]) for at in others)
    if table.headers is not None and not labelled and _ends_with_sums(rows):
        raise DataError(
            f"{where(len(rows) - 1, chosen[0])} is the sum of the rows above: a totals row. {remedy} "
            "If it is an observation after all, move it up."
        )
    return rows


def _ends_with_sums(rows: Floats) -> bool:
    above = rows[:-1]
    if np.count_nonzero(above, axis=0).max() < 3:
        return False
    rounded = len(above) >= 10 and (above >= 0).all()  # no observation then comes near the sum by chance
    return bool(np.allclose(above.sum(axis=0), rows[-1], rtol=1e-3 if rounded else 1e-7, atol=0))
