"""Which columns a builder's data have, and how one row of them is handed to it."""

import contextlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from pyomo_ucb.arrays import Floats
from pyomo_ucb.checks import listing, suggestion
from pyomo_ucb.errors import DataError
from pyomo_ucb.inputs.tables import TableOptions, read_observations
from pyomo_ucb.inputs.tables.cells.clock import hour_field
from pyomo_ucb.inputs.tables.cells.times import time_field
from pyomo_ucb.inputs.tables.entries import fields_for
from pyomo_ucb.inputs.tables.headers import Matcher, find_header, words
from pyomo_ucb.inputs.tables.layouts.items import coded, holds_numbers
from pyomo_ucb.inputs.tables.layouts.series import steps_in_a_period
from pyomo_ucb.inputs.tables.probabilities import EQUAL, found_probabilities, may_be_probabilities
from pyomo_ucb.inputs.tables.sheet import Field, Sheet
from pyomo_ucb.inputs.tables.sources.opening import open_sheets

EVERY_KEY = Ellipsis  # among the keys that were asked for: the builder went through the whole row


class _MissingColumnError(DataError, KeyError):
    """A KeyError too, for a builder that tries a column and does without."""

    __str__ = DataError.__str__


class Row(dict[Any, Any]):
    """A dict that records which keys are asked for, and says why one is missing."""

    __slots__ = ("asked", "left_out")
    asked: set[Any]
    left_out: Mapping[Any, str]

    def __getitem__(self, key: Any) -> Any:
        self.asked.add(key)
        return dict.__getitem__(self, key)

    def __missing__(self, key: Any) -> Any:
        if key in self.left_out:
            raise DataError(f"The builder asks for the column {key!r}, which must hold numbers. {self.left_out[key]}")
        hint = suggestion(key, map(str, self.keys()))
        raise _MissingColumnError(
            f"The builder asks for the column {key!r}, which the data lack. {hint} "
            f"If it has another header, say so: columns={{{key!r}: HEADER}}."
        )

    def get(self, key: Any, default: Any = None) -> Any:
        return self[key] if key in self or key in self.left_out else default

    def __iter__(self) -> Iterator[Any]:
        self.asked.add(EVERY_KEY)
        return super().__iter__()

    def values(self) -> Any:
        self.asked.add(EVERY_KEY)
        return super().values()

    def items(self) -> Any:
        self.asked.add(EVERY_KEY)
        return super().items()

    def __reduce__(self) -> tuple[Any, ...]:  # a copy, as in a cloned model, is a plain dict
        return dict, (list(super().items()),)


@dataclass(frozen=True)
class RowForm:
    """`places` leads from each key of a row to its column, or to a list or dict of columns. None is for a vector."""

    columns: tuple[str, ...]
    places: dict[Any, Any] | None
    whole: frozenset[int] = frozenset()  # the columns that came as integers
    left_out: dict[Any, str] = field(default_factory=dict)  # those that hold no numbers, each with the reader's error

    @cached_property
    def _has_groups(self) -> bool:
        return not all(isinstance(place, int) for place in (self.places or {}).values())

    def given(self, row: Floats, asked: set[Any]) -> Any:
        """What the builder is called with. `asked` gains the keys that it uses."""
        values = row.tolist()
        for at in self.whole:
            if values[at].is_integer():
                values[at] = int(values[at])
        if self.places is None:
            return np.array(values)
        if self._has_groups:
            values = [_picked(place, values) for place in self.places.values()]
        given = Row(zip(self.places, values, strict=True))
        given.asked, given.left_out = asked, self.left_out
        return given

    def notes(self, asked: set[Any]) -> tuple[str, ...]:
        if EVERY_KEY in asked and self.left_out:
            return (f"The rows lack {listing(self.left_out)}, where not every cell is a number.",)
        unread = [] if EVERY_KEY in asked else [key for key in self.places or () if key not in asked]
        if not unread:
            return ()
        return (
            f"The builder does not read {listing(unread)}. Name the columns that it does with uncertain=[...], so "
            "that the others play no part in a certificate.",
        )

    def with_integer_columns_of(self, rows: Floats, data: Any) -> "RowForm":
        """Integers are handed over as ints, which `range` and indices need, unless they came as floats."""
        is_integer = (rows == np.round(rows)).all(axis=0) & (np.abs(rows) < 2.0**53).all(axis=0)
        sources = _columns_in_memory(data)
        if sources is None and _are_floats(data):
            is_integer[:] = False
        for key, place in (self.places or {}).items():
            if sources is not None and key in sources and _are_floats(sources[key]):
                is_integer[list(place.values()) if isinstance(place, dict) else place] = False
        return replace(self, whole=frozenset(np.flatnonzero(is_integer).tolist()))


