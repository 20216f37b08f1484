"""Make one sheet of several: those with the same columns are stacked, and the others joined."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_ucb.checks import listing
from pyomo_ucb.errors import DataError
from pyomo_ucb.inputs.tables.cells.times import Times, check_distinct, read_times, time_field, time_text
from pyomo_ucb.inputs.tables.headers import Matcher, find_header, header_text, words
from pyomo_ucb.inputs.tables.sheet import ABSENT, Field, Sheet, counted
from pyomo_ucb.inputs.tables.table import TableOptions


def combined(sheets: Sequence[Sheet], matcher: Matcher, options: TableOptions) -> Sheet:
    if len(sheets) == 1:
        return sheets[0]
    groups: dict[frozenset[str], list[Sheet]] = {}
    for sheet in sheets:
        if not sheet.has_header:
            raise DataError(f"{sheet.source} has no header, which each of several tables needs. Add a header row.")
        names = frozenset(matcher.found(sheet.headers))
        groups.setdefault(names or frozenset(map(words, sheet.headers)), []).append(sheet)
    parts = [_stacked(group, matcher, options) for group in groups.values()]
    return parts[0] if len(parts) == 1 else _joined(parts, matcher, options)


def stacked_alike(sheets: Sequence[Sheet]) -> list[Sheet]:
    """The sheets that have the same headers become one, before any layout is looked for."""
    groups: dict[tuple[str, ...], list[Sheet]] = {}
    for sheet in sheets:
        groups.setdefault(tuple(sorted(map(words, sheet.headers))), []).append(sheet)
    stacks = []
    for group in groups.values():
        columns = zip(*(sorted(sheet.fields, key=lambda field: words(field.header)) for sheet in group), strict=True)
        stacked = {fields[0]: _end_to_end(list(fields), group) for fields in columns} if len(group) > 1 else {}
        stacks.append(_together(group, [stacked[f] for f in group[0].fields], "stacked") if stacked else group[0])
    return stacks


def _together(sheets: Sequence[Sheet], fields: list[Field], note: str) -> Sheet:
    notes = dict.fromkeys(note for sheet in sheets for note in sheet.notes)
    return Sheet(" and ".join(sheet.source for sheet in sheets), fields, notes=(*notes, note))


def _stacked(sheets: list[Sheet], matcher: Matcher, options: TableOptions) -> Sheet:
    """One below the other. A column that some lack is empty there."""
    if len(sheets) == 1:
        return sheets[0]
    keyed = []
    for sheet in sheets:
        names = {hits[0]: name for name, hits in matcher.found(sheet.headers).items() if len(hits) == 1}
        dates = time_field(sheet, options.time)
        keys = [names.get(at, "" if field is dates else words(field.header)) for at, field in enumerate(sheet.fields)]
        keyed.append({(key, keys[:at].count(key)): sheet.fields[at] for at, key in enumerate(keys)})
    every_key = dict.fromkeys(key for fields in keyed for key in fields)
    stack = _together(sheets, [_end_to_end([each.get(key) for each in keyed], sheets) for key in every_key], "stacked")
    if all(time_field(sheet, options.time) for sheet in sheets) and (dates := time_field(stack, options.time)):
        check_distinct(read_times(dates, options.dayfirst, options.decimal), dates)
    return stack


def _end_to_end(fields: list[Field | None], sheets: list[Sheet]) -> Field:
    present = [field for field in fields if field is not None]
    starts = np.cumsum([0, *map(len, sheets)])
    cells = [
        np.full(len(sheet), None) if field is None else field.cells for field, sheet in zip(fields, sheets, strict=True)
    ]

    def place(row: int) -> str:
        at = int(np.searchsorted(starts, row, "right")) - 1
        field = fields[at]
        return field.place(row - starts[at]) if field else f"{sheets[at].source}, the column {present[0].header!r}"

    delimiter = present[0].delimiter if len({field.delimiter for field in present}) == 1 else None
    return replace(present[0], cells=np.concatenate(cells), place=place, delimiter=delimiter)


def _joined(sheets: list[Sheet], matcher: Matcher, options: TableOptions) -> Sheet:
    """Side by side: on their dates, on labels that all have, or else row by row."""
    dates = [time_field(sheet, options.time) for sheet in sheets]
    dated = [field for field in dates if field is not None]
    if len(dated) == len(sheets):
        times = _read_alike(dated, options)
        keys = [each.instants if all(t.is_zoned for t in times) else each.local for each in times]
        for field, each, own in zip(dated, times, keys, strict=True):
            check_distinct(replace(each, instants=own), field)
        return _on_keys(sheets, dated, keys, matcher, options, "joined on their dates")
    if labels := _shared_labels(sheets, matcher):
        keys = [np.array([header_text(cell).casefold() for cell in field.cells]) for field in labels]
        note = f"joined on {labels[0].header!r}" if labels[0].header else "joined on their labels"
        return _on_keys(sheets, labels, keys, matcher, options, note)
    if len({len(sheet) for sheet in sheets}) > 1:
        lengths = listing(f"{sheet.source} has {len(sheet):,}" for sheet in sheets)
        raise DataError(
            f"Tables that do not all have dates are joined row by row, but these differ in their rows: {lengths}. "
            "Give each a column of dates, or the same rows."
        )
    times = _read_alike(dated, options) if len(dated) > 1 else []
    for field, each in zip(dated[1:], times[1:], strict=False):
        for row in np.flatnonzero(each.local != times[0].local)[:1]:
            raise DataError(
                f"In {field.place(row)} is not the date in {dated[0].place(row)}, and a table without dates could "
                "follow either. Give every table a column of dates."
            )
    fields = [field for sheet in sheets for field in sheet.fields if field not in dated[1:]]
    return _together(sheets, _without_repeats(fields), "joined row by row")


def _read_alike(fields: list[Field], options: TableOptions) -> list[Times]:
    times = [read_times(field, options.dayfirst, options.decimal) for field in fields]
    for field, each in zip(fields, times, strict=True):
        if each.are_dates != times[0].are_dates:
            raise DataError(
                f"Of {fields[0].source} and {field.source}, one has dates and one numbers. Give both dates."
            )
    return times


def _shared_labels(sheets: list[Sheet], matcher: Matcher) -> list[Field]:
    """Each sheet's index or first column, if they have one name, and tell the rows apart."""
    labels = []
    for sheet in sheets:
        field = next((field for field in sheet.fields if field.is_index), sheet.fields[0])
        is_wanted = matcher.found([field.header]) or find_header(field.header, matcher.others)
        if is_wanted or len(set(map(header_text, field.cells))) < len(sheet):
            return []
        labels.append(field)
    return labels if len({words(field.header) for field in labels}) == 1 else []


