"""Sum a log of transactions into periods."""

import re
from dataclasses import dataclass, replace

import numpy as np

from pyomo_ucb import limits
from pyomo_ucb.arrays import Bools, Floats, Ints
from pyomo_ucb.errors import DataError
from pyomo_ucb.inputs.tables.cells.clock import timestamps
from pyomo_ucb.inputs.tables.cells.numbers import missing_cells, numbers_if_any
from pyomo_ucb.inputs.tables.cells.periods import period_named
from pyomo_ucb.inputs.tables.cells.times import time_field, time_text
from pyomo_ucb.inputs.tables.entries import fields_for
from pyomo_ucb.inputs.tables.headers import Matcher, find_header, the_header, words
from pyomo_ucb.inputs.tables.layouts.items import coded, find_items, holds_numbers, may_count_rows, param_named
from pyomo_ucb.inputs.tables.records.absent import closed_periods
from pyomo_ucb.inputs.tables.records.censoring import read_flags, unused_flags
from pyomo_ucb.inputs.tables.records.coverage import incomplete_ends
from pyomo_ucb.inputs.tables.records.gaps import read_outcomes, with_features_filled
from pyomo_ucb.inputs.tables.sheet import ABSENT, Field, Sheet, counted
from pyomo_ucb.inputs.tables.table import TableOptions
from pyomo_ucb.inputs.tables.totals import check_labels

_QUANTITY = re.compile(r"(?:^|_)(?:quantity|qty|units|sold|pieces|pcs|menge|anzahl|cantidad|quantité)(?:_|$)")
_IDENTIFIER = re.compile(r"(?:^|_)(?:receipt|invoice|transaction|ticket|customer|till)(?:_|$)")


def with_time(sheets: list[Sheet], options: TableOptions) -> TableOptions:
    """The options, with the first column of dates for `time` if that is not given."""
    if options.time is not None:
        return options
    return replace(options, time=_dates(sheets[0], options).header or "date")


def _dates(sheet: Sheet, options: TableOptions) -> Field:
    dates = time_field(sheet, options.time)
    if dates is None:
        raise DataError(f"{sheet.source} has no column of dates, which period= needs. Name it with time= (--time).")
    return dates


@dataclass(frozen=True)
class Grid:
    """A cell for each period and item, period by period."""

    starts: np.ndarray  # of the periods
    items: int
    cells: Ints  # the cell of each row of the log

    def __len__(self) -> int:
        return len(self.starts) * self.items

    def sums(self, values: Floats | Bools) -> Floats:
        return np.bincount(self.cells, values, len(self)).astype(float)

    def in_each_period(self, is_set: Bools) -> Bools:
        """Whether any row of the period is set."""
        return self.sums(is_set).reshape(-1, self.items).any(axis=1)

    def last_rows(self, is_set: Bools) -> Ints:
        """Each cell's last row that is set."""
        rows = np.full(len(self), ABSENT)
        rows[self.cells[is_set]] = np.flatnonzero(is_set)
        return rows


