"""Days, weeks, months and other periods of the calendar."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_ucb.arrays import Ints
from pyomo_ucb.errors import OptionError

MONDAY = np.datetime64("1970-01-05")
DAY, WEEK, MONTH = np.timedelta64(1, "D"), np.timedelta64(7, "D"), np.timedelta64(1, "M")
_JANUARY = np.datetime64("1970-01")
_WORDS = {"hour": "h", "day": "D", "week": "W", "month": "MS", "quarter": "QS", "year": "YS"}
_FORMER_ALIASES = {"H": "h", "T": "min", "S": "s", "d": "D", "w": "W", "M": "ME", "Q": "QE", "Y": "YE", "A": "YE"}
_MONTHS_IN = {"Month": 1, "Quarter": 3, "Year": 12}


@dataclass(frozen=True)
class Period:
    """`count` units of time. One unit begins at `origin`, and the others follow it without a gap."""

    unit: Any  # a timedelta64, which is in months for a month, a quarter or a year
    origin: Any
    count: int = 1

    @property
    def name(self) -> str:
        """Such as "week", or "period of 15 minutes"."""
        length = self.count * self.unit
        if length.dtype == MONTH.dtype:
            size, units = int(length / MONTH), {"year": 12, "quarter": 3, "month": 1}
        else:
            size = int(length / np.timedelta64(1, "s"))
            units = {"week": 604_800, "day": 86_400, "hour": 3600, "minute": 60, "second": 1}
        word = next(word for word, each in units.items() if size % each == 0)
        return word if size == units[word] else f"period of {size // units[word]} {word}s"

    def numbered(self, times: np.ndarray) -> tuple[Ints, np.ndarray]:
        """Each time's period, counted from the earliest; and the periods' starts, followed by the last one's end."""
        origin = self.origin
        if self.unit.dtype == MONTH.dtype:
            times = times.astype("datetime64[M]")
        elif self.unit < DAY:
            origin = times.min().astype("datetime64[D]")
        units = (times - origin) // self.unit
        numbers = (units - units.min()) // self.count
        starts = origin + (units.min() + self.count * np.arange(numbers.max() + 2)) * self.unit
        return numbers, starts.astype("datetime64[us]")


def period_named(text: Any) -> Period:
    """From a word such as "week", or an alias of pandas such as "W-SAT" or "15min"."""
    import pandas as pd

    refusal = OptionError(
        f"Unknown period {text!r}. Choose 'day', 'week' or 'month', or a pandas alias such as 'h', '2W' or 'W-SAT'."
    )
    if not isinstance(text, str):
        raise refusal
    alias = _WORDS.get(text.lower()) or re.sub("^(\\d*)([A-Za-z]+)", _present_alias, text)
    try:
        offset = pd.tseries.frequencies.to_offset(alias)
    except ValueError:
        raise refusal from None
    kind = type(offset).__name__
    if offset.n < 1:
        raise refusal
    if kind == "Week":  # an alias names the week's last day
        return Period(WEEK, MONDAY + (offset.weekday + 1) * DAY, offset.n)
    if kind == "Day":
        return Period(DAY, MONDAY, offset.n)
    if kind in ("Hour", "Minute", "Second"):
        return Period(np.timedelta64(offset.nanos // 10**9, "s"), MONDAY)
    if parts := re.fullmatch("(Month|Quarter|Year)(Begin|End)", kind):
        named_month = getattr(offset, "startingMonth", getattr(offset, "month", 1))
        first_month = named_month - 1 if parts[2] == "Begin" else named_month
        return Period(_MONTHS_IN[parts[1]] * MONTH, _JANUARY + first_month * MONTH, offset.n)
    raise refusal


def _present_alias(parts: re.Match[str]) -> str:
    return parts[1] + _FORMER_ALIASES.get(parts[2], parts[2])


def commonest_step(times: np.ndarray) -> Any:
    """The commonest gap between the times; in months, if it is that long."""
    distinct = np.unique(times)
    if np.diff(distinct).min() >= 28 * DAY and len(months := np.unique(distinct.astype("datetime64[M]"))) > 1:
        distinct = months
    gaps, counts = np.unique(np.diff(distinct), return_counts=True)
    return gaps[counts.argmax()]
