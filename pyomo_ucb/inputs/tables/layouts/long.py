"""A long table: a row for each observation and item."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pyomo_ucb.arrays import Ints
from pyomo_ucb.checks import listing
from pyomo_ucb.errors import DataError
from pyomo_ucb.inputs.tables.cells.times import time_field, times_if_any
from pyomo_ucb.inputs.tables.headers import Matcher, find_header, header_text, param_of
from pyomo_ucb.inputs.tables.layouts.items import Items, coded, filled_down, holds_numbers, may_count_rows
from pyomo_ucb.inputs.tables.probabilities import may_be_probabilities
from pyomo_ucb.inputs.tables.sheet import ABSENT, Field, Sheet, counted, is_blank
from pyomo_ucb.inputs.tables.table import TableOptions
from pyomo_ucb.inputs.tables.totals import check_labels


class Groups:
    """The rows of each observation, which are those alike in `fields`; or without any, each item's nth row."""

    def __init__(self, fields: Sequence[Field], items: Items, dayfirst: bool | None = None) -> None:
        import pandas as pd

        self.fields = [filled_down(field) for field in fields]
        if not fields:
            self.codes = pd.Series(items.codes).groupby(items.codes).cumcount().to_numpy()
            self.labels = [f"observation {at + 1}" for at in range(self.codes.max() + 1)]
            return
        self.codes, self.labels = coded(self.fields)
        firsts = np.unique(self.codes, return_index=True)[1]
        if len(fields) == 1 and (times := times_if_any(self.fields[0].take(firsts), dayfirst)):
            _, spellings, in_order = np.unique(times.instants, return_index=True, return_inverse=True)
            self.codes, self.labels = in_order[self.codes], [self.labels[at] for at in spellings]

    def __len__(self) -> int:
        return len(self.labels)

    def first_rows(self, field: Field) -> Ints:
        """Each observation's first row in which the field has a value, or else its first row."""
        rows = np.argsort(field.blanks(), kind="stable")
        return rows[np.unique(self.codes[rows], return_index=True)[1]]

    def odd_row(self, field: Field) -> int | None:
        """A row whose cell differs from another of its observation."""
        cells = coded([field])[0]
        differs = (cells != cells[self.first_rows(field)][self.codes]) & ~field.blanks()
        return int(differs.argmax()) if differs.any() else None


def pivoted(sheet: Sheet, items: Items, matcher: Matcher, options: TableOptions, advice: str = "") -> Sheet:
    """`advice` follows the refusal of a row that comes twice."""
    named = {field for _, field in items.places.values() if field is not None}
    rest = [field for field in sheet.fields if field not in items.keys and field not in named]
    asked = [f for f in rest if any(find_header(o, [f.header]) for o in matcher.others) or matcher.found([f.header])]
    groups = _groups(replace(sheet, fields=rest), asked, items, options)
    check_labels(groups.fields, [], None, means=False)
    values = None if named else _value_field(sheet, [field for field in rest if field not in asked], groups, items)

    places = {matcher.header_for(name): (label, field or values) for name, (label, field) in items.places.items()}
    for label, text in enumerate(items.labels):  # a feature may be one more "item"
        if values is not None and find_header(text, matcher.others):
            places.setdefault(text, (label, values))
    rows = _rows_by_label(sheet, items, sorted({label for label, _ in places.values()}), groups, advice)
    _check_complete(sheet, items, rows, groups, list(named) or [values])  # type: ignore[list-item]

    def column(header: str, label: int, field: Field) -> Field:
        taken = field.take(rows[label], lambda at: f"{sheet.source}, {items.labels[label]!r} of {groups.labels[at]}")
        return replace(taken, header=header)

    fields = [column(header, label, field) for header, (label, field) in places.items() if field is not None]
    shared = _shared_fields([field for field in rest if field is not values], asked, groups)
    notes = _notes(items, groups, values, len(rows))
    return Sheet(sheet.source, [*shared, *fields], notes=(*sheet.notes, *notes))


def _groups(rest: Sheet, asked: list[Field], items: Items, options: TableOptions) -> Groups:
    """By the dates, or else by the columns that give each item one row."""
    dates = time_field(rest, options.time)
    if dates is not None:
        if is_blank(dates.cells[0]):
            raise DataError(f"In {dates.place(0)} is empty. Give the row its date, or delete it.")
        return Groups([dates], items, options.dayfirst)
    free = [field for field in rest.fields if field not in asked and not may_be_probabilities(field)]
    counters = [field for field in free if may_count_rows(field)]
    texts = [field for field in free if not holds_numbers(field)]
    choices = [[field] for field in dict.fromkeys([*counters, *texts, *free])] + [counters, [*counters, *texts]]
    most = items.counts.max()
    for fields in filter(None, choices):
        codes, labels = coded([filled_down(field) for field in fields])
        is_distinct = len(np.unique(codes * len(items.labels) + items.codes)) == len(codes)
        is_named = fields[0] in texts or bool(fields[0].header and fields[0] in counters)
        if is_distinct and (len(labels) <= 1.5 * most + 1 if is_named else len(labels) == most and len(free) > 1):
            return Groups(fields, items)
    # None does, so the likeliest will show which row comes twice.
    likely = [field for field in counters if field.header] or texts
    return Groups(
        [field for field in likely if len(coded([field])[1]) >= most / 2 and _spans_items(field, items)], items
    )