def _on_keys(
    sheets: list[Sheet], labels: list[Field], keys: list[Any], matcher: Matcher, options: TableOptions, note: str
) -> Sheet:
    """A row for each key that has outcomes, and for the later times that have only features."""
    import pandas as pd

    with_outcomes = [at for at, sheet in enumerate(sheets) if matcher.found(sheet.headers)] or [0]
    wanted = pd.unique(np.concatenate([keys[at] for at in with_outcomes]))
    for sheet, own in zip(sheets, keys, strict=True):
        is_filled = np.isin(wanted, own)
        for key in wanted[~is_filled][:1]:
            other = next(sheets[at] for at in with_outcomes if key in keys[at])
            raise DataError(
                f"{sheet.source} has no row for {time_text(key)}, which {other.source} has "
                f"({counted(int((~is_filled).sum()), 'such row')}). Add it, or delete it there."
            )
    unused = np.setdiff1d(np.concatenate(keys), wanted)
    if (options.time or options.features) and wanted.dtype.kind in "Mf" and len(wanted):
        in_all = [np.isin(unused, own) for at, own in enumerate(keys) if at not in with_outcomes]
        is_later = (unused > wanted.max()) & np.all(in_all, axis=0)
        wanted, unused = np.concatenate([wanted, unused[is_later]]), unused[~is_later]
    rows = [pd.Index(own).get_indexer(wanted) for own in keys]
    fields = [_label_field(labels, rows, options)]
    for sheet, label, own in zip(sheets, labels, rows, strict=True):
        absent = lambda row, sheet=sheet: f"{sheet.source}, the row for {time_text(wanted[row])}"  # noqa: E731
        fields += [field.take(own, absent) for field in sheet.fields if field is not label]
    joined = _together(sheets, _without_repeats(fields), note)
    return joined.noting(f"leaving out {counted(len(unused), 'row')} without outcomes") if len(unused) else joined


def _label_field(labels: list[Field], rows: list[Any], options: TableOptions) -> Field:
    """The labels of a sheet that has every row, under the header that the user asked for."""
    full = next(at for at, own in enumerate(rows) if (own != ABSENT).all())
    headers = [label.header for label in labels]
    named = find_header(options.time, headers) if options.time else []
    field = labels[full].take(rows[full])
    return replace(field, header=headers[named[0] if named else full])


def _without_repeats(fields: list[Field]) -> list[Field]:
    """Drop a column that only repeats another table's."""
    kept: list[Field] = []
    for field in fields:
        twins = [other for other in kept if other.header == field.header and other.source != field.source]
        if not any(list(map(header_text, twin.cells)) == list(map(header_text, field.cells)) for twin in twins):
            kept.append(field)
    return kept
