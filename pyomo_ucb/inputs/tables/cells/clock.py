"""Times of day that stand in a column of their own, with or without a column of dates."""

from dataclasses import replace

import numpy as np

from pyomo_ucb.errors import DataError
from pyomo_ucb.inputs.tables.cells.dates import clock_time
from pyomo_ucb.inputs.tables.cells.numbers import numbers_if_any
from pyomo_ucb.inputs.tables.cells.periods import DAY, MONDAY
from pyomo_ucb.inputs.tables.cells.times import read_times
from pyomo_ucb.inputs.tables.headers import header_text, words
from pyomo_ucb.inputs.tables.sheet import Field, Sheet, distinct_cells

HOUR_WORDS = {"hour", "hours", "hr", "time", "stunde", "uhrzeit", "heure", "hora"}


def clock_field(sheet: Sheet) -> Field | None:
    """The first column of times of day."""
    return next((field for field in sheet.fields if clock_time(header_text(field.cells[0])) is not None), None)


def hour_field(sheet: Sheet) -> Field | None:
    """A column under a header such as "hour" that holds the numbers from 0 to 23."""
    for field in (field for field in sheet.fields if words(field.header) in HOUR_WORDS):
        hours = numbers_if_any(field, ".")
        if hours is not None and np.array_equal(np.unique(hours), np.arange(24)):
            return field
    return None


def read_clock(field: Field) -> np.ndarray:
    firsts, places = distinct_cells(field.cells)
    offsets = [clock_time(header_text(cell), may_be_bare=True) for cell in field.cells[firsts]]
    for row in (row for row, offset in zip(firsts, offsets, strict=True) if offset is None):
        raise DataError(f"In {field.place(row)} is no time of day. Write it as in 08:00.")
    return np.array(offsets)[places]


def timestamps(
    sheet: Sheet, dates: Field, dayfirst: bool | None, decimal: str | None
) -> tuple[np.ndarray, Field | None]:
    """The local times, and the column that gives their time of day if the dates do not."""
    times = read_times(dates, dayfirst, decimal).local
    if times.dtype.kind != "M" or (times != times.astype("datetime64[D]")).any():
        return times, None
    clock = clock_field(sheet)
    return (times, None) if clock is None else (times + read_clock(clock), clock)


def with_assumed_dates(clock: Field) -> Field:
    """For times of day without dates: the first day is `MONDAY`, and another begins whenever the clock goes back."""
    offsets = read_clock(clock)
    days = np.cumsum(np.r_[False, offsets[1:] < offsets[:-1]])
    return replace(clock, cells=(MONDAY + days * DAY + offsets).astype(object))
