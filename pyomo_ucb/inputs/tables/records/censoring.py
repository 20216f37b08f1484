"""Find the flags that mark the periods in which sales were limited by stock."""

import re
from collections.abc import Mapping

import numpy as np

from pyomo_ucb.arrays import Bools
from pyomo_ucb.checks import listing, suggestion
from pyomo_ucb.errors import DataError
from pyomo_ucb.inputs.tables.arguments import Censored
from pyomo_ucb.inputs.tables.cells.numbers import is_missing
from pyomo_ucb.inputs.tables.entries import entry_fields
from pyomo_ucb.inputs.tables.headers import Matcher, find_header, header_text, param_of, the_header, words
from pyomo_ucb.inputs.tables.sheet import Field, Sheet, distinct_cells

_SET = {"1", "1.0", "1,0", "true", "t", "yes", "y", "x", "wahr", "ja", "vrai", "oui", "si", "sí", "sold out"}
_CLEAR = {"0", "0.0", "0,0", "false", "f", "no", "n", "falsch", "nein", "faux", "non", "nee"}
_SALES = re.compile("demand|sales|sold|order|need|units|quantity|qty", re.IGNORECASE)
_FLAG_HEADER = re.compile("sold_?out|stock_?out|out_?of_?stock|censored")


class NoFlagsError(DataError):
    """The table lacks a column that censored= names."""


def flag_fields(sheet: Sheet, matcher: Matcher, censored: Censored | None) -> dict[str, Field]:
    """By the name of each entry that can be censored, its column of flags."""
    if censored is None:
        return {}
    if isinstance(censored, Mapping):
        fields: dict[str, Field] = {}
        for key in sorted(censored, key=lambda key: key in matcher.names):  # an entry overrides its Param
            fields |= _fields_of(censored[key], _entries_named(key, matcher), sheet, matcher)
        return fields
    if isinstance(censored, str):
        return _of_sales(_fields_of(censored, matcher.names, sheet, matcher), censored)
    return _listed(list(censored), sheet, matcher)


def _entries_named(key: str, matcher: Matcher) -> list[str]:
    names = [name for name in matcher.names if key in (name, param_of(name))]
    names = names or list(matcher.found([key]))
    if not names:
        raise DataError(f"censored names {key!r}, which is not uncertain. {suggestion(key, matcher.names)}")
    return names


def _fields_of(column: str, names: list[str], sheet: Sheet, matcher: Matcher) -> dict[str, Field]:
    """One column for all these entries, or else each one's own."""
    own = {} if find_header(column, sheet.headers) else entry_fields(sheet, column, matcher)
    if own := {name: own[name] for name in names if name in own}:
        return own
    return dict.fromkeys(names, _column(column, sheet))


def _column(header: str, sheet: Sheet) -> Field:
    if not find_header(header, sheet.headers):
        hint = suggestion(header, filter(None, sheet.headers))
        raise NoFlagsError(f"{sheet.source} has no column {header!r} for censored=. {hint}")
    return sheet.fields[the_header(header, sheet.headers, sheet.source, "censored=")]


def _of_sales(fields: dict[str, Field], column: str) -> dict[str, Field]:
    """A flag that several Params share applies to the one that is named like a demand, and not to a price."""
    params = list(dict.fromkeys(map(param_of, fields)))
    if len(params) == 1 or len(set(fields.values())) == len(fields):
        return fields
    sales = [param for param in params if _SALES.search(param)]
    if len(sales) == len(params):
        return fields
    if len(sales) != 1:
        raise DataError(
            f"The flags in {column!r} could apply to any of {listing(params)}. Say which were limited by stock: "
            f"censored={{{params[0]!r}: {column!r}}}, or --censored '{params[0]}={column}'."
        )
    return {name: field for name, field in fields.items() if param_of(name) == sales[0]}


def _listed(columns: list[str], sheet: Sheet, matcher: Matcher) -> dict[str, Field]:
    """Headers that each mention an entry go with that entry. Others are taken in the order of the entries."""
    if len(columns) == 1 and not find_header(columns[0], sheet.headers):
        return flag_fields(sheet, matcher, columns[0])
    fields = [_column(column, sheet) for column in columns]
    parts = [words(column).split("_") for column in columns]
    common = set.intersection(*map(set, parts)) if len(parts) > 1 else set()
    labels = [_FLAG_HEADER.sub("", "_".join(word for word in each if word not in common)) for each in parts]
    found = matcher.found(labels)
    if sorted(hit for hits in found.values() for hit in hits) == list(range(len(columns))):
        return {name: fields[hits[0]] for name, hits in found.items()}
    if len(columns) == 1:
        return flag_fields(sheet, matcher, columns[0])
    if len(columns) != len(matcher.names):
        raise DataError(
            f"censored lists {len(columns)} columns for the {len(matcher.names)} uncertain entries "
            f"{listing(matcher.names)}. List one for each, or give a dict from an entry's name to its column."
        )
    return dict(zip(matcher.names, fields, strict=True))


def read_flags(field: Field) -> Bools:
    """An empty cell is no flag."""
    firsts, places = distinct_cells(field.cells)
    texts = ["0" if is_missing(cell) else header_text(cell).casefold() for cell in field.cells[firsts]]
    for row, text in zip(firsts, texts, strict=True):
        if text not in _SET and text not in _CLEAR:
            raise DataError(
                f"In {field.place(row)} holds {header_text(field.cells[row])[:60]!r}, which is no flag. For censored=, "
                "write 1, true or yes where sales were limited by stock, and 0, false or no elsewhere."
            )
    return np.array([text in _SET for text in texts], dtype=bool)[places]


def unused_flags(fields: list[Field]) -> list[str]:
    """What to say of a column that looks like flags, where censored= is not given."""
    headers = [field.header for field in fields if _FLAG_HEADER.search(words(field.header))]
    return [f"taking sales for demand (pass censored= to use the flags in {header!r})" for header in headers[:1]]
