"""Rows in order with their features, and the scenarios that they give for one more day (Kannan and others)."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pyomo_ucb.arrays import Bools, Floats
from pyomo_ucb.errors import DataError
from pyomo_ucb.inputs.features.encoding import Features, novelties
from pyomo_ucb.inputs.features.errors import scaled_errors, with_recent_level
from pyomo_ucb.inputs.features.regression import by_predictor, by_ridge
from pyomo_ucb.inputs.tables import Table
from pyomo_ucb.inputs.tables.cells.times import time_text
from pyomo_ucb.inputs.tables.features import read_given
from pyomo_ucb.inputs.tables.headers import find_header
from pyomo_ucb.program.observations import Observations, Support

FEWEST_ROWS = 5

Day = dict[str, Any]
"""One value for each feature."""


class Forecast(Observations):
    """The scenarios of one day. They are the prediction plus past errors, and so no sample of that day's outcomes."""

    def __init__(self, rows: Floats, leverage: Floats, support: Support, features: Features) -> None:
        super().__init__(rows)
        self.leverage, self.support, self._features = leverage, support, features

    @property
    def day(self) -> Day:
        return {name: values[-1].item() for name, values in self._features.items()}

    @property
    def description(self) -> str:
        """Such as "a day with weekday FRI and temperature 12.5"."""
        parts = [
            f"{name} {value if isinstance(value, str) else format(value, 'g')}" for name, value in self.day.items()
        ]
        return (
            f"a day with {' and '.join(filter(None, [', '.join(parts[:-1]), *parts[-1:]]))}"
            if parts
            else "the next day"
        )

    @cached_property
    def novelty(self) -> str | None:
        """A warning, if the past has no day like this one."""
        found = novelties(self._features)
        return f"This day is unlike any seen: {'; '.join(found)}. Its prediction is a guess." if found else None


@dataclass(frozen=True)
class History:
    table: Table
    support: Support
    whole: Bools  # the columns that the model may need to be whole, if they always were
    predictor: Any = None

    @cached_property
    def features(self) -> dict[str, Any]:
        frame = self.table.features
        return {} if frame is None else {name: np.array(frame[name].tolist()) for name in frame.columns}

    def __deepcopy__(self, memo: dict[int, Any]) -> "History":
        return self

    @cached_property
    def times(self) -> list[str]:
        return [] if self.table.times is None else list(map(time_text, self.table.times))

    def next_day(self, given: Mapping[str, Any] | None) -> Day | None:
        """What a user says of the day after the last row or else, if there is one, the table's first upcoming row."""
        if given is not None and not isinstance(given, Mapping) and not hasattr(given, "to_dict"):
            raise DataError(f"Give the day's features as a dict by name, and not as a {type(given).__name__}.")
        if not self.features:
            if given is not None and len(given):
                raise DataError("The problem has no features. Name their columns with features= (--feature).")
            return {}
        frame = self.table.upcoming if given is None else read_given(self._one_day(given), self.table)
        return None if frame is None else {name: frame[name].iloc[0] for name in self.features}

    def _one_day(self, given: Any) -> Mapping[str, Any]:
        """Of a dict; or of a table's row, whose other columns are left out."""
        if isinstance(given, Mapping):
            return given
        if hasattr(given, "columns") and len(given) != 1:
            raise DataError(f"Give the features of one day, and not of {len(given)}.")
        row = given.iloc[0] if hasattr(given, "columns") else given
        wanted = [*self.features, self.table.time or ""]
        return {name: value for name, value in row.items() if find_header(str(name), wanted)}

    def identity(self) -> list[Any]:
        """What decides a forecast, beside the rows."""
        values = [values if values.dtype.kind == "f" else repr(values.tolist()) for values in self.features.values()]
        settings = self.predictor.get_params() if hasattr(self.predictor, "get_params") else {}
        plain = {name: value for name, value in settings.items() if isinstance(value, int | float | str | tuple)}
        return [*self.features, *values, self.table.times is None, type(self.predictor).__name__, repr(plain)]

    def day(self, row: int) -> Day:
        return {name: values[row] for name, values in self.features.items()}

    def forecast(self, past: slice, day: Day) -> Forecast:
        """From the rows in `past` alone."""
        rows = self.table.rows[past]
        if len(rows) < FEWEST_ROWS:
            raise DataError(f"A prediction needs at least {FEWEST_ROWS} past rows, and there are {len(rows)}.")
        features = {name: np.append(values[past], day[name]) for name, values in self.features.items()}
        if self.predictor is not None:
            fit = by_predictor(self.predictor, features, rows)
            errors = rows - fit.left_out
        else:
            fit = by_ridge(features, rows)
            fit = fit if self.table.times is None else with_recent_level(fit, rows)
            errors = scaled_errors(fit, rows)
        lower, upper = self._kept_support(rows)
        scenarios = fit.prediction + errors
        scenarios = np.where(self.whole & (rows % 1 == 0).all(axis=0), np.round(scenarios), scenarios)
        return Forecast(np.clip(scenarios, lower, upper), fit.leverage, (lower, upper), features)

    def _kept_support(self, rows: Floats) -> Support:
        """Where no end is stated, a column keeps the sign that it has always had."""
        lower, upper = self.support
        lower = np.where((lower == -np.inf) & (rows >= 0).all(axis=0), 0.0, lower)
        upper = np.where((upper == np.inf) & (rows <= 0).all(axis=0), 0.0, upper)
        return lower, upper


def notes_on_the_day(problem: Any, observations: Observations | None) -> list[str]:
    """What a solve must say of a problem's features."""
    history = history_of(problem)
    if isinstance(observations, Forecast):
        return [observations.novelty] if observations.novelty else []
    if history is None or not history.features:
        return []
    return ["The features play no part in this decision. Say which day it is for: problem.given({...}), or --given."]


def history_of(problem: Any) -> History | None:
    """Only a problem whose scenarios come from a table has one."""
    return getattr(problem, "_history", None)