def _spans_items(field: Field, items: Items) -> bool:
    """Whether it is more than a property of the item, such as its unit, or a count of the rows."""
    codes, labels = coded([field])
    return len(labels) < len(codes) and len(np.unique(codes * len(items.labels) + items.codes)) > len(items.labels)


def _value_field(sheet: Sheet, free: list[Field], groups: Groups, items: Items) -> Field:
    grouping = {field.header for field in groups.fields if field.header}
    numeric = [field for field in free if holds_numbers(field) and field.header not in grouping]
    numeric = [field for field in numeric if not may_be_probabilities(field)] or numeric
    for is_likely in (lambda field: groups.odd_row(field) is not None, lambda field: not may_count_rows(field)):
        numeric = list(filter(is_likely, numeric)) or numeric
    if len(numeric) == 1:
        return numeric[0]
    param = param_of(next(iter(items.places)))
    if not numeric:
        raise DataError(f"{sheet.source} has the items in {items}, but no column of numbers for {param}. Add one.")
    raise DataError(
        f"{sheet.source} has the items in {items}, but is ambiguous: the values of {param} could be in "
        f"{listing(repr(field.header) for field in numeric)}. Say which: columns={{{param!r}: HEADER}}, or "
        f"--column '{param}=HEADER'."
    )


def _rows_by_label(sheet: Sheet, items: Items, used: list[int], groups: Groups, advice: str) -> dict[int, Ints]:
    """For each label that is used, its row in each observation."""
    place = np.full(len(items.labels), ABSENT)
    place[used] = np.arange(len(used))
    rows = np.flatnonzero(place[items.codes] != ABSENT)
    table = np.full((len(used), len(groups)), ABSENT)
    cells = place[items.codes[rows]], groups.codes[rows]
    table[cells] = rows
    for at in np.flatnonzero(table[cells] != rows)[:1]:
        row, twin = rows[at], table[cells][at]
        raise DataError(
            f"{sheet.source} has {items.labels[items.codes[row]]!r} twice for {groups.labels[groups.codes[row]]}: in "
            f"{items.keys[-1].place(row)}, and in {items.keys[-1].place(twin)}. Keep one row, or add them up.{advice}"
        )
    return dict(zip(used, table, strict=True))


def _check_complete(sheet: Sheet, items: Items, rows: dict[int, Ints], groups: Groups, values: list[Field]) -> None:
    """An observation with no value at all may be yet to come."""
    is_filled = ~np.all([field.blanks() for field in values], axis=0)
    has_values = np.bincount(groups.codes, is_filled) > 0
    missing = (np.array(list(rows.values())) == ABSENT) & has_values
    for at, label in np.argwhere(missing.T)[:1]:
        raise DataError(
            f"{sheet.source} has no row with {items.labels[list(rows)[label]]!r} in {items} for {groups.labels[at]} "
            f"({counted(int(missing.sum()), 'row')} missing in all). Add it, with 0 if there was none."
        )


def _shared_fields(fields: list[Field], asked: list[Field], groups: Groups) -> list[Field]:
    """The columns that have one value for each observation."""
    shared = []
    for field in fields:
        grouping = [each for each in groups.fields if each.header == field.header]
        row = None if grouping and field.header else groups.odd_row(field)
        if row is None:
            shared.append(field.take(groups.first_rows(field)))
        elif field in asked or may_be_probabilities(field, surely=True):
            first = field.cells[groups.first_rows(field)[groups.codes[row]]]
            raise DataError(
                f"In {field.place(row)} holds {header_text(field.cells[row])!r}, but another row for "
                f"{groups.labels[groups.codes[row]]} has {header_text(first)!r}. Give it one value an observation."
            )
    return shared


def _notes(items: Items, groups: Groups, values: Field | None, used: int) -> list[str]:
    headers = [repr(field.header) if field.header else "label" for field in groups.fields]
    notes = [f"one for each {' and '.join(headers)}" if headers else "pairing each item's rows in order"]
    notes.append(f"with the items in {items}" + (f" and the values in {values.header!r}" if values else ""))
    unused = sum(map(bool, items.labels)) - used
    return [*notes, f"ignoring {counted(unused, 'other item')}"] if unused > 0 else notes
