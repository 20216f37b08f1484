"""Read one cell as a date, in each way that it can be read."""

import contextlib
import datetime
import functools
import re
import unicodedata
from typing import Any

import numpy as np

from pyomo_ucb.inputs.tables.cells.calendar import MONTHS, month_named, weekday_named

Readings = dict[bool, datetime.datetime]  # by whether the day comes before the month

YEAR_LAST = re.compile(r"(?<![\d:])(\d\d?)([./-]) ?(\d\d?)\2 ?(\d{4}|\d\d)(?![\d:])\.?")
_YEAR_FIRST = re.compile(r"(?<!\d)(\d{4}) ?[./年년-] ?(\d\d?) ?[./月월-] ?(\d\d?)(?!\d)[.日일]?")
_YEAR_MONTH = re.compile(r"(?P<year>(?:19|20)\d\d)[-/M](?P<month>\d\d?)")
_MONTH_YEAR = re.compile(r"(?P<month>\d\d?)[-/](?P<year>(?:19|20)\d\d)")
_QUARTER = re.compile(r"(\d{4})[- ]?Q([1-4])|Q([1-4])[-/ ]?(\d{4})", re.IGNORECASE)
_WORD = re.compile(r"([^\W\d_]{2,})\.?")
_CLOCK = re.compile(
    r"(?P<hour>\d\d?)(?:[:h](?P<minute>\d\d)(?::(?P<second>\d\d(?:\.\d+)?))?)?"
    r" ?(?P<mark>h|uhr|[ap]\.?m\.?)?(?: ?[-\u2013] ?\d\d?:\d\d)?",
    re.IGNORECASE,
)
_ZONES = {
    "UTC": 0, "GMT": 0, "Z": 0, "WET": 0, "WEST": 1, "BST": 1, "CET": 1, "MEZ": 1, "CEST": 2, "MESZ": 2, "EET": 2,
    "EEST": 3, "JST": 9, "AEST": 10, "AEDT": 11, "EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7, "MDT": -6,
    "PST": -8, "PDT": -7,
}  # fmt: skip
_SERIAL_ZERO, _UNIX_ZERO = datetime.datetime(1899, 12, 30), datetime.datetime(1970, 1, 1)
_DAYS_TO_1904 = 1462
_BARE_HOUR = re.compile(r"^[_-]?(\d\d?)(?: ?(?:h|Uhr)(\d\d)?)?(?=$| ?[A-Z]{1,4}$|[-+]\d\d:?\d\d$)(?! ?[AP]M)")


def date_readings(cell: Any) -> Readings:
    """Empty for what is no date. A number is none: only its whole column can show that it counts days."""
    if isinstance(cell, str):
        return _text_readings(cell) if len(cell) < 60 else {}
    if isinstance(cell, np.datetime64):
        cell = cell.astype("datetime64[us]").item()
    cell = getattr(cell, "start_time", cell)  # of a pandas Period
    if isinstance(cell, datetime.datetime):
        return _either_way(cell)
    return _either_way(datetime.datetime(cell.year, cell.month, cell.day)) if isinstance(cell, datetime.date) else {}


def clock_time(text: str, may_be_bare: bool = False) -> Any:
    """The time since midnight of 08:00, 8h or 8 AM, or of the start of 08:00-09:00; None for other text."""
    parts = _CLOCK.fullmatch(text)
    if parts is None or not (parts["minute"] or parts["mark"] or may_be_bare) or int(parts["hour"]) > 24:
        return None
    hour, half = int(parts["hour"]), (parts["mark"] or "")[:1].lower()
    if half in ("a", "p"):
        hour = hour % 12 + 12 * (half == "p")
    seconds = 3600 * hour + 60 * int(parts["minute"] or 0) + float(parts["second"] or 0)
    return np.timedelta64(round(1e6 * seconds), "us")


class Serial1904(float):
    """A number in a workbook that counts its dates from 1904, as old Macintosh spreadsheets do."""


def is_serial(number: float) -> bool:
    """Whether a spreadsheet would show the number as a date from 1950 to 2099."""
    return 18_264 <= number + _DAYS_TO_1904 * isinstance(number, Serial1904) < 73_051