def summed(sheet: Sheet, matcher: Matcher, options: TableOptions) -> Sheet:
    """A row for each period and item, with the sums of its quantities, its mean features, and any of its flags."""
    if not len(sheet):
        return sheet
    period, dates = period_named(options.period), _dates(sheet, options)
    times = _times(sheet, dates, options)
    features, flags = (fields_for(sheet, columns, matcher) for columns in (options.features, options.flags))
    free = [field for field in sheet.fields if field not in (dates, *features, *flags)]
    keys = _item_columns(sheet, free, matcher, options)
    free = [field for field in free if field not in keys]
    quantities = _quantity_columns(sheet, free, bool(keys), matcher)
    has_outcomes = bool(quantities) or (bool(keys) and not features)

    items, labels = coded(keys) if keys else (np.zeros(len(sheet), dtype=int), [""])
    numbers, edges = period.numbered(times)
    if len(edges) * len(labels) > limits.SCENARIOS:
        raise DataError(
            f"{sheet.source} runs from {time_text(times.min())} to {time_text(times.max())}, so that a row for each "
            f"{period.name} and item is past the limit of {limits.SCENARIOS:,}. Check the dates."
        )
    grid = Grid(edges[:-1], len(labels), numbers * len(labels) + items)
    values, is_filled = _quantities(quantities, numbers, options)
    sums = np.column_stack([grid.sums(column) for column in values.T])
    has_rows, has_values = grid.in_each_period(np.ones(len(sheet), dtype=bool)), grid.in_each_period(is_filled)
    is_unknown = ~has_values if options.missing and not options.absent else has_rows & ~has_values
    sums[np.repeat(is_unknown, grid.items)] = np.nan

    def field_of(original: Field, cells: np.ndarray) -> Field:
        def place(cell: int) -> str:
            start, label = grid.starts[cell // grid.items], labels[cell % grid.items]
            return f"{sheet.source}, {original.header!r}{f' of {label!r}' * bool(label)} for {time_text(start)}"

        return replace(original, cells=cells, place=place)

    firsts = np.tile(np.unique(items, return_index=True)[1], len(grid.starts))
    fields = [field_of(dates, np.repeat(grid.starts.astype(object), grid.items)), *(key.take(firsts) for key in keys)]
    if has_outcomes:
        originals = quantities or [replace(dates, header="number of rows", is_index=False)]
        fields += [field_of(field, column) for field, column in zip(originals, sums.T, strict=True)]
    fields += [field_of(field, (grid.sums(read_flags(field)) > 0).astype(float)) for field in flags]
    fields += [field_of(field, _typical(field, grid, options)) for field in features if field is not dates]

    is_kept, notes = has_rows, []
    if has_outcomes:
        is_kept, notes = _kept_periods(times[is_filled], numbers[is_filled], edges, has_rows, options)
    from_day = f" from {edges[0].item():%A}" if period.name == "week" else ""
    summary = f"summing {counted(len(sheet), 'row')} by {period.name}{from_day}"
    notes = [*sheet.notes, summary, *notes, *([] if options.censored else unused_flags(free))]
    totals = Sheet(sheet.source, fields, notes=tuple(notes)).take(np.flatnonzero(np.repeat(is_kept, grid.items)))
    return (
        totals
        if keys
        else with_features_filled(totals, totals.fields[len(fields) - len(features) :], np.arange(len(totals)))
    )


def _times(sheet: Sheet, dates: Field, options: TableOptions) -> np.ndarray:
    try:
        times = timestamps(sheet, dates, options.dayfirst, options.decimal)[0]
    except DataError:
        check_labels([dates], [], None)
        raise
    if times.dtype.kind != "M":
        raise DataError(
            f"In {sheet.source}, {dates.header!r} holds numbers, but period= needs dates. Name them with time=."
        )
    return times


def _item_columns(sheet: Sheet, free: list[Field], matcher: Matcher, options: TableOptions) -> list[Field]:
    has_items = any(find_header(name, sheet.headers) for name in options.items)
    if options.items and not has_items and fields_for(sheet, options.features, matcher):
        return []  # a second table, such as one of the weather
    if options.items:
        return [sheet.fields[the_header(name, sheet.headers, sheet.source, "the items")] for name in options.items]
    if len(matcher.found(sheet.headers)) == len(matcher.names):
        return []
    items = find_items(sheet, free, matcher)
    return [] if items is None else list(items.keys)


def _quantity_columns(sheet: Sheet, free: list[Field], has_items: bool, matcher: Matcher) -> list[Field]:
    """Those that are named for what is uncertain. Failing that, those called a quantity, or else any of numbers."""
    found = {sheet.fields[at] for hits in matcher.found(sheet.headers).values() for at in hits}
    if named := [field for field in free if field in found or param_named(field, matcher)]:
        return named
    numeric = [field for field in free if holds_numbers(field) and not unused_flags([field])]
    numeric = [field for field in numeric if not may_count_rows(field) and not _IDENTIFIER.search(words(field.header))]
    likely = [field for field in numeric if _QUANTITY.search(words(field.header))] or numeric
    if likely and not has_items and len(matcher.names) == 1:
        matcher.match([field.header for field in likely], sheet.source)  # says how to name the column
    return likely


def _quantities(fields: list[Field], periods: Ints, options: TableOptions) -> tuple[Floats, Bools]:
    """Each row's numbers, and whether it has any. Without a column of quantities, each row counts as one unit."""
    if not fields:
        return np.ones((len(periods), 1)), np.ones(len(periods), dtype=bool)
    is_filled = ~np.all([missing_cells(field) for field in fields], axis=0)
    observed = np.flatnonzero(periods <= periods[is_filled].max(initial=-1))  # later rows may have only features
    values = np.full((len(periods), len(fields)), np.nan)
    values[observed] = read_outcomes([field.take(observed) for field in fields], options)
    return values, is_filled


def _typical(field: Field, grid: Grid, options: TableOptions) -> np.ndarray:
    """A numeric feature's mean in each cell, and any other's last value."""
    is_present = ~missing_cells(field)
    numbers = None if field.is_category else numbers_if_any(field.take(np.flatnonzero(is_present)), options.decimal)
    last_rows = grid.last_rows(is_present)
    if numbers is None:
        return field.take(last_rows).cells
    values = np.zeros(len(is_present))
    values[is_present] = numbers
    # Taken around the last value, the mean of equal numbers is exactly that number.
    last = np.where(last_rows == ABSENT, np.nan, values[last_rows])
    return last + grid.sums(np.where(is_present, values - last[grid.cells], 0)) / np.maximum(grid.sums(is_present), 1)


def _kept_periods(
    times: np.ndarray, numbers: Ints, edges: np.ndarray, has_rows: Bools, options: TableOptions
) -> tuple[Bools, list[str]]:
    """Which periods are observations or are yet to come, and what to say of the others.

    `times` and `numbers` are those of the rows that have quantities.
    """
    starts, name = edges[:-1], period_named(options.period).name
    is_closed, notes = closed_periods(starts, has_rows)
    is_kept = ~is_closed & (has_rows | (np.arange(len(starts)) < numbers.max(initial=0)))
    if ends := incomplete_ends(times, numbers, edges):
        is_kept[list(ends.values())] = False
        which = " and ".join(f"{end} {name} ({time_text(starts[at])})" for end, at in ends.items())
        notes.append(f"leaving out the incomplete {which}")
        if not is_kept.any():
            raise DataError(
                f"The data run from {time_text(times.min())} to {time_text(times.max())}, and hold no "
                f"complete {name}. Add data, or use a shorter period."
            )
    if empty := int((is_kept & ~has_rows).sum()):
        meaning = "missing" if options.missing and not options.absent else "0"
        notes.append(f"counting {counted(empty, 'period')} without any row as {meaning}")
    return is_kept, notes
