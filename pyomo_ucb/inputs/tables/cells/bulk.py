"""Quick ways to read a long column of times. Each gives None unless every cell has the form that it reads."""

import re
import sys

import numpy as np

from pyomo_ucb.inputs.tables.cells.dates import clock_time
from pyomo_ucb.inputs.tables.sheet import as_cells

_ISO = re.compile(r"\d{4}-\d\d-\d\d(?:[ T]\d\d:\d\d(?::\d\d(?:\.\d{1,6})?)?)?", re.ASCII)
_CLOCK = re.compile(r"(?<=[ T])(\d\d?:[0-5]\d(?::[0-5]\d(?:\.\d+)?)?(?: ?[AaPp][Mm])?)")
_UNIX_SECONDS = 3e8, 1.9e9  # from 1979 to 2030; a larger number may be a date and hour, such as 2024123118
_CHUNK = 2**16  # cells


def in_bulk(cells: np.ndarray) -> tuple[np.ndarray, np.ndarray, bool] | None:
    """The local times, the instants and whether a zone is known: of ISO text, Unix time or datetimes."""
    import pandas as pd

    try:
        if cells.dtype != object or (isinstance(cells[0], str) and cells[0].isdecimal()):
            return _unix_times(cells.astype(float))
        if isinstance(cells[0], str):
            if not all(map(_ISO.fullmatch, cells)):
                return None
            local = np.array(cells, dtype="datetime64[us]")
            return local, local, False
        if pd.api.types.infer_dtype(cells, skipna=False) != "datetime":
            return None
        times = pd.DatetimeIndex(cells)
    except (TypeError, ValueError):
        return None
    local = times.tz_localize(None).to_numpy("datetime64[us]")
    if times.tz is None:
        return local, local, False
    return local, times.tz_convert(None).to_numpy("datetime64[us]"), True


def _unix_times(numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray, bool] | None:
    for ticks in (1, 1e3):  # in a second
        if ((_UNIX_SECONDS[0] <= numbers / ticks) & (numbers / ticks < _UNIX_SECONDS[1])).all():
            times = np.round(numbers * (1e6 / ticks)).astype(np.int64).astype("datetime64[us]")
            return times, times, False
    return None


def without_clock(cells: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """Text with midnight in place of each time of day, which leaves few distinct cells; and those times of day."""
    import pandas as pd

    midnights: list[str] = []
    clocks: list[str] = []
    for start in range(0, len(cells), _CHUNK):
        chunk = cells[start : start + _CHUNK]
        try:
            parts = _CLOCK.split("\n".join(chunk))
        except TypeError:
            return None
        texts = "00:00".join(parts[::2]).split("\n")
        if (
            len(parts) != 2 * len(chunk) + 1
            or len(texts) != len(chunk)
            or not all("\n" in each for each in parts[2:-1:2])
        ):
            return None
        midnights += map(sys.intern, texts)
        clocks += map(sys.intern, parts[1::2])
    codes, distinct = pd.factorize(as_cells(clocks))
    offsets = [clock_time(text) for text in distinct]
    if any(offset is None for offset in offsets):
        return None
    return as_cells(midnights), np.array(offsets)[codes]