def numbered_date(number: float) -> datetime.datetime | None:
    """The date of a spreadsheet's serial, of 20241231, or of Unix time, if it is one of recent decades."""
    if is_serial(number):
        days = number + _DAYS_TO_1904 * isinstance(number, Serial1904)
        return _SERIAL_ZERO + datetime.timedelta(seconds=round(days * 86_400))
    for digits, form in ((8, "%Y%m%d"), (10, "%Y%m%d%H"), (12, "%Y%m%d%H%M"), (14, "%Y%m%d%H%M%S")):
        if number % 1 == 0 and 1900 <= number / 10 ** (digits - 4) < 2100:
            with contextlib.suppress(ValueError):
                return datetime.datetime.strptime(str(int(number)), form)
    for ticks in (1, 1e3, 1e6, 1e9):
        if 3e8 <= number / ticks < 4e9:
            return _UNIX_ZERO + datetime.timedelta(seconds=number / ticks)
    return None


def _either_way(date: datetime.datetime | None) -> Readings:
    return {} if date is None else {True: date, False: date}


@functools.lru_cache(maxsize=2**12)
def _text_readings(cell: str) -> Readings:
    text = unicodedata.normalize("NFKC", cell).translate({0x2013: "-", 0x2212: "-", 0x200B: None, 0xFEFF: None})
    text = " ".join(text.strip().strip("=\"'").split())
    text = re.sub(r"(?<=:\d\d) - \d.*$", "", text)  # an interval stands for its start
    if re.match(r"\d{4}-", text):
        with contextlib.suppress(ValueError):
            return _either_way(datetime.datetime.fromisoformat(text))
    if parts := _YEAR_MONTH.fullmatch(text) or _MONTH_YEAR.fullmatch(text):
        return _either_way(_completed(parts["year"], parts["month"], 1, ""))
    if parts := _QUARTER.fullmatch(text):
        return _either_way(_completed(parts[1] or parts[4], 3 * int(parts[2] or parts[3]) - 2, 1, ""))
    if parts := _YEAR_FIRST.search(text):
        return _either_way(_completed(parts[1], parts[2], parts[3], _beside(parts)))
    if parts := YEAR_LAST.search(text):
        first, _, second, year = parts.groups()
        if len(year) == 2:
            year = datetime.datetime.strptime(year, "%y").year
        dates = {True: _completed(year, second, first, _beside(parts))}
        dates[False] = _completed(year, first, second, _beside(parts))
        return {dayfirst: date for dayfirst, date in dates.items() if date is not None}
    return _either_way(_in_words(text))


def _beside(parts: re.Match[str]) -> str:
    """The text around the date, without the name of its weekday."""
    rest = f"{parts.string[: parts.start()]} {parts.string[parts.end() :]}"
    rest = _WORD.sub(lambda word: "" if weekday_named(word[1]) is not None else word[0], rest)
    return rest.strip(" ,()").removeprefix("T")


def _completed(year: Any, month: Any, day: Any, clock: str) -> datetime.datetime | None:
    try:
        date = datetime.datetime(int(year), int(month), int(day))
    except ValueError:
        return None
    if not clock:
        return date
    clock = _BARE_HOUR.sub(lambda parts: f"{parts[1]}:{parts[2] or '00'}", clock)
    return _parsed(clock, date) if re.search(r"\d(?::\d| ?[ap]\.?m)|^[A-Z]{1,4}$", clock, re.IGNORECASE) else None


def _in_words(text: str) -> datetime.datetime | None:
    """A date that names its month and gives its year."""
    named = [word for word in _WORD.finditer(text) if month_named(word[1]) is not None]
    if not named or not re.search(r"\d\d", text):
        return None
    word = named[-1]  # "mar." before it is a Tuesday in French or Spanish
    before = re.sub(r"^\D+", "", text[: word.start()]).replace(".", " ")
    english = f"{before}{MONTHS[month_named(word[1]) or 0]}{text[word.end() :]}"
    english = re.sub(r"\b(?:de|del|um|uhr)\b|(?<=\d)er\b", " ", english, flags=re.IGNORECASE)
    one, other = (_parsed(english, datetime.datetime(year, 1, 1)) for year in (2000, 2004))
    return one if one == other else None


def _parsed(text: str, default: datetime.datetime) -> datetime.datetime | None:
    from dateutil import parser

    text = re.sub(r"(?:UTC|GMT)(?=[-+]\d)|\[.*\]$|\bUhr\b", "", text)  # dateutil would turn the sign of UTC+1
    text, days = re.subn(r"(?<![\d:])24:00(?::00)?", "00:00", text)
    try:
        return parser.parse(text, default=default, tzinfos=_offset) + datetime.timedelta(days=days)
    except (ValueError, OverflowError, KeyError):
        return None


def _offset(name: str | None, seconds: int | None) -> int | None:
    return 3600 * _ZONES[name] if name and seconds is None else seconds