def _picked(place: Any, values: list[Any]) -> Any:
    if isinstance(place, int):
        return values[place]
    if isinstance(place, dict):
        return {index: values[at] for index, at in place.items()}
    return np.array([values[at] for at in place])


def _are_floats(values: Any) -> bool:
    try:
        return np.asarray(list(values.values()) if isinstance(values, Mapping) else values).dtype.kind == "f"
    except ValueError:  # tables of unequal length
        return False


def _columns_in_memory(data: Any) -> dict[Any, Any] | None:
    """By their keys; None for a file or a plain array."""
    if isinstance(data, Mapping):
        return dict(data)
    if isinstance(data, list | tuple) and data and isinstance(data[0], Mapping):
        return {key: [record.get(key) for record in data] for key in data[0]}
    if isinstance(data, np.ndarray):
        return {name: data[name] for name in data.dtype.names} if data.dtype.names else None
    if hasattr(data, "columns"):
        return dict(data.items())
    return None


def _name(key: Any) -> str:
    return ",".join(map(str, key)) if isinstance(key, tuple) else str(key)


def named_form(sources: Mapping[Any, Any]) -> RowForm:
    """For these keys. One whose source is a matrix, or a dict of columns, gives the builder a vector or a dict."""
    columns: list[str] = []
    places: dict[Any, Any] = {}
    for key, source in sources.items():
        start = len(columns)
        if isinstance(source, Mapping) and all(np.ndim(each) for each in source.values()):
            columns += [f"{_name(key)}[{_name(index)}]" for index in source]
            places[key] = dict(zip(source, range(start, len(columns)), strict=True))
        elif len(shape := np.array(source, dtype=object).shape) == 2:
            columns += [f"{_name(key)}[{at}]" for at in range(shape[1])]
            places[key] = list(range(start, len(columns)))
        else:
            columns.append(_name(key))
            places[key] = start
    return RowForm(tuple(columns), places)


def _vector_form(width: int) -> RowForm:
    return RowForm(tuple(f"row[{at}]" for at in range(width)), None)


def form_of(data: Any, wanted: Sequence[str] | None, table: TableOptions, probabilities: Any) -> RowForm:
    """The `wanted` columns, or else all that hold numbers, other than the probabilities."""
    sources = _columns_in_memory(data)
    if wanted is None and table.columns is not None and not isinstance(table.columns, Mapping):
        wanted = [table.columns] if isinstance(table.columns, str) else list(table.columns)
    if table.layout == "series" and not any("[" in key for key in wanted or ()):
        return _series_form(data, wanted, table)
    if wanted is not None:
        return named_form({key: (sources or {}).get(key) for key in wanted})
    grouped = named_form(sources).columns if sources and isinstance(data, Mapping) else []
    sheets = open_sheets(data, Matcher(grouped, None), table.sheet)
    if sheets is None:
        shape = np.array(data, dtype=object).shape
        return _vector_form(shape[1] if len(shape) > 1 else 1)
    fields = [each for sheet in sheets for each in sheet.fields if not each.is_index]
    if table.items or table.layout in ("long", "transposed", "series"):
        return named_form(dict.fromkeys([*_item_labels(fields, table), *(table.columns or ())]))
    if not sheets[0].has_header and not table.columns:
        return _vector_form(sum(not each.is_index for each in sheets[0].fields))
    sources = sources or dict.fromkeys(each.header for each in fields if each.header)
    renamed = dict(table.columns or {})
    if renamed.keys() <= sources.keys() and not set(renamed.values()) <= sources.keys():
        renamed = {name: header for header, name in renamed.items()}  # from header to name, as pandas renames
    taken = [*renamed.values(), *_described(sheets, table), *_probability_headers(fields, probabilities, table)]
    folded = {_name(header).strip().casefold() for header in taken}
    others = {key: source for key, source in sources.items() if _name(key).casefold() not in folded}
    return _numeric_form(data, dict.fromkeys(renamed), others, table)


