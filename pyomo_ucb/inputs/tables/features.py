"""Features: columns of numbers or categories, and what the calendar says of each date."""

import unicodedata
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_ucb.checks import listing, suggestion
from pyomo_ucb.errors import DataError
from pyomo_ucb.inputs.tables.cells import calendar
from pyomo_ucb.inputs.tables.cells.numbers import Uncomputed, is_number, read_numbers, readings
from pyomo_ucb.inputs.tables.cells.times import Times, is_dated, read_times
from pyomo_ucb.inputs.tables.headers import find_header, folded, header_text, the_header
from pyomo_ucb.inputs.tables.sheet import Field, Sheet, as_cells, is_blank
from pyomo_ucb.inputs.tables.table import Table, TableOptions

_MISSING = {"n/a", "#n/a", "nan", "null", "<na>", "?", "#value!", "#ref!", "#div/0!", "#name?"}
_TRUTHS = {"true": 1.0, "yes": 1.0, "false": 0.0, "no": 0.0}


def feature_fields(sheet: Sheet, options: TableOptions, outcomes: Sequence[Field]) -> dict[str, Field | None]:
    """Each feature's column, or None where the calendar gives it."""
    fields: dict[str, Field | None] = {}
    for name in options.features:
        if calendar.calendar_word(name) and not find_header(name, sheet.headers):
            fields[name] = None
            continue
        role = f"a feature, nor is that a word of the calendar ({listing(calendar.CALENDAR_WORDS, 3)})"
        fields[name] = field = sheet.fields[the_header(name, sheet.headers, sheet.source, role)]
        if field in outcomes:
            raise DataError(
                f"The feature {name!r} is uncertain itself, so it is not known before the decision. Leave it out."
            )
    return fields


def read_features(fields: Mapping[str, Field | None], times: Times | None, options: TableOptions) -> Any:
    """A DataFrame with numbers as floats, and categories as str."""
    import pandas as pd

    columns = {}
    for name, field in fields.items():
        if field is not None:
            columns[name] = _feature(field, options)
        elif times is not None and times.are_dates:
            columns[name] = calendar.calendar_feature(str(calendar.calendar_word(name)), times.local)
        else:
            raise DataError(
                f"There is no column {name!r}, and no date to take it from. Name a column of dates with time= (--time)."
            )
    return pd.DataFrame(columns)


def _lack(cell: Any) -> str | None:
    if is_blank(cell):
        return "is empty"
    if isinstance(cell, Uncomputed):
        return f"holds the formula {cell[:60]}, whose value was never computed"
    return f"holds a missing value ({cell!r})" if str(cell).strip().casefold() in _MISSING else None


def _feature(field: Field, options: TableOptions) -> Any:
    for row, cell in enumerate(field.cells):
        if fault := _lack(cell):
            raise DataError(
                f"In {field.place(row)} {fault}. A feature needs a value in every row: fill it in, or leave the "
                "feature out."
            )
    if field.is_category:
        return [header_text(cell) for cell in field.cells]
    if field.cells.dtype != object:
        return read_numbers([field], None)[0]
    texts = [" ".join(header_text(cell).split()) for cell in field.cells]
    if all(text.casefold() in ("true", "false") for text in texts):
        return np.array([_TRUTHS[text.casefold()] for text in texts])
    if is_dated(replace(field, header="")):  # as a feature, a date is a trend
        return _days(read_times(field, options.dayfirst).local)
    if _is_numeric(texts):
        return read_numbers([field], options.decimal)[0]
    commonest = {folded(text): text for text, _ in reversed(Counter(texts).most_common())}
    return [unicodedata.normalize("NFC", commonest[folded(text)]) for text in texts]


def _days(times: Any) -> Any:
    return (times - np.datetime64("1970-01-01")) / np.timedelta64(1, "D")


def _is_numeric(texts: list[str]) -> bool:
    """Whether any text among these is a slip. Codes such as 0, a, b and c are categories."""
    distinct = set(texts)
    numbers = sum(map(is_number, distinct))
    only_gaps = all(is_number(text) or text.casefold() in ("na", "-", "--", ".") for text in distinct)
    return numbers > 0 and (only_gaps or 2 * numbers > len(distinct))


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
    if _lack(value):
        raise DataError(f"The given {name} is missing. Give it a value.")
    if known.dtype.kind != "f":
        return _category(text, list(known.unique()), calendar.calendar_word(name))
    if text.casefold() in _TRUTHS:
        return _TRUTHS[text.casefold()]
    if is_dated(_typed(value, "")):
        return float(_days(read_times(_typed(value, name), table.dayfirst).local[0]))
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


def read_given(values: Mapping[str, Any], table: Table) -> Any:
    """A row like those of `table.features`, from what a user types. A date among it gives the calendar's features."""
    import pandas as pd

    names = list(table.features.columns)
    allowed = list(dict.fromkeys([*names, table.time] if table.time else names))
    given = {}
    for key, value in values.items():
        if not (hits := find_header(str(key), allowed)):
            raise DataError(f"{key!r} is not a feature of this problem. {suggestion(key, allowed)}")
        given[allowed[hits[0]]] = value
    time = read_time(given[table.time], table) if table.time in given else None
    for name in names:
        if name not in given and isinstance(time, np.datetime64):
            given |= _from_the_calendar(name, time, table)
    if missing := [name for name in names if name not in given]:
        raise DataError(f"No value is given for {listing(missing)}. Give every feature: {listing(names, 12)}.")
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
