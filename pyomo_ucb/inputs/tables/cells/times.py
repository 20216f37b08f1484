"""Read a column as times. A date that could mean two days is settled by the others, or refused."""

import contextlib
import datetime
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyomo_ucb.arrays import Ints
from pyomo_ucb.errors import DataError
from pyomo_ucb.inputs.tables.cells.bulk import in_bulk, without_clock
from pyomo_ucb.inputs.tables.cells.dates import YEAR_LAST, Readings, Serial1904, date_readings, numbered_date
from pyomo_ucb.inputs.tables.cells.numbers import Uncomputed, is_number, read_numbers, readings
from pyomo_ucb.inputs.tables.headers import find_header, header_text, the_header, words
from pyomo_ucb.inputs.tables.sheet import Field, Sheet, distinct_cells, is_blank

_TIME_WORDS = {"date", "dates", "datum", "day", "time", "timestamp", "datetime", "ds", "fecha", "tag", "jour", "zeit"}
_SAMPLE = 20  # cells by which a column is judged
_MANY = 1000  # cells, above which reading them in bulk is quicker


@dataclass(frozen=True, eq=False)
class Times:
    """Datetime64, or floats where the column only counts."""

    local: np.ndarray  # as the clock showed them
    instants: np.ndarray  # in UTC where the zone is known, and else the same
    is_zoned: bool = False
    dayfirst: bool | None = None

    @property
    def are_dates(self) -> bool:
        return self.local.dtype.kind == "M"

    def take(self, rows: Ints) -> "Times":
        return replace(self, local=self.local[rows], instants=self.instants[rows])


def time_text(time: Any) -> str:
    if not isinstance(time, np.datetime64):
        return header_text(time)
    return str(time.astype("datetime64[s]")).replace("T", " ").removesuffix(":00").removesuffix(" 00:00")


def is_dated(field: Field) -> bool:
    """Whether most of the first cells are dates. Numbers count only under a header such as "date"."""
    cells = [cell for cell in field.cells[:_SAMPLE] if not is_blank(cell)]
    numbers_count = bool(_TIME_WORDS & set(words(field.header).split("_")))
    return 2 * sum(bool(_cell_readings(cell) if numbers_count else date_readings(cell)) for cell in cells) > len(cells)


def time_field(sheet: Sheet, time: str | None) -> Field | None:
    """The column named `time`, or else the first of dates."""
    if time is not None and find_header(time, sheet.headers):
        return sheet.fields[the_header(time, sheet.headers, sheet.source, "the time")]
    return next((field for field in sheet.fields if is_dated(field)), None)


def read_times(field: Field, dayfirst: bool | None, decimal: str | None = None) -> Times:
    """A long column is read in bulk where its form allows, and else one distinct cell at a time."""
    if len(field.cells) <= _MANY:
        return _read_each(field, dayfirst, decimal)
    if (found := in_bulk(field.cells)) is not None:
        return Times(*found, dayfirst)
    if (parts := without_clock(field.cells)) is not None:
        with contextlib.suppress(DataError):  # the refusal below shows the cell as it was written
            midnights = _read_distinct(replace(field, cells=parts[0]), dayfirst, decimal)
            return replace(midnights, local=midnights.local + parts[1], instants=midnights.instants + parts[1])
    return _read_distinct(field, dayfirst, decimal)


def _read_distinct(field: Field, dayfirst: bool | None, decimal: str | None) -> Times:
    if getattr(field.cells[0], "tzinfo", None) is not None:  # the hour that a clock change repeats may equal itself
        return _read_each(field, dayfirst, decimal)
    firsts, places = distinct_cells(field.cells)
    return _read_each(field.take(firsts), dayfirst, decimal).take(places)


def _read_each(field: Field, dayfirst: bool | None, decimal: str | None) -> Times:
    if all(is_number(cell) and not date_readings(cell) for cell in field.cells):
        counts = read_numbers([field], decimal)[0]
        pairs = zip(field.cells, counts, strict=True)
        dates = [numbered_date(cell if isinstance(cell, Serial1904) else count) for cell, count in pairs]
        return _times(dates, dayfirst) if all(dates) else Times(counts, counts)
    found = [_cell_readings(cell) for cell in field.cells]
    for row in (row for row, each in enumerate(found) if not each):
        raise DataError(f"In {field.place(row)} {_fault(field.cells[row])}")
    _check_years(field)
    dayfirst = _order(field, found, dayfirst)
    return _times([each[dayfirst is not False] for each in found], dayfirst)