def _described(sheets: list[Sheet], table: TableOptions) -> list[str]:
    """The headers of the columns to which the options give another use."""
    headers = [table.time or "", *table.per_entry, *table.items]
    for sheet in sheets:
        every_column = Matcher([*filter(None, sheet.headers), *(table.columns or ())], None)
        headers += [each.header for each in fields_for(sheet, table.per_entry, every_column)]
    return headers


def _series_form(data: Any, wanted: Sequence[str] | None, table: TableOptions) -> RowForm:
    """Each column or item of a series gives the builder one vector, with an entry for each step of a period."""
    sheets = open_sheets(data, Matcher(wanted or [], None), table.sheet)
    if sheets is None:
        raise DataError("An array has no labels, which layout='series' needs. Pass a DataFrame.")
    steps = steps_in_a_period(sheets[0], table)
    if not steps:
        raise DataError(
            f"{sheets[0].source} has no column of times at steps of an hour, a day, a month or the like, which "
            "layout='series' needs. Name it with time= (--time)."
        )
    fields = [each for sheet in sheets for each in sheet.fields if not each.is_index]
    if wanted is None and table.items:
        wanted = _item_labels(fields, table)
    elif wanted is None:
        renamed = dict(table.columns or {})
        times = [each for sheet in sheets for each in (time_field(sheet, table.time), hour_field(sheet))]
        taken = {words(header) for header in (*renamed.values(), *_described(sheets, table))}
        numeric = [each.header for each in fields if each not in times and holds_numbers(each)]
        wanted = [*renamed, *(header for header in numeric if words(header) not in taken)]
    form = named_form(dict.fromkeys(wanted, np.empty((1, steps))))
    return form if sheets[0].has_header else replace(form, places=None)


def fitting_form(
    build: Callable[[Any], Any], data: Any, wanted: Sequence[str] | None, table: TableOptions, probabilities: Any
) -> RowForm:
    """As `form_of`. But steps within a day are a series if the builder takes no single numbers."""
    form = form_of(data, wanted, table, probabilities)
    if table.layout is not None or form._has_groups or form.places is None:
        return form
    sheets = open_sheets(data, Matcher(form.columns, None), table.sheet)
    if sheets is None or not steps_in_a_period(sheets[0], table, within_a_day=True):
        return form
    width = len(form.columns)
    try:
        build(replace(form, whole=frozenset(range(width))).given(np.ones(width), set()))
    except Exception as error:
        if isinstance(error, TypeError | AttributeError) and "'int'" in str(error):
            return _series_form(data, wanted, table)
    return form  # any other error is reported when the problem is solved


def _item_labels(fields: list[Field], table: TableOptions) -> list[str]:
    """In a table that is not wide, the builder's keys are the items."""
    hits = find_header(table.items[0], [each.header for each in fields]) if len(table.items) == 1 else []
    if not hits:
        raise DataError(
            "In such a table, a builder's keys cannot be guessed. Name the one column of items with items= (--items), "
            "or list the keys with uncertain=[...]."
        )
    labels = coded([fields[hits[0]]])[1]
    return [label for label in labels if label and label not in dict(table.columns or {}).values()]


def _probability_headers(fields: list[Field], probabilities: Any, table: TableOptions) -> list[str]:
    if probabilities is not None:
        return [probabilities] if isinstance(probabilities, str) else []
    with contextlib.suppress(DataError):  # a column that only may hold them is the builder's to read
        if found := found_probabilities(fields, table.decimal):
            return [found[0].header]
    return [each.header for each in fields if may_be_probabilities(each, surely=True)]


def _numeric_form(data: Any, renamed: dict[Any, Any], others: dict[Any, Any], table: TableOptions) -> RowForm:
    """With the `renamed` columns, and as many of the `others` as read as numbers."""

    plain = replace(table, censored=None)  # the flags may be those of a column that is not being tried

    def failures(keys: list[Any]) -> dict[Any, str]:
        try:
            read_observations(data, named_form(renamed | {key: others[key] for key in keys}).columns, plain, EQUAL)
        except DataError as error:
            half = len(keys) // 2
            return failures(keys[:half]) | failures(keys[half:]) if half else dict.fromkeys(keys, str(error))
        return {}

    left_out = failures(list(others))
    kept = renamed | {key: source for key, source in others.items() if key not in left_out}
    if not kept:
        raise DataError(f"The data have no column of numbers. {' '.join(list(left_out.values())[-1:])}")
    return replace(named_form(kept), left_out=left_out)
