"""What a user gives of the next period, read as the table's own features were."""

import itertools
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_ucb.checks import listing, suggestion
from pyomo_ucb.errors import DataError
from pyomo_ucb.inputs.tables.cells import calendar
from pyomo_ucb.inputs.tables.cells.numbers import is_number, read_numbers, readings
from pyomo_ucb.inputs.tables.cells.times import is_dated, read_times
from pyomo_ucb.inputs.tables.features import TRUTHS, feature_columns, feature_names, in_days, lack
from pyomo_ucb.inputs.tables.headers import find_header, folded, header_text
from pyomo_ucb.inputs.tables.sheet import Field, as_cells
from pyomo_ucb.inputs.tables.sources.frames import as_pandas
from pyomo_ucb.inputs.tables.table import Table


def _typed(value: Any, name: str) -> Field:
    return Field(name, as_cells([value]), lambda row: f"what is given, {name}", "what is given")


def read_time(value: Any, table: Table) -> Any:
    """One time that a user types, as `table.times` would hold it."""
    field = _typed(value, table.time or "the time")
    if table.times is not None and table.times.dtype.kind != "M":
        return float(read_numbers([field], None)[0][0])
    times = read_times(field, table.dayfirst)
    if not times.are_dates:
        raise DataError(f"The given time {value!r} is no date. Write it as in 2024-12-31.")
    return times.local[0]


def read_feature(name: str, value: Any, table: Table) -> float | str:
    """One value that a user types, as `table.features[name]` would hold it. A new category stays as it is typed."""
    known = table.features[name]
    text = " ".join(header_text(value).split())
    if isinstance(value, Mapping) or np.ndim(value):
        raise DataError(f"In the table, {name} is the same for all the entries of a period. Give one value for it.")
    if lack(value):
        raise DataError(f"The given {name} is missing. Give it a value.")
    if known.dtype.kind != "f":
        return _category(text, list(known.unique()), calendar.calendar_word(name))
    if text.casefold() in TRUTHS:
        return TRUTHS[text.casefold()]
    if is_dated(_typed(value, "")):
        return float(in_days(read_times(_typed(value, name), table.dayfirst).local[0]))
    if not is_number(value):
        raise DataError(
            f"The given {name} is {value!r}, but the table has numbers there, from {known.min():g} to "
            f"{known.max():g}. Give a number."
        )
    if isinstance(value, str) and len(set(readings(value).values())) > 1 and "," in value:
        raise DataError(f"The given {name}, {value!r}, is ambiguous. Write it with a decimal point and no comma.")
    return float(read_numbers([replace(_typed(value, name), delimiter=",")], None)[0][0])


def _category(text: str, known: list[str], word: str | None) -> str:
    if text in known:
        return text
    spellings = [text]
    if text.isdigit() and word in ("month", "quarter", "hour"):
        month = calendar.MONTHS[int(text) - 1] if 1 <= int(text) <= 12 else text
        spellings.append({"month": month, "quarter": f"Q{text}", "hour": f"{int(text):02}:00"}[word])
    for meaning in (folded, calendar.weekday_named, calendar.month_named):
        meanings = {meaning(each): each for each in known}
        for spelling in spellings:
            if None not in meanings and meaning(spelling) in meanings:
                return meanings[meaning(spelling)]
    return text


def read_given(values: Any, table: Table) -> Any:
    """A row like those of `table.features`, from what a user types. A date among it gives the calendar's features."""
    import pandas as pd

    names = list(table.features.columns)
    given = _by_column(values if isinstance(values, Mapping) else _from_rows(as_pandas(values), table), table)
    time = read_time(given[table.time], table) if table.time in given else None
    for name in names:
        if name not in given and isinstance(time, np.datetime64):
            given |= _from_the_calendar(name, time, table)
    if missing := [name for name in names if name not in given]:
        raise DataError(
            f"No value is given for {listing(missing)}. Give every feature: {listing(feature_names(names), 12)}."
        )
    row = {name: [read_feature(name, given[name], table)] for name in names}
    return pd.DataFrame(row, index=None if time is None else pd.Index([time], name=table.time))


