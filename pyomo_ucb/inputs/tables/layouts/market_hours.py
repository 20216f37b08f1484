"""Hours that are counted through the day, up to 23 or 25 at a clock change, as electricity markets publish them."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pyomo_ucb.inputs.tables.cells.clock import HOUR_WORDS
from pyomo_ucb.inputs.tables.cells.numbers import numbers_if_any
from pyomo_ucb.inputs.tables.cells.periods import DAY, MONDAY
from pyomo_ucb.inputs.tables.cells.times import time_field, times_if_any
from pyomo_ucb.inputs.tables.headers import index_of, words
from pyomo_ucb.inputs.tables.sheet import Sheet
from pyomo_ucb.inputs.tables.table import TableOptions

_CHANGED = 3  # the hour that is skipped or repeated, from 02:00 to 03:00
_SUNDAY = 6


def with_clock_hours(sheet: Sheet, names: Sequence[str], options: TableOptions) -> Sheet:
    """On a Sunday of 23 or 25 hours, number each hour by the clock, so that the third is absent or comes twice."""
    field = next((field for field in sheet.fields if words(field.header) in HOUR_WORDS), None)
    hours = None if field is None else numbers_if_any(field, ".")
    if hours is None or hours.min() != 1 or hours.max() not in (24, 25) or any("25" in index_of(n) for n in names):
        return sheet
    dates = time_field(sheet, options.time)
    times = None if dates is None else times_if_any(dates, options.dayfirst)
    if times is None or not times.are_dates:
        return sheet
    days, renumbered = (times.local - MONDAY) // DAY, hours.copy()
    for sunday in np.unique(days[days % 7 == _SUNDAY]):
        is_on_it = days == sunday
        counted = np.unique(hours[is_on_it])
        if len(counted) == counted[-1] == 25:
            renumbered[is_on_it & (hours > _CHANGED)] -= 1
        elif len(counted) == counted[-1] == 23 and _is_in_spring(times.local[is_on_it][0]):
            renumbered[is_on_it & (hours >= _CHANGED)] += 1
    if (renumbered == hours).all():
        return sheet
    return replace(sheet, fields=[replace(each, cells=renumbered) if each is field else each for each in sheet.fields])


def _is_in_spring(day: np.datetime64) -> bool:
    """In the months in which clocks go forward, in the north or in the south."""
    return int(day.astype("datetime64[M]").astype(int)) % 12 + 1 in (3, 9, 10)
