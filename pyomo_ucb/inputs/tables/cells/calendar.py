"""The names of weekdays and months, and the features that a date has of itself."""

import unicodedata
from collections.abc import Callable
from typing import Any

# In English, German, French, Spanish, Italian, Portuguese and Dutch.
_WEEKDAYS = (
    "monday montag lundi lunes lunedi segunda maandag",
    "tuesday dienstag mardi martes martedi terca dinsdag",
    "wednesday mittwoch mercredi miercoles mercoledi quarta woensdag",
    "thursday donnerstag jeudi jueves giovedi quinta donderdag",
    "friday freitag vendredi viernes venerdi sexta vrijdag",
    "saturday samstag samedi sabado sabato zaterdag",
    "sunday sonntag dimanche domingo domenica zondag",
)
_MONTHS = (
    "january januar janner janvier enero gennaio janeiro januari",
    "february februar fevrier febrero febbraio fevereiro februari",
    "march marz maerz mrz mars marzo marco maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio maio mei",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august aout agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dicembre dezembro",
)
WEEKDAYS = tuple(names.split()[0].title() for names in _WEEKDAYS)
MONTHS = tuple(names.split()[0].title() for names in _MONTHS)

# Each takes a pandas DatetimeIndex.
_FEATURES: dict[str, Callable[[Any], Any]] = {
    "weekday": lambda times: [WEEKDAYS[day] for day in times.day_of_week],
    "month": lambda times: [MONTHS[month - 1] for month in times.month],
    "quarter": lambda times: [f"Q{quarter}" for quarter in times.quarter],
    "hour": lambda times: [f"{hour:02}:00" for hour in times.hour],
    "weekend": lambda times: (times.day_of_week >= 5).astype(float),
    "year": lambda times: times.year.to_numpy(float),
    "dayofmonth": lambda times: times.day.to_numpy(float),
    "dayofyear": lambda times: times.day_of_year.to_numpy(float),
}
_ALIASES = {"dayofweek": "weekday", "dow": "weekday", "isweekend": "weekend", "hourofday": "hour"}
CALENDAR_WORDS = ("weekday", "month", "quarter", "hour", "weekend", "year", "day_of_month", "day_of_year")


def _letters(text: str) -> str:
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKD", text).casefold()))


def _named(text: str, names: tuple[str, ...], shortest: int) -> int | None:
    start = _letters(text)
    fits = [at for at, row in enumerate(names) if any(name.startswith(start) for name in row.split())]
    return fits[0] if len(fits) == 1 and len(start) >= shortest else None


def weekday_named(text: str) -> int | None:
    """From 0 for Monday, if the text is a weekday's name or the start of one."""
    english = _named(text, tuple(day.lower() for day in WEEKDAYS), 2)
    german = {"di": 1, "mi": 2, "do": 3, "so": 6}.get(_letters(text))
    return next((day for day in (english, german, _named(text, _WEEKDAYS, 3)) if day is not None), None)


def month_named(text: str) -> int | None:
    """From 0 for January, likewise."""
    return _named(text, _MONTHS, 3)


def calendar_word(name: str) -> str | None:
    """The calendar's feature of this name, if there is one."""
    word = _ALIASES.get(_letters(name), _letters(name))
    return word if word in _FEATURES else None


def calendar_feature(word: str, times: Any) -> Any:
    import pandas as pd

    return _FEATURES[word](pd.DatetimeIndex(times))
