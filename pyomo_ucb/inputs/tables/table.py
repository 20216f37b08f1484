"""What the user says of a table, and what is read from it."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, get_args

import numpy as np

from pyomo_ucb.arrays import Floats
from pyomo_ucb.checks import choice
from pyomo_ucb.errors import OptionError
from pyomo_ucb.inputs.imputation.completion import completed
from pyomo_ucb.inputs.tables.arguments import Absent, Censored, Layout, Missing
from pyomo_ucb.inputs.tables.cells.periods import period_named
from pyomo_ucb.inputs.tables.headers import param_of
from pyomo_ucb.program.data.observations import Observations
from pyomo_ucb.program.data.recorded import Recorded

LAYOUTS = get_args(Layout)


@dataclass(frozen=True)
class TableOptions:
    """What the user said of how to read a table."""

    columns: Any = None
    decimal: str | None = None
    sheet: str | None = None
    time: str | None = None  # the column that orders the rows
    features: tuple[str, ...] = ()  # columns, or words of the calendar
    layout: str | None = None
    items: tuple[str, ...] = ()  # the columns that name the items, in a long or transposed table
    dayfirst: bool | None = None  # whether 01/02/2024 is in February
    absent: str | None = None  # "zero" if an item without a row sold nothing
    period: str | None = None  # the length of the periods into which the rows are summed
    missing: str | None = None  # "drop" or "impute"
    censored: Censored | None = None  # the columns that flag the sales that were limited by stock
    known: tuple[str, ...] = ()  # the entries of the Params that are known before the decision

    def __post_init__(self) -> None:
        if self.decimal is not None:
            choice("decimal mark", self.decimal, ".,")
        if self.layout is not None:
            choice("layout", self.layout, LAYOUTS)
        if not isinstance(self.time, str | None):
            raise OptionError(f"time must be the name of a column, not a {type(self.time).__name__}.")
        if self.dayfirst not in (None, True, False):
            raise OptionError(f"dayfirst must be True or False, not {self.dayfirst!r}.")
        if self.absent is not None:
            choice("absent", self.absent, get_args(Absent))
        if self.missing is not None:
            choice("missing", self.missing, get_args(Missing))
        if self.period is not None:
            period_named(self.period)
        object.__setattr__(self, "censored", _checked_censored(self.censored))
        for option in ("features", "items"):
            object.__setattr__(self, option, _column_names(option, getattr(self, option)))

    @property
    def is_plain(self) -> bool:
        """Whether nothing was said."""
        return not self.stated

    @property
    def stated(self) -> dict[str, Any]:
        """The options that were given, by name."""
        given = {name: value for name, value in vars(self).items() if value is not None}
        return {name: value for name, value in given.items() if not isinstance(value, tuple) or value}

    @property
    def flags(self) -> tuple[str, ...]:
        """The columns that `censored` names."""
        named = self.censored.values() if isinstance(self.censored, Mapping) else self.censored
        return _column_names("censored", named)

    @property
    def per_entry(self) -> tuple[str, ...]:
        """The further columns that may have a value for each entry."""
        return (*self.features, *self.flags)

    @property
    def known_params(self) -> list[str]:
        return list(dict.fromkeys(map(param_of, self.known)))

    def changed(self, **given: Any) -> "TableOptions":
        """For other data. What is None stays as it was, except for what describes one file alone."""
        said = {name: value for name, value in given.items() if value is not None}
        return replace(replace(self, decimal=None, sheet=None), **said)


def _checked_censored(censored: Any) -> Censored | None:
    if censored is None or isinstance(censored, str):
        return censored
    if isinstance(censored, Mapping):
        _column_names("censored", censored.values())
        return {str(name): column for name, column in censored.items()}
    _column_names("censored", censored)
    return tuple(censored) or None


def _column_names(option: str, given: Any) -> tuple[str, ...]:
    if given is None or isinstance(given, str):
        return () if given is None else (given,)
    if not hasattr(given, "__iter__") or getattr(given, "ndim", 1) != 1 or not all(isinstance(n, str) for n in given):
        raise OptionError(f"{option} must be a list of the names of columns.")
    return tuple(dict.fromkeys(given))


@dataclass(frozen=True)
class Table:
    """Observations as they were read, in the order of their times if they have any."""

    rows: Floats  # one column for each uncertain entry
    weights: Any = None  # the rows' probabilities, not yet checked
    times: np.ndarray | None = None  # datetime64 as the local clock showed them, or floats
    features: Any = None  # a DataFrame with a row for each observation: floats, and categories as str
    reading: str = ""  # how the table was read, in a line
    upcoming: Any = None  # a DataFrame of the features of last rows that have no outcomes yet, indexed by their times
    time: str | None = None  # the name under which the times were asked for
    dayfirst: bool | None = None  # the order of day and month, where the table or the user settled it
    recorded: Recorded | None = None  # what the table held, if some values of `rows` are imputed
    period: str | None = None  # such as "week", if the observations were summed into periods
    is_adjusted: bool = False  # whether absent=, period=, missing= or censored= was given
    unordered: str | None = None  # the header of a column of dates whose order the rows do not follow

    def observations(self, past: slice = slice(None)) -> Observations:
        """These observations as they were known by themselves: any imputation is made from them alone."""
        if self.recorded is None:
            return Observations(self.rows[past])
        recorded = self.recorded.take(past)
        rows = self.rows if len(recorded.values) == len(self.rows) else completed(recorded)
        for at in np.flatnonzero(np.isnan(rows).any(axis=0)):
            rows[:, at] = _stand_ins(rows[:, at], self.rows[past, at])
        return Observations(rows, recorded if recorded.imputed.any() else None)


def _stand_ins(column: Floats, from_all_rows: Floats) -> Floats:
    """For an entry with too few values to fit: those few, repeated. With none, what the whole table imputes."""
    known = column[~np.isnan(column)]
    return np.where(np.isnan(column), np.resize(known, len(column)), column) if len(known) else from_all_rows
