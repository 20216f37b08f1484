"""A long table: a row for each observation and item."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pyomo_ucb.arrays import Bools, Ints
from pyomo_ucb.checks import listing
from pyomo_ucb.errors import DataError
from pyomo_ucb.inputs.tables.cells.numbers import numbers_if_any
from pyomo_ucb.inputs.tables.cells.times import time_field, times_if_any
from pyomo_ucb.inputs.tables.entries import entry_header, fields_for
from pyomo_ucb.inputs.tables.headers import Matcher, find_header, header_text, param_of
from pyomo_ucb.inputs.tables.layouts.items import Items, coded, filled_down, holds_numbers, may_count_rows
from pyomo_ucb.inputs.tables.probabilities import may_be_probabilities
from pyomo_ucb.inputs.tables.records.censoring import unused_flags
from pyomo_ucb.inputs.tables.records.gaps import with_features_filled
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


def pivoted(sheet: Sheet, items: Items, matcher: Matcher, options: TableOptions, is_series: bool = False) -> Sheet:
    """The wide sheet of a long one, or of a series whose first column has been cut into periods."""
    named = {field for _, field in items.places.values() if field is not None}
    rest = [field for field in sheet.fields if field not in items.keys and field not in named]
    per_entry = [field for field in fields_for(sheet, options.per_entry, matcher) if field in rest]
    asked = [f for f in rest if any(find_header(o, [f.header]) for o in matcher.others) or matcher.found([f.header])]
    asked += per_entry
    groups = Groups(rest[:1], items) if is_series else _groups(replace(sheet, fields=rest), asked, items, options)
    check_labels(groups.fields, [], None, means=False)
    flags = fields_for(sheet, options.flags, matcher)  # each is its own item's, even where the others are empty
    varying = [field for field in per_entry if field in flags or groups.odd_row(field) is not None]
    free = [field for field in rest if field not in asked]
    has_only_features = bool(varying) and not any(holds_numbers(f) and not may_count_rows(f) for f in free[is_series:])
    values = None if named or has_only_features else _value_field(sheet, free, groups, items)

    places = {matcher.header_for(name): (label, field or values) for name, (label, field) in items.places.items()}
    for label, text in enumerate(items.labels):  # a feature may be one more "item"
        if values is not None and find_header(text, matcher.others):
            places.setdefault(text, (label, values))
    rows, twins = _rows_by_label(sheet, items, sorted({label for label, _ in places.values()}), groups, options)
    is_absent = _absent_rows(sheet, items, rows, groups, list(named) or ([values] if values else []), options)

    def column(header: str, label: int, field: Field) -> Field:
        taken = field.take(rows[label], lambda at: f"{sheet.source}, {items.labels[label]!r} of {groups.labels[at]}")
        return replace(taken, header=header)

    def outcomes(header: str, label: int, field: Field) -> Field:
        taken = column(header, label, field)
        if options.absent:
            taken.cells[is_absent[label]] = 0.0
        for at in np.flatnonzero(twins[label] != ABSENT):
            pair = numbers_if_any(field.take(np.array([rows[label][at], twins[label][at]])), options.decimal)
            taken.cells[at] = np.nan if pair is None or options.missing == "drop" else pair.mean()
        return taken

    fields = [outcomes(header, label, field) for header, (label, field) in places.items() if field is not None]
    shared = _shared_fields([field for field in rest if field is not values and field not in varying], asked, groups)
    own = {
        entry_header(field.header, name): (label, field)
        for field in varying
        for name, (label, _) in items.places.items()
    }
    further = [column(header, label, field) for header, (label, field) in own.items()]
    notes = [] if is_series else _notes(items, groups, values, len(rows))
    notes += _notes_on_records(is_absent, twins, groups, options)
    notes += (
        []
        if options.censored
        else unused_flags([field for field in free if field.header not in [each.header for each in shared]])
    )
    wide = Sheet(sheet.source, [*shared, *fields, *further], notes=(*sheet.notes, *notes))
    if options.absent or options.period:  # an item that did not sell has no row to give its price
        wide = with_features_filled(wide, fields_for(wide, options.features, matcher), np.arange(len(wide)))
    return wide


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
        is_dense = len(labels) <= 1.5 * most + 1 or (
            bool(options.absent or options.missing) and len(labels) < len(codes)
        )
        if is_distinct and (is_dense if is_named else len(labels) == most and len(free) > 1):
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
    numeric = [field for field in numeric if not may_be_probabilities(field) and not unused_flags([field])] or numeric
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


def _rows_by_label(
    sheet: Sheet, items: Items, used: list[int], groups: Groups, options: TableOptions
) -> tuple[dict[int, Ints], dict[int, Ints]]:
    """For each label that is used, its row in each observation; and its other row, where the clocks went back."""
    place = np.full(len(items.labels), ABSENT)
    place[used] = np.arange(len(used))
    rows = np.flatnonzero(place[items.codes] != ABSENT)
    table, twins = np.full((2, len(used), len(groups)), ABSENT)
    labels, observations = place[items.codes[rows]], groups.codes[rows]
    table[labels, observations] = rows
    repeated = np.flatnonzero(table[labels, observations] != rows)
    twins[labels[repeated], observations[repeated]] = rows[repeated]
    is_clock_change = _is_clock_change(twins != ABSENT) and (twins != ABSENT).sum() == len(repeated)
    if len(repeated) and not (is_clock_change and options.missing):
        row, twin = rows[repeated[0]], table[labels, observations][repeated[0]]
        remedy = "Keep one row. If the rows are transactions, sum them with period='day', 'week' or 'month' (--period)."
        if is_clock_change:
            remedy = (
                "Keep one row. If the clocks changed then, pass missing='impute' to take the mean of the two, or "
                "missing='drop' to leave that day out (--missing)."
            )
        raise DataError(
            f"{sheet.source} has {items.labels[items.codes[row]]!r} twice for {groups.labels[groups.codes[row]]}: in "
            f"{items.keys[-1].place(row)}, and in {items.keys[-1].place(twin)}. {remedy}"
        )
    return dict(zip(used, table, strict=True)), dict(zip(used, twins, strict=True))


def _is_clock_change(is_twice: Bools) -> bool:
    """Whether the labels could be the steps of whole days, of which one hour's come twice about once a year."""
    labels, observations = is_twice.shape
    repeats = is_twice.sum(axis=0)
    return labels % 24 == 0 and repeats.max() <= labels // 24 and np.count_nonzero(repeats) <= 1 + observations // 50


