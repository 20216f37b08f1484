"""What the user says of a table, and what is read from it."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyomo_ucb.arrays import Floats
from pyomo_ucb.checks import choice
from pyomo_ucb.errors import OptionError

LAYOUTS = ("wide", "long", "transposed", "series", "plain")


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

    def __post_init__(self) -> None:
        if self.decimal is not None:
            choice("decimal mark", self.decimal, ".,")
        if self.layout is not None:
            choice("layout", self.layout, LAYOUTS)
        if not isinstance(self.time, str | None):
            raise OptionError(f"time must be the name of a column, not a {type(self.time).__name__}.")
        if self.dayfirst not in (None, True, False):
            raise OptionError(f"dayfirst must be True or False, not {self.dayfirst!r}.")
        for option in ("features", "items"):
            object.__setattr__(self, option, _column_names(option, getattr(self, option)))

    @property
    def is_plain(self) -> bool:
        """Whether nothing was said."""
        return not (self.features or self.items) and all(
            each is None for each in (self.columns, self.decimal, self.sheet, self.time, self.layout, self.dayfirst)
        )

    def changed(self, **given: Any) -> "TableOptions":
        """For other data. What is None stays as it was, except for what describes one file alone."""
        said = {name: value for name, value in given.items() if value is not None}
        return replace(replace(self, decimal=None, sheet=None), **said)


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
