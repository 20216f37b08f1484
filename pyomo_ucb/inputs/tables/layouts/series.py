"""A timestamped series, cut into the days, weeks or years that a Param's index runs through."""

import itertools
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyomo_ucb.errors import DataError
from pyomo_ucb.inputs.tables.cells.calendar import month_named, weekday_named
from pyomo_ucb.inputs.tables.cells.clock import clock_field, hour_field, read_clock, timestamps, with_assumed_dates
from pyomo_ucb.inputs.tables.cells.dates import clock_time
from pyomo_ucb.inputs.tables.cells.periods import DAY, MONDAY, MONTH, WEEK, commonest_step, period_named
from pyomo_ucb.inputs.tables.cells.times import time_field, time_text
from pyomo_ucb.inputs.tables.headers import index_of, param_of
from pyomo_ucb.inputs.tables.sheet import Field, Sheet, as_cells, counted
from pyomo_ucb.inputs.tables.table import TableOptions
from pyomo_ucb.program.data.observations import MISSING_REMEDY

_HOUR = np.timedelta64(1, "h")


@dataclass(frozen=True)
class Cycle:
    """A period, and how long after its start each label of an index begins."""

    period: str  # "day", "week" or "year"
    offsets: dict[tuple[str, ...], Any]  # a label has several parts where the index is of weekday and hour
    may_end_steps: bool = False  # whether 1 may be the hour that ends at 01:00
    origin: Any = MONDAY  # the first day of some week

    def starts(self, times: np.ndarray) -> np.ndarray:
        if self.period == "week":
            return self.origin + (times - self.origin) // WEEK * WEEK
        return times.astype("datetime64[D]" if self.period == "day" else "datetime64[Y]")


@dataclass(frozen=True)
class Cut:
    """A series as a long table, whose dates are the periods' starts and whose `slots` name the items."""

    sheet: Sheet
    slots: list[Field]


def cut(
    sheet: Sheet,
    dates: Field,
    names: Sequence[str],
    options: TableOptions,
    first_row: int | None,
    has_assumed_dates: bool,
) -> Cut | None:
    """None if the index of no name runs through a cycle of the series.

    Where the table itself numbers the weekdays, `first_row` is one with the first name's number.
    """
    times, clock = timestamps(sheet, dates, options.dayfirst, options.decimal)
    if times.dtype.kind != "M" or len(np.unique(times)) < 2:
        return None
    step = commonest_step(times)
    cycle = _cycle(names, times, step, insist=options.layout == "series")
    if cycle is None:
        return None
    if first_row is not None and cycle.period == "week" and cycle.origin == MONDAY:
        cycle = replace(cycle, origin=times[first_row].astype("datetime64[D]") - min(cycle.offsets.values()))
    stamps = _floored(times, step)
    ends_steps = cycle.may_end_steps and _ends_steps(stamps, step)
    stamps = stamps - step if ends_steps else stamps
    kept, partial, gaps = _complete_rows(stamps, cycle)
    if len(gaps) and not (options.missing or options.absent):
        raise _gap_refusal(sheet, gaps + ends_steps * step, _is_within_a_day(step), has_assumed_dates)
    sheet = replace(sheet, fields=[field for field in sheet.fields if field is not clock])
    at = sheet.fields.index(dates)
    sheet, stamps = sheet.take(kept), stamps[kept]
    starts = cycle.starts(stamps)
    days = starts.astype("datetime64[D]")
    periods = replace(sheet.fields[at], cells=(days - MONDAY) / DAY + 1 if has_assumed_dates else days.astype(object))
    slots = _slot_fields(periods, stamps - starts, cycle)
    notes = [*sheet.notes, f"one for each {cycle.period} of the series in {dates.header or 'its index'!r}"]
    notes.append(_first_slot(cycle, step, ends_steps))
    notes += [f"leaving out {counted(partial, f'incomplete {cycle.period}')} at the ends"] if partial else []
    fields = [periods, *slots, *sheet.fields[:at], *sheet.fields[at + 1 :]]
    return Cut(Sheet(sheet.source, fields, notes=tuple(notes)), slots)


