"""Features: columns of numbers or categories, and what the calendar says of each date."""

import unicodedata
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_ucb.checks import listing
from pyomo_ucb.errors import DataError
from pyomo_ucb.inputs.tables.cells import calendar
from pyomo_ucb.inputs.tables.cells.numbers import Uncomputed, is_number, read_numbers
from pyomo_ucb.inputs.tables.cells.times import Times, is_dated, read_times
from pyomo_ucb.inputs.tables.entries import entry_fields, entry_header
from pyomo_ucb.inputs.tables.headers import Matcher, find_header, folded, header_text, the_header
from pyomo_ucb.inputs.tables.sheet import Field, Sheet, is_blank
from pyomo_ucb.inputs.tables.table import TableOptions

_MISSING = {"n/a", "#n/a", "nan", "null", "<na>", "?", "#value!", "#ref!", "#div/0!", "#name?"}
_CALENDAR = listing(calendar.CALENDAR_WORDS, 3)
TRUTHS = {"true": 1.0, "yes": 1.0, "false": 0.0, "no": 0.0}


def feature_fields(
    sheet: Sheet, options: TableOptions, outcomes: Sequence[Field], matcher: Matcher
) -> dict[str, Field | None]:
    """Each column of the features and of the known Params, or None where the calendar gives it."""
    fields: dict[str, Field | None] = {}
    for name in options.features:
        for header, field in _fields_of(name, sheet, options, matcher).items():
            if field in outcomes:
                raise DataError(
                    f"The feature {name!r} is uncertain itself, so it is not known before the decision. Leave it out."
                )
            fields[header] = field
    return fields


def feature_columns(name: str, headers: Iterable[str]) -> list[str]:
    """Among the columns of a table's features, the one of this name, or else those of its entries."""
    headers = list(headers)
    return [name] if name in headers else [header for header in headers if header.startswith(f"{name}[")]


def feature_names(headers: Iterable[str]) -> list[str]:
    """The features that these columns hold, with each one's entries taken together."""
    headers = list(headers)
    wholes = [header.partition("[")[0] or header for header in headers]
    counts = Counter(wholes)
    pairs = zip(headers, wholes, strict=True)
    return list(dict.fromkeys(whole if counts[whole] > 1 else header for header, whole in pairs))


def _fields_of(name: str, sheet: Sheet, options: TableOptions, matcher: Matcher) -> Mapping[str, Field | None]:
    known = feature_columns(name, options.known)
    role = "a known Param" if known else f"a feature, nor is that a word of the calendar ({_CALENDAR})"
    if known and known != [name]:
        return _known_entries(name, known, sheet, role)
    if not find_header(name, sheet.headers):
        if calendar.calendar_word(name):
            return {name: None}
        if by_entry := entry_fields(sheet, name, matcher):
            short = {entry_header(name, entry): field for entry, field in by_entry.items()}
            if set(short.values()) == set(by_entry.values()):
                return short
            return {f"{name}[{entry}]": field for entry, field in by_entry.items()}
    return {name: sheet.fields[the_header(name, sheet.headers, sheet.source, role)]}


def _known_entries(column: str, names: list[str], sheet: Sheet, role: str) -> dict[str, Field]:
    """An entry without a column of its own takes one that they all share."""
    own = entry_fields(sheet, column, Matcher(names, None))
    shared = column if find_header(column, sheet.headers) else None
    return {
        name: own.get(name) or sheet.fields[the_header(shared or name, sheet.headers, sheet.source, role)]
        for name in names
    }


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


def lack(cell: Any) -> str | None:
    if is_blank(cell):
        return "is empty"
    if isinstance(cell, Uncomputed):
        return f"holds the formula {cell[:60]}, whose value was never computed"
    return f"holds a missing value ({cell!r})" if str(cell).strip().casefold() in _MISSING else None


def _feature(field: Field, options: TableOptions) -> Any:
    for row, cell in enumerate(field.cells):
        if fault := lack(cell):
            raise DataError(
                f"In {field.place(row)} {fault}. A feature or a known Param needs a value in every row: fill it in, "
                "leave the column out, or pass missing='drop' or 'impute' (--missing)."
            )
    if field.is_category:
        return [header_text(cell) for cell in field.cells]
    if field.cells.dtype != object:
        return read_numbers([field], None)[0]
    texts = [" ".join(header_text(cell).split()) for cell in field.cells]
    if all(text.casefold() in ("true", "false") for text in texts):
        return np.array([TRUTHS[text.casefold()] for text in texts])
    if is_dated(replace(field, header="")):  # as a feature, a date is a trend
        return in_days(read_times(field, options.dayfirst).local)
    if _is_numeric(texts):
        return read_numbers([field], options.decimal)[0]
    commonest = {folded(text): text for text, _ in reversed(Counter(texts).most_common())}
    return [unicodedata.normalize("NFC", commonest[folded(text)]) for text in texts]


def in_days(times: Any) -> Any:
    return (times - np.datetime64("1970-01-01")) / np.timedelta64(1, "D")


def _is_numeric(texts: list[str]) -> bool:
    """Whether any text among these is a slip. Codes such as 0, a, b and c are categories."""
    distinct = set(texts)
    numbers = sum(map(is_number, distinct))
    only_gaps = all(is_number(text) or text.casefold() in ("na", "-", "--", ".") for text in distinct)
    return numbers > 0 and (only_gaps or 2 * numbers > len(distinct))
