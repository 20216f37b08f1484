"""Sum a log of transactions into periods."""

import re
from dataclasses import replace

import numpy as np

from pyomo_ucb.arrays import Bools
from pyomo_ucb.errors import DataError
from pyomo_ucb.inputs.tables.cells.clock import timestamps
from pyomo_ucb.inputs.tables.cells.numbers import missing_cells, numbers_if_any
from pyomo_ucb.inputs.tables.cells.periods import period_named
from pyomo_ucb.inputs.tables.cells.times import time_field, time_text
from pyomo_ucb.inputs.tables.entries import fields_for
from pyomo_ucb.inputs.tables.headers import Matcher, find_header, the_header, words
from pyomo_ucb.inputs.tables.layouts.items import find_items, holds_numbers, may_count_rows, param_named
from pyomo_ucb.inputs.tables.records.absent import closed_periods
from pyomo_ucb.inputs.tables.records.censoring import read_flags, unused_flags
from pyomo_ucb.inputs.tables.records.coverage import incomplete_ends
from pyomo_ucb.inputs.tables.records.gaps import read_outcomes, with_features_filled, without_an_item
from pyomo_ucb.inputs.tables.records.grid import Grid, grid_of
from pyomo_ucb.inputs.tables.sheet import ABSENT, Field, Sheet, counted
from pyomo_ucb.inputs.tables.table import TableOptions
from pyomo_ucb.inputs.tables.totals import check_labels

_QUANTITY = re.compile(r"(?:^|_)(?:quantity|qty|units|sold|pieces|pcs|menge|anzahl|cantidad|quantité)(?:_|$)")
_MONEY = re.compile(r"(?:^|_)(?:price|revenue|cost|turnover|eur|usd|gbp|preis|umsatz|prix|precio)(?:_|$)")
_IDENTIFIER = re.compile(r"(?:^|_)(?:receipt|invoice|transaction|ticket|customer|till)(?:_|$)")


class NoDatesError(DataError):
    """The table has no column of dates by which to sum it."""


def with_time(sheets: list[Sheet], options: TableOptions) -> TableOptions:
    """The options, with the first column of dates for `time` if that is not given."""
    if options.time is not None or not len(sheets[0]):
        return options
    return replace(options, time=_dates(sheets[0], options).header or "date")


def _dates(sheet: Sheet, options: TableOptions) -> Field:
    dates = time_field(sheet, options.time)
    if dates is None:
        raise NoDatesError(f"{sheet.source} has no column of dates, which period= needs. Name it with time= (--time).")
    return dates


def summed(sheet: Sheet, matcher: Matcher, options: TableOptions) -> Sheet:
    """A row for each period and item, with the sums of its quantities, its mean features, and any of its flags."""
    if not len(sheet):
        return sheet
    dates = _dates(sheet, options)
    features = [field for field in fields_for(sheet, options.features, matcher) if field is not dates]
    flags = fields_for(sheet, options.flags, matcher)
    free = [field for field in sheet.fields if field not in (dates, *features, *flags)]
    keys = _item_columns(sheet, free, matcher, options)
    quantities = _quantity_columns(sheet, [field for field in free if field not in keys], bool(keys), matcher)
    times = _times(sheet, dates, options)
    grid = grid_of(times, period_named(options.period), keys, sheet.source)

    fields = [grid.field(dates, np.repeat(grid.starts.astype(object), len(grid.labels)))]
    fields += [key.take(grid.item_rows()) for key in keys]
    is_kept, notes = grid.has_rows(), [f"summing {counted(len(sheet), 'row')} by {grid.period_text}"]
    if quantities or (keys and not features):  # and not a second table that has only features
        counter = replace(dates, header="number of rows", cells=np.ones(len(sheet)), is_index=False)
        sums, is_filled = _sums(quantities or [counter], grid, options)
        is_kept, on_periods = _kept_periods(times, is_filled, grid, options)
        fields += sums
        notes += on_periods
    fields += [grid.field(field, (grid.sums(read_flags(field)) > 0).astype(float)) for field in flags]
    typical = [grid.field(field, _typical(field, grid, options)) for field in features]
    if "" in grid.labels and keys:
        notes += without_an_item(keys[-1], quantities, options)
    notes += [] if options.censored else unused_flags(free)

    totals = Sheet(sheet.source, [*fields, *typical], notes=(*sheet.notes, *notes))
    totals = totals.take(np.flatnonzero(np.repeat(is_kept, len(grid.labels))))
    return totals if keys else with_features_filled(totals, totals.fields[len(fields) :], np.arange(len(totals)))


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
    if has_items and likely and all(_MONEY.search(words(field.header)) for field in likely):
        param = matcher.params[0]
        raise DataError(
            f"{sheet.source} has no column of quantities, only {likely[0].header!r}. To sum that, pass "
            f"columns={{{param!r}: {likely[0].header!r}}} (--column). To count each row as one unit, leave it out."
        )
    if likely and not has_items and len(matcher.names) == 1:
        matcher.match([field.header for field in likely], sheet.source)  # says how to name the column
    return likely


def _sums(fields: list[Field], grid: Grid, options: TableOptions) -> tuple[list[Field], Bools]:
    """Each field's sums, which are NaN where they are not known; and which rows of the log have any quantity."""
    is_filled = ~np.all([missing_cells(field) for field in fields], axis=0)
    observed = np.flatnonzero(grid.periods <= grid.periods[is_filled].max(initial=-1))  # later rows hold only features
    values = np.full((len(is_filled), len(fields)), np.nan)
    values[observed] = read_outcomes([field.take(observed) for field in fields], options)
    is_unknown = ~grid.has_rows(is_filled)
    if options.absent or not options.missing:  # a period without any row then sums to 0
        is_unknown &= grid.has_rows()
    sums = [np.where(np.repeat(is_unknown, len(grid.labels)), np.nan, grid.sums(column)) for column in values.T]
    return list(map(grid.field, fields, sums)), is_filled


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


def _kept_periods(times: np.ndarray, is_filled: Bools, grid: Grid, options: TableOptions) -> tuple[Bools, list[str]]:
    """Which periods are observations or are yet to come, and what to say of the others."""
    starts, name, has_rows = grid.starts, grid.period.name, grid.has_rows()
    is_closed, notes = closed_periods(starts, has_rows)
    is_past = np.arange(len(starts)) < grid.periods[is_filled].max(initial=0)
    is_kept = ~is_closed & (has_rows | is_past)
    if ends := incomplete_ends(times[is_filled], grid.periods[is_filled], grid.edges):
        is_kept[list(ends.values())] = False
        which = " and ".join(f"{end} {name} ({time_text(starts[at])})" for end, at in ends.items())
        notes.append(f"leaving out the incomplete {which}")
    if not is_kept.any():
        raise DataError(
            f"The data run from {time_text(times.min())} to {time_text(times.max())}, and hold no complete {name}. "
            "Add data, or use a shorter period."
        )
    if empty := int((is_kept & ~has_rows).sum()):
        meaning = "missing" if options.missing and not options.absent else "0"
        notes.append(f"counting {counted(empty, 'period')} without any row as {meaning}")
    return is_kept, notes
