"""Periods in which nothing was sold, and which therefore have no row."""

from dataclasses import replace

import numpy as np

from pyomo_ucb.arrays import Bools
from pyomo_ucb.inputs.tables.cells.calendar import WEEKDAYS
from pyomo_ucb.inputs.tables.cells.periods import DAY, MONDAY, MONTH, commonest_step
from pyomo_ucb.inputs.tables.cells.times import read_times, time_field
from pyomo_ucb.inputs.tables.entries import fields_for
from pyomo_ucb.inputs.tables.headers import Matcher
from pyomo_ucb.inputs.tables.records.gaps import with_features_filled
from pyomo_ucb.inputs.tables.sheet import ABSENT, Sheet, counted
from pyomo_ucb.inputs.tables.table import TableOptions

_BY_CHANCE = 1e-3  # the probability that a weekday or an hour never has a sale, below which the business is closed then
_SPARSEST = 100  # periods for each row, beyond which the times follow no regular calendar


def closed_periods(starts: np.ndarray, has_rows: Bools) -> tuple[Bools, list[str]]:
    """The periods on a weekday, or at a time of day, that never has a row; and what to say of them."""
    is_closed = np.zeros(len(starts), dtype=bool)
    notes: list[str] = []
    if len(starts) < 2 or starts[1] - starts[0] > DAY:
        return is_closed, notes
    weekdays = (starts - MONDAY) // DAY % 7
    for slots in (weekdays, np.unique((starts - MONDAY) % DAY, return_inverse=True)[1]):
        is_unused = (np.bincount(slots, has_rows) == 0)[slots] & ~is_closed
        others = has_rows[~is_unused & ~is_closed]
        empty_share = (np.sum(~others) + 1) / (len(others) + 2)
        closed = is_unused & (empty_share ** np.bincount(slots)[slots] < _BY_CHANCE)
        if closed.any():
            days = " and ".join(f"{WEEKDAYS[day]}s" for day in np.unique(weekdays[closed]))
            notes.append(f"leaving out {days if slots is weekdays else 'the times of day'} that never have a row")
        is_closed |= closed
    return is_closed, notes


def with_empty_periods(sheet: Sheet, matcher: Matcher, options: TableOptions) -> Sheet:
    """A wide sheet with a row of zeros for each day, week or numbered period that it skips."""
    dates = time_field(sheet, options.time)
    outcomes = {sheet.fields[hits[0]] for hits in matcher.found(sheet.headers).values()}
    if dates is None or not outcomes or len(sheet) < 2:
        return sheet
    times = read_times(dates, options.dayfirst, options.decimal).local
    if len(np.unique(times)) < len(times):
        return sheet  # and is refused for it later
    is_observed = ~np.all([field.blanks() for field in outcomes], axis=0)
    grid, has_rows = _regular_times(times, times[is_observed].max(initial=times.min()))
    is_closed, notes = closed_periods(grid, has_rows) if times.dtype.kind == "M" else (has_rows, [])
    empty = grid[~has_rows & ~is_closed]
    if not len(empty):
        return sheet
    all_times = np.concatenate([times, empty])
    order = np.argsort(all_times)
    rows = np.r_[np.arange(len(sheet)), np.full(len(empty), ABSENT)][order]
    fields = []
    for field in sheet.fields:
        longer = field.take(rows, lambda row: f"{sheet.source}, the period without rows")
        if field in outcomes:
            longer.cells[rows == ABSENT] = 0.0
        fields.append(replace(longer, cells=all_times[order].astype(object)) if field is dates else longer)
    sheet = replace(sheet, fields=fields).noting(
        f"counting {counted(len(empty), 'period')} without any row as 0", *notes
    )
    return with_features_filled(sheet, fields_for(sheet, options.features, matcher), np.arange(len(sheet)))


def _regular_times(times: np.ndarray, last: np.generic) -> tuple[np.ndarray, Bools]:
    """The times up to `last` at the table's usual step, and which it has. Irregular times are returned as they are."""
    step = commonest_step(times) if times.dtype.kind == "M" else np.diff(np.unique(times)).min()
    stamps = times.astype("datetime64[M]") if step.dtype == MONTH.dtype else times
    for each in (step, np.diff(np.unique(stamps)).min()):  # a slow seller's commonest gap may be two days
        if not ((stamps - stamps.min()) % each).any() and np.ptp(stamps) / each < _SPARSEST * len(times):
            grid = stamps.min() + each * np.arange(np.ptp(stamps[times <= last]) // each + 1)
            return grid.astype(times.dtype), np.isin(grid, stamps)
    return times, np.ones(len(times), dtype=bool)