def times_if_any(field: Field, dayfirst: bool | None) -> Times | None:
    """The times of a column that only labels its rows, where the order of day and month hardly matters."""
    for order in (dayfirst, True):
        try:
            return read_times(field, order)
        except DataError:
            continue
    return None


def check_distinct(times: Times, field: Field) -> None:
    order = np.argsort(times.instants, kind="stable")
    for at in np.flatnonzero(times.instants[order][1:] == times.instants[order][:-1])[:1]:
        first, second = order[at], order[at + 1]
        when = time_text(times.local[first])
        clocks = " If the clocks went back then, give the times their zone, or give them in UTC." * (":" in when)
        raise DataError(
            f"The time {when} comes twice: in {field.place(first)}, and in {field.place(second)}. "
            f"Keep one row for it, or sum the rows with period='day', 'week' or 'month' (--period).{clocks}"
        )


def _cell_readings(cell: Any) -> Readings:
    if (found := date_readings(cell)) or not is_number(cell):
        return found
    number = min(readings(cell).values()) if isinstance(cell, str) else cell
    number = number if isinstance(number, float) else float(number)
    return date_readings(numbered_date(number))


def _fault(cell: Any) -> str:
    if is_blank(cell):
        return "is empty. Give every row its date."
    if isinstance(cell, Uncomputed):
        return f"holds the formula {cell[:60]}, whose value was never computed. Open the workbook, and save it again."
    return f"holds {header_text(cell)[:60]!r}, which is no date. Write it with its year, as in 2024-12-31."


def _order(field: Field, found: list[Readings], stated: bool | None) -> bool | None:
    """Whether the day comes first; None if no cell depends on it."""
    proofs = {next(iter(each)): row for row, each in reversed(list(enumerate(found))) if len(each) == 1}
    if stated is not None:
        if (row := proofs.get(not stated)) is not None:
            raise DataError(f"In {field.place(row)} holds {field.cells[row]!r}, though dayfirst={stated}. Correct one.")
        return stated
    if len(proofs) == 2:
        first, second = sorted(proofs.values())
        raise DataError(
            f"In {field.place(second)} holds {field.cells[second]!r}, which is ambiguous beside "
            f"{field.cells[first]!r} in {field.place(first)}. Put day and month in one order throughout."
        )
    if proofs:
        return next(iter(proofs))
    unsettled = [row for row, each in enumerate(found) if each[True] != each[False]]
    for row in (row for row in unsettled if field.cells[row].count(".") < 2):  # with points, the day comes first
        one, other = (f"{date.day} {date:%B %Y}" for date in (found[row][True], found[row][False]))
        raise DataError(
            f"In {field.place(row)} holds {field.cells[row]!r}, which is ambiguous: {one} or {other}? "
            "Say which with dayfirst=True or False (--dayfirst or --no-dayfirst)."
        )
    return True if unsettled else None


def _check_years(field: Field) -> None:
    """Refuse 24/12/29, 24/12/30, 24/12/31, which are more likely three days than three Christmas Eves."""
    firsts, lasts = set(), set()
    for cell in field.cells:
        parts = YEAR_LAST.search(cell) if isinstance(cell, str) else None
        if parts is None or len(parts[1]) != 2 or len(parts[4]) != 2 or not 1 <= int(parts[4]) <= 31:
            return
        firsts.add(parts[1])
        lasts.add(parts[4])
    if len(lasts) > len(firsts) and min(firsts) > "12":
        raise DataError(
            f"In {field.place(0)} holds {field.cells[0]!r}, which is ambiguous: is the year first or last? "
            "Write the years with four digits."
        )


def _times(dates: list[Any], dayfirst: bool | None) -> Times:
    import pandas as pd

    offsets = [date.utcoffset() for date in dates]
    zoned = [offset is not None for offset in offsets]
    bare = [date.replace(tzinfo=None) for date in dates] if any(zoned) else dates
    local = pd.DatetimeIndex(bare).to_numpy("datetime64[us]")
    if not all(zoned):
        return Times(local, local, False, dayfirst)
    seconds = np.array([offset // datetime.timedelta(seconds=1) for offset in offsets], "timedelta64[s]")
    return Times(local, local - seconds, True, dayfirst)
