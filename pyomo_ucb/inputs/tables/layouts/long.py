"""A long table: a row for each observation and item."""

from dataclasses import replace

import numpy as np

from pyomo_ucb.checks import listing
from pyomo_ucb.errors import DataError
from pyomo_ucb.inputs.tables.cells.times import time_field
from pyomo_ucb.inputs.tables.entries import entry_header, fields_for
from pyomo_ucb.inputs.tables.headers import Matcher, find_header, header_text, param_of
from pyomo_ucb.inputs.tables.layouts.items import Items, coded, filled_down, holds_numbers, may_count_rows
from pyomo_ucb.inputs.tables.layouts.pivot import Groups, Pivot
from pyomo_ucb.inputs.tables.probabilities import may_be_probabilities
from pyomo_ucb.inputs.tables.records.censoring import unused_flags
from pyomo_ucb.inputs.tables.records.gaps import with_features_filled
from pyomo_ucb.inputs.tables.sheet import Field, Sheet, counted, is_blank
from pyomo_ucb.inputs.tables.table import TableOptions
from pyomo_ucb.inputs.tables.totals import check_labels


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
    used = sorted({label for label, _ in places.values()})
    pivot = Pivot(sheet, items, groups, used, [values] if values else list(named), options)

    shared = _shared_fields([field for field in rest if field is not values and field not in varying], asked, groups)
    outcomes = [pivot.outcomes(header, label, field) for header, (label, field) in places.items() if field is not None]
    further = [
        pivot.column(entry_header(field.header, name), label, field)
        for field in varying
        for name, (label, _) in items.places.items()
    ]
    further = list({field.header: field for field in further}.values())  # two Params may have the same index
    notes = [*([] if is_series else _notes(items, groups, values, used)), *pivot.notes()]
    if not options.censored:
        notes += unused_flags([field for field in free if field.header not in [each.header for each in shared]])
    wide = Sheet(sheet.source, [*shared, *outcomes, *further], notes=(*sheet.notes, *notes))
    if options.absent or options.period:  # an item that did not sell has no row to give its price
        return with_features_filled(wide, fields_for(wide, options.features, matcher), np.arange(len(wide)))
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


def _notes(items: Items, groups: Groups, values: Field | None, used: list[int]) -> list[str]:
    headers = [repr(field.header) if field.header else "label" for field in groups.fields]
    notes = [f"one for each {' and '.join(headers)}" if headers else "pairing each item's rows in order"]
    notes.append(f"with the items in {items}" + (f" and the values in {values.header!r}" if values else ""))
    unused = [repr(label) for label in np.delete(np.array(items.labels, dtype=object), used) if label]
    return [*notes, f"ignoring {counted(len(unused), 'other item')} ({listing(unused, 3)})"] if unused else notes