def _from_the_calendar(name: str, time: np.datetime64, table: Table) -> dict[str, Any]:
    """The feature's value at `time`, if the calendar has settled it so far, but for a few slips."""
    word = calendar.calendar_word(name)
    if word is None or table.times is None:
        return {}
    *past, now = calendar.calendar_feature(word, np.append(table.times, time))
    pairs = Counter(zip(past, table.features[name], strict=True))
    usual = dict(pair for pair, _ in reversed(pairs.most_common()))
    if sum(pairs[pair] for pair in usual.items()) < 0.95 * len(past):
        return {}
    if now in usual:
        return {name: usual[now]}
    are_names = isinstance(now, str) and table.features[name].dtype.kind != "f"
    return {name: now} if are_names or all(ours == theirs for ours, theirs in usual.items()) else {}


def _wholes(names: list[str]) -> list[str]:
    """The names without their indices."""
    return list(dict.fromkeys(name.partition("[")[0] or name for name in names))


def _by_column(values: Mapping[Any, Any], table: Table) -> dict[str, Any]:
    names = list(table.features.columns)
    allowed = list(dict.fromkeys([*names, *_wholes(names), *filter(None, [table.time])]))
    given: dict[str, Any] = {}
    for key, value in values.items():
        typed = str(getattr(key, "name", key))
        if not (hits := find_header(typed, allowed)):
            raise DataError(f"{typed!r} is not a feature of this problem. {suggestion(typed, allowed)}")
        name = allowed[hits[0]]
        is_whole = name not in names and name != table.time
        given |= _by_entry(name, feature_columns(name, names), as_pandas(value)) if is_whole else {name: value}
    return given


def _by_entry(name: str, columns: list[str], value: Any) -> dict[str, Any]:
    """From a dict or Series by index, a list in the order of the entries, or one value for them all."""
    labels = [column[len(name) + 1 : -1] for column in columns]
    if hasattr(value, "items"):
        places = [find_header(header_text(key), labels) for key, _ in value.items()]
        if all(places) and (isinstance(value, Mapping) or len(places) == len(labels)):
            return {columns[at[0]]: each for at, (_, each) in zip(places, value.items(), strict=True)}
        if isinstance(value, Mapping) or value.index.dtype.kind not in "iM":  # numbers and dates only count the rows
            key = next((key for at, (key, _) in zip(places, value.items(), strict=True) if not at), None)
            fault = "lacks some entries" if key is None else f"has no entry {key!r}"
            raise DataError(f"The given {name} {fault}. Give a value for each of {listing(labels, 12)}.")
    if isinstance(value, str) and len(columns) > 1:
        value = value.split(",") if "," in value else value
    values = [value] * len(columns) if np.ndim(value) == 0 else list(np.ravel(np.asarray(value, dtype=object)))
    if len(values) != len(columns):
        raise DataError(f"The given {name} has {len(values)} values. Give one for each of {listing(labels, 12)}.")
    return dict(zip(columns, values, strict=True))


def _from_rows(frame: Any, table: Table) -> dict[str, Any]:
    """From one period's row, or its rows in a long table or a series. Their other columns are left out."""
    names = list(table.features.columns)
    frame = frame if hasattr(frame, "columns") else frame.to_frame().T
    wanted = [*names, *_wholes(names), table.time or ""]
    columns = {header: cells for header, cells in frame.items() if find_header(header_text(header), wanted)}
    if len(frame) == 1:
        return {header_text(header): cells.iloc[0] for header, cells in columns.items()}
    given: dict[str, Any] = {}
    by_entry = [name for name in _wholes(names) if name not in names]
    for header, cells in columns.items():
        if hits := find_header(header_text(header), by_entry):
            name = by_entry[hits[0]]
            labels = [column[len(name) + 1 : -1] for column in feature_columns(name, names)]
            given[name] = cells.set_axis(_labels_in(frame, labels))
        elif len(frame) and (
            cells.nunique() == 1 or (by_entry and find_header(header_text(header), [table.time or ""]))
        ):
            given[header_text(header)] = cells.iloc[0]
        else:
            raise DataError(f"Give the features of one period, and not of {len(frame)}.")
    return given


def _labels_in(frame: Any, labels: list[str]) -> Any:
    """Each row's entry, if some columns name it; and else the frame's own index."""
    width = labels[0].count(",") + 1
    for keys in itertools.permutations(frame.columns, width):
        texts = [header_text(tuple(row)) for row in frame[list(keys)].itertuples(index=False)]
        if len(set(texts)) == len(labels) and all(find_header(text, labels) for text in texts):
            return texts
    for _, cells in frame.items():
        if cells.nunique() == len(frame) and any(isinstance(cell, str) and cell in labels for cell in cells):
            return cells.tolist()  # some are wrong, and the refusal will name one
    return frame.index