def steps_in_a_period(sheet: Sheet, options: TableOptions, within_a_day: bool = False) -> int:
    """How many steps a day of the series has; or a week, if its steps are days; or a year, if months. Else 0."""
    if not len(sheet):
        return 0
    dates, clock = time_field(sheet, options.time), clock_field(sheet) or hour_field(sheet)
    dates = with_assumed_dates(clock) if clock is not None and dates in (None, clock) else dates
    try:
        times = None if dates is None else timestamps(sheet, dates, options.dayfirst, options.decimal)[0]
    except DataError:
        if within_a_day:
            return 0
        raise
    if times is None or times.dtype.kind != "M" or len(np.unique(times)) < 2:
        return 0
    if clock is not None and (times == times.astype("datetime64[D]")).all():
        times = times + read_clock(clock)
    if options.period:
        numbers, starts = period_named(options.period).numbered(times)
        times = starts[numbers] if numbers.any() else starts
    step = commonest_step(times)
    if _is_within_a_day(step):
        return len(np.unique((_floored(times, step) - MONDAY) % DAY)) if DAY % step == 0 * step else 0
    if within_a_day:
        return 0
    if step.dtype == MONTH.dtype:
        return int(12 * MONTH // step)
    return len(np.unique((times - MONDAY) // DAY % 7)) if step == DAY else 0


def _is_within_a_day(step: Any) -> bool:
    return bool(step.dtype != MONTH.dtype and step < DAY)


def _floored(times: np.ndarray, step: Any) -> np.ndarray:
    if step.dtype == MONTH.dtype:
        months = times.astype("datetime64[M]")
        return months - (months - months.astype("datetime64[Y]")) % step
    return times - (times - MONDAY) % step if DAY % step == 0 * step else times


def _cycle(names: Sequence[str], times: np.ndarray, step: Any, insist: bool) -> Cycle | None:
    """That of the first Param with an index that fits the series."""
    for _, entries in itertools.groupby(names, param_of):
        indices = [list(dict.fromkeys(labels)) for labels in zip(*map(index_of, entries), strict=False)]
        cycles = [_cycle_of(labels, times, step, insist) for labels in indices]
        fitting = [cycle for cycle in cycles if cycle is not None]
        if not fitting:
            continue
        weekdays = next(filter(None, map(_named_weekdays, indices)), None)
        if weekdays and fitting[-1].period == "day":
            pairs = itertools.product(weekdays.offsets.items(), fitting[-1].offsets.items())
            return replace(weekdays, offsets={(*day, *hour): start + later for (day, start), (hour, later) in pairs})
        return fitting[-1]
    return None


def _named_weekdays(labels: list[str]) -> Cycle | None:
    """The week begins where the index does, if that lists the days in their order; and else on Monday."""
    days = [day for day in map(weekday_named, labels) if day is not None]
    if len(days) < len(labels):
        return None
    since_first = [(day - days[0]) % 7 for day in days]
    first = days[0] if since_first == sorted(since_first) else 0
    offsets: dict[tuple[str, ...], Any] = {
        (label,): (day - first) % 7 * DAY for label, day in zip(labels, days, strict=True)
    }
    return Cycle("week", offsets, origin=MONDAY + first * DAY)


def _numbered(labels: list[str]) -> dict[tuple[str, ...], int]:
    """The labels in the order of their numbers, if they are such as 7 or h07."""
    parts = [re.fullmatch(r"(\D*)(\d+)(\D*)", label) for label in labels]
    if len(labels) < 2 or not all(parts) or len({(part[1], part[3]) for part in parts if part}) > 1:
        return {}
    return {(part[0],): int(part[2]) for part in sorted(filter(None, parts), key=lambda part: int(part[2]))}


def _cycle_of(labels: list[str], times: np.ndarray, step: Any, insist: bool) -> Cycle | None:
    numbers = _numbered(labels)
    in_order = {label: at * step for at, label in enumerate(numbers)}
    if step.dtype == MONTH.dtype:
        months = {(label,): month_named(label) for label in labels}
        if None not in months.values():
            return Cycle("year", {label: month * MONTH for label, month in months.items() if month is not None})
        return Cycle("year", in_order) if len(numbers) * step == 12 * MONTH else None
    if step == DAY and (weekdays := _named_weekdays(labels)):
        return weekdays
    days_in_use = np.unique((times - MONDAY) // DAY % 7).tolist()
    if len(numbers) * step == WEEK or (step == DAY and len(numbers) >= 5 and days_in_use == [*range(len(numbers))]):
        return Cycle("week", in_order)
    if step >= DAY:
        return None
    clock: dict[tuple[str, ...], Any] = {(label,): clock_time(label) for label in labels}
    if all(offset is not None for offset in clock.values()):
        return Cycle("day", clock) if len(clock) < 2 or np.diff(sorted(clock.values())).min() <= step else None
    if len(numbers) * step == DAY:
        return Cycle("day", in_order, may_end_steps=min(numbers.values()) == 1)
    return _part_of_a_day(numbers, times, step, insist) if numbers else None


def _part_of_a_day(numbers: dict[tuple[str, ...], int], times: np.ndarray, step: Any, insist: bool) -> Cycle | None:
    """Such as opening hours: the times of day that the series has, or the hours of the clock."""
    stamps = _floored(times, step)
    in_use = np.unique(stamps - stamps.astype("datetime64[D]"))
    hours = {label: number * _HOUR for label, number in numbers.items()}
    are_hours = step == _HOUR and max(numbers.values()) < 24
    # From 0 or 1, the numbers may only count something else.
    if are_hours and (insist or min(numbers.values()) > 1) and np.isin(list(hours.values()), in_use).all():
        return Cycle("day", hours)
    return Cycle("day", dict(zip(numbers, in_use, strict=True))) if len(in_use) == len(numbers) else None


def _ends_steps(stamps: np.ndarray, step: Any) -> bool:
    """Whether the series runs from the end of a day's first step to midnight, as a meter's does."""
    first, last = stamps.min() - step, stamps.max()
    return bool(first == first.astype("datetime64[D]") and last == last.astype("datetime64[D]"))


def _complete_rows(stamps: np.ndarray, cycle: Cycle) -> tuple[Any, int, np.ndarray]:
    """Leave out the periods that the series begins or ends in the middle of.

    Returns:
        The rows of the other periods, the number of periods left out, and the times that the others lack.
    """
    starts = cycle.starts(stamps)
    periods = np.unique(starts)
    expected = periods[:, None] + np.array(list(cycle.offsets.values()))
    is_partial = ((expected < stamps.min()) | (expected > stamps.max())).any(axis=1)
    is_partial &= not is_partial.all()
    gaps = np.setdiff1d(expected[~is_partial], stamps)
    return np.flatnonzero(np.isin(starts, periods[~is_partial])), int(is_partial.sum()), gaps


def _gap_refusal(sheet: Sheet, gaps: np.ndarray, has_clock: bool, has_assumed_dates: bool) -> DataError:
    when = str(gaps[0].astype("datetime64[m]")).replace("T", " ") if has_clock else time_text(gaps[0])
    if has_assumed_dates:
        when = f"{when[-5:]} of day {(gaps[0] - MONDAY) // DAY + 1}"
    clocks = " If the clocks changed then, that also handles the days of 23 and 25 hours." * has_clock
    return DataError(
        f"{sheet.source} has no row for {when} ({counted(len(gaps), 'row')} missing in all). {MISSING_REMEDY}{clocks} "
        "If no row means that nothing was sold, pass absent='zero' (--absent)."
    )


def _slot_fields(periods: Field, offsets: np.ndarray, cycle: Cycle) -> list[Field]:
    """A column for each part of the labels. It holds a dash at the times that the index leaves out."""
    labels = list(cycle.offsets)
    known = np.array(list(cycle.offsets.values())).astype(offsets.dtype)
    order = np.argsort(known)
    places = order[np.searchsorted(known[order], offsets).clip(max=len(known) - 1)]
    is_known = known[places] == offsets
    columns = [np.where(is_known, as_cells(part)[places], "-") for part in zip(*labels, strict=True)]
    return [replace(periods, header="", cells=cells, is_index=False) for cells in columns]


def _first_slot(cycle: Cycle, step: Any, ends_steps: bool) -> str:
    """Say where the index begins, since 0 or 1 may mean another day or hour to the user."""
    label, offset = min(cycle.offsets.items(), key=lambda pair: pair[1])
    start = np.datetime64("1970-01") if cycle.period == "year" else cycle.origin
    when = (start + offset + ends_steps * step).astype("datetime64[s]").item()
    form = {"day": "%H:%M", "year": "%B"}.get(cycle.period) or ("%A" if step == DAY else "%A %H:%M")
    return f"with the index {','.join(label)} for {when:{form}}"