def _absent_rows(
    sheet: Sheet, items: Items, rows: dict[int, Ints], groups: Groups, values: list[Field], options: TableOptions
) -> dict[int, Bools]:
    """For each label, the observations that have no row for it. One with no value at all may be yet to come."""
    is_filled = ~np.all([field.blanks() for field in values] or [np.ones(len(sheet), dtype=bool)], axis=0)
    has_values = np.bincount(groups.codes, is_filled) > 0
    is_absent = (np.array(list(rows.values())) == ABSENT) & has_values
    if is_absent.any() and not (options.absent or options.missing):
        at, label = np.argwhere(is_absent.T)[0]
        raise DataError(
            f"{sheet.source} has no row with {items.labels[list(rows)[label]]!r} in {items} for {groups.labels[at]} "
            f"({counted(int(is_absent.sum()), 'row')} missing in all). If that means that none was sold, pass "
            "absent='zero' (--absent). If the value is unknown, pass missing='drop' or 'impute' (--missing). If the "
            "rows are transactions, sum them with period='day', 'week' or 'month' (--period)."
        )
    if is_absent.any() and not groups.fields:
        raise DataError(
            f"{sheet.source} has more rows for some items than for others, and no column that tells which period each "
            "row is of. Name that column with time= (--time)."
        )
    return dict(zip(rows, is_absent, strict=True))


def _notes_on_records(
    is_absent: dict[int, Bools], twins: dict[int, Ints], groups: Groups, options: TableOptions
) -> list[str]:
    notes = []
    if options.absent and (count := int(np.sum(list(is_absent.values())))):
        notes.append(f"counting {counted(count, 'absent row')} as zero")
    if days := [groups.labels[at] for at in np.flatnonzero((np.array(list(twins.values())) != ABSENT).any(axis=0))]:
        treatment = "as missing" if options.missing == "drop" else "at its mean"
        notes.append(f"taking the hour that a clock change repeats on {listing(days)} {treatment}")
    return notes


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
