"""The order of a table's rows in time, where the user has not named the column of times."""

from collections.abc import Sequence

import numpy as np

from pyomo_ucb.arrays import Ints
from pyomo_ucb.errors import DataError
from pyomo_ucb.inputs.tables.cells.numbers import numbers_if_any
from pyomo_ucb.inputs.tables.cells.times import is_dated, read_times
from pyomo_ucb.inputs.tables.headers import words
from pyomo_ucb.inputs.tables.sheet import Field

_COUNTERS = {"day", "week", "month", "year", "period", "t", "time"}


def order_in_time(fields: Sequence[Field], count: int, dayfirst: bool | None) -> tuple[Ints, list[str], str | None]:
    """Reverse a table that was saved newest first.

    Returns:
        The order of the rows, what to say of it, and the header of a column of dates that is still out of order.
    """
    as_given = np.arange(count)
    dates = next((field for field in fields if is_dated(field)), None)
    if dates is None:
        return _by_counter(fields, as_given)
    readings = _readings(dates, dayfirst)
    if not readings or any((times[1:] >= times[:-1]).all() for times in readings):
        return as_given, [], None
    if any((times[1:] <= times[:-1]).all() for times in readings):
        return as_given[::-1], [_reversal(dates)], None
    return as_given, [], dates.header or "date"


def _readings(dates: Field, dayfirst: bool | None) -> list[np.ndarray]:
    """The times, under each order of day and month that the cells allow."""
    try:
        return [read_times(dates, dayfirst).instants]
    except DataError:
        return [] if dayfirst is not None else _readings(dates, True) + _readings(dates, False)


def _by_counter(fields: Sequence[Field], as_given: Ints) -> tuple[Ints, list[str], None]:
    """A column such as "week" that counts down."""
    for field in fields:
        counts = numbers_if_any(field, None) if words(field.header) in _COUNTERS else None
        if counts is not None and len(counts) > 2 and (np.diff(counts) < 0).all():
            return as_given[::-1], [_reversal(field)], None
    return as_given, [], None


def _reversal(field: Field) -> str:
    return f"reversed because {repr(field.header) if field.header else 'its dates'} ran from newest to oldest"
