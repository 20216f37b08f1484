"""Observations in order with their features, and the scenarios that they give for one more period.

The scenarios are a prediction plus the errors of past predictions (Kannan, Bayraksan and Luedtke).
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from pyomo_ucb.arrays import Bools, Floats
from pyomo_ucb.checks import listing
from pyomo_ucb.errors import DataError
from pyomo_ucb.inputs.features.encoding import Features, novelties
from pyomo_ucb.inputs.features.estimators import NOT_REFITTED, by_predictor, is_refitted
from pyomo_ucb.inputs.features.given import read_given
from pyomo_ucb.inputs.features.pooling import by_default, similar_entries
from pyomo_ucb.inputs.tables import Table, TableOptions
from pyomo_ucb.inputs.tables.cells.times import time_text
from pyomo_ucb.inputs.tables.entries import entry_header
from pyomo_ucb.inputs.tables.features import feature_columns
from pyomo_ucb.inputs.tables.headers import words
from pyomo_ucb.inputs.tables.sources.frames import as_pandas
from pyomo_ucb.program.data.observations import Observations, Support

FEWEST_ROWS = 5
_PERIODS = {"hour": (1, 1), "day": (23, 25), "week": (167, 169), "month": (671, 745), "quarter": (2135, 2209),
            "year": (8760, 8784)}  # fmt: skip
"""The least and the most hours that each lasts."""

Given = dict[str, Any]
"""What is known of one period beforehand: a value for each column of the table's features and known Params."""


class Forecast(Observations):
    """The scenarios of one period. They are the prediction plus past errors, and so no sample of its outcomes."""

    def __init__(
        self, rows: Floats, leverage: Floats, support: Support, features: Features, history: "History"
    ) -> None:
        super().__init__(rows)
        self.leverage, self.support, self._features, self._history = leverage, support, features, history

    @property
    def description(self) -> str:
        """Such as "a day with weekday FRI and temperature 12.5"."""
        parts = [_in_words(name, values[-1]) for name, values in self._features.items()]
        period = self._history.period
        if not parts:
            return f"the next {period}"
        article = "an" if period == "hour" else "a"
        return f"{article} {period} with {' and '.join(filter(None, [', '.join(parts[:-1]), parts[-1]]))}"

    @cached_property
    def novelty(self) -> str | None:
        """A warning, if the past does not show how far off the prediction may be."""
        if found := novelties(self._features, self._history.columns):
            return f"This {self._history.period} is unlike any seen: {'; '.join(found)}. Its prediction is a guess."
        return self._history.doubt


def _in_words(name: str, value: Any) -> str:
    if np.ndim(value):
        return f"the given {name}"
    return f"{name} {value if isinstance(value, str) else format(value, 'g')}"


@dataclass(frozen=True)
class History:
    """A table as it was read, with what it takes to predict from it."""

    table: Table
    support: Support
    integer: Bools  # the columns that the model may need to be integer, if they always were
    predictor: Any = None
    columns: tuple[str, ...] = ()  # the uncertain entries
    options: TableOptions = field(default_factory=TableOptions)
    source: Any = None  # the user's data, in which a backtest may look for a further column
    _latest: dict[tuple[int, int], Observations] = field(default_factory=dict, init=False, repr=False)

    def __deepcopy__(self, memo: dict[int, Any]) -> "History":
        return self

    @cached_property
    def _values(self) -> dict[str, Any]:
        """Each column of the features and the known Params."""
        frame = self.table.features
        return {} if frame is None else {name: np.array(frame[name].tolist()) for name in frame.columns}

    @cached_property
    def _layout(self) -> dict[str, str | list[str | None]]:
        """For each feature, its column; or for each uncertain entry, that entry's column if it has one."""
        layout: dict[str, str | list[str | None]] = {}
        for name in self.options.features:
            columns = feature_columns(name, self._values)
            own = [next(filter(columns.__contains__, _headers(name, entry)), None) for entry in self.columns]
            layout |= {name: own} if any(own) else {column: column for column in columns}
        return layout

    @cached_property
    def features(self) -> dict[str, Any]:
        """By name, an array with a row for each observation."""
        return self._arranged(self._values)

    def _arranged(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """Columns as features. An entry that lacks a feature gets a constant."""
        features = {}
        for name, own in self._layout.items():
            if isinstance(own, str):
                features[name] = np.asarray(values[own])
            else:
                blank = np.zeros_like(values[next(filter(None, own))])
                features[name] = np.stack([values[column] if column else blank for column in own], axis=-1)
        return features

    @property
    def needs(self) -> list[str]:
        """The features and known Params, of which a period's values must be given."""
        return list(dict.fromkeys([*self.options.features, *self.options.known_params]))

    @cached_property
    def known(self) -> Floats:
        """A row for each observation, and a column for each known entry."""
        columns = [self._values[name] for name in self.options.known]
        return np.column_stack(columns) if columns else np.empty((len(self.table.rows), 0))

    def known_in(self, given: Given) -> dict[str, float]:
        return {name: float(given[name]) for name in self.options.known}

    @cached_property
    def times(self) -> list[str]:
        return [] if self.table.times is None else list(map(time_text, self.table.times))

    @cached_property
    def period(self) -> str:
        """What one observation stands for, by the usual distance between the dates, or else by the time's header."""
        times = self.table.times
        if times is None or times.dtype.kind != "M" or len(times) < 2:
            return next((word for word in words(self.table.time or "").split("_") if word in _PERIODS), "period")
        hours = np.quantile(np.diff(times) / np.timedelta64(1, "h"), 0.5, method="lower")
        return next((name for name, (least, most) in _PERIODS.items() if least <= hours <= most), "period")

    @cached_property
    def doubt(self) -> str | None:
        """Why the user's predictor may have smaller errors on the past than it will have again."""
        if self.predictor is None or not self.features:
            return None
        features = {name: np.concatenate([values, values[-1:]]) for name, values in self.features.items()}
        return None if is_refitted(self.predictor, features, self.table.rows) else NOT_REFITTED

    def next_period(self, given: Any) -> Given | None:
        """What a user says of the period after the last row or else, if there is one, the first upcoming row."""
        given = as_pandas(given)
        if given is not None and not isinstance(given, Mapping) and not hasattr(given, "to_dict"):
            raise DataError(f"Give the {self.period}'s features as a dict by name, not as a {type(given).__name__}.")
        if not self._values:
            if given is not None and len(given):
                raise DataError("The problem has no features. Name their columns with features= (--feature).")
            return {}
        frame = self.table.upcoming if given is None else read_given(given, self.table)
        return None if frame is None else {name: frame[name].iloc[0] for name in self._values}

    def check_order(self, who: str) -> None:
        """Refuse to take the rows' order for that of time, if their dates say otherwise."""
        if (header := self.table.unordered) is not None:
            raise DataError(
                f"{who} needs the rows in time order, but the dates in {header!r} are in no order. "
                f"Pass time={header!r} (--time), which sorts them."
            )

    def given_at(self, row: int) -> Given:
        return {name: values[row] for name, values in self._values.items()}

    def identity(self) -> list[Any]:
        """What decides a forecast, beside the observations."""
        values = [values if values.dtype.kind == "f" else repr(values.tolist()) for values in self._values.values()]
        settings = self.predictor.get_params() if hasattr(self.predictor, "get_params") else {}
        plain = {name: value for name, value in settings.items() if isinstance(value, int | float | str | tuple)}
        return [*self.features, *values, self.table.times is None, type(self.predictor).__name__, repr(plain)]

    def scenarios(self, past: slice, given: Given) -> Observations:
        """Those of a period. Known Params that are not features predict nothing, and leave the observations alone."""
        return self.forecast(past, given) if self.features or not self.options.known else self.observations(past)

    def observations(self, past: slice) -> Observations:
        """Imputed again from these periods alone. The last answer is kept, as a backtest's policies all ask for it."""
        key = past.start, past.stop
        found = self._latest.get(key) or self.table.observations(past)
        self._latest.clear()
        self._latest[key] = found
        return found

    def forecast(self, past: slice, given: Given) -> Forecast:
        """From the observations in `past` alone."""
        rows = self.observations(past).rows(range(past.stop - past.start))
        if len(rows) < FEWEST_ROWS:
            raise DataError(f"A prediction needs at least {FEWEST_ROWS} past observations, and there are {len(rows)}.")
        new = self._arranged(given)
        features = {name: np.concatenate([values[past], [new[name]]]) for name, values in self.features.items()}
        if self.predictor is not None and features:
            fit = by_predictor(self.predictor, features, rows)
            errors = rows - fit.left_out
        else:
            fit, errors = by_default(features, rows, self._groups, is_ordered=self.table.times is not None)
        lower, upper = self._kept_support(rows)
        scenarios = fit.prediction + errors
        scenarios = np.where(self.integer & (rows % 1 == 0).all(axis=0), np.round(scenarios), scenarios)
        return Forecast(np.clip(scenarios, lower, upper), fit.leverage, (lower, upper), features, self)

    @cached_property
    def _groups(self) -> list[Any]:
        return similar_entries(self.columns)

    def _kept_support(self, rows: Floats) -> Support:
        """Where no end is stated, a column keeps the sign that it has always had."""
        lower, upper = self.support
        lower = np.where((lower == -np.inf) & (rows >= 0).all(axis=0), 0.0, lower)
        upper = np.where((upper == np.inf) & (rows <= 0).all(axis=0), 0.0, upper)
        return lower, upper


def _headers(feature: str, entry: str) -> tuple[str, str]:
    """What an entry's column of a feature may be called. The first tells apart two Params that have one index."""
    return f"{feature}[{entry}]", entry_header(feature, entry)


def notes_on_the_period(problem: Any, observations: Observations | None) -> list[str]:
    """What a solve must say of a problem's features and known Params."""
    history = history_of(problem)
    if isinstance(observations, Forecast):
        return [observations.novelty] if observations.novelty else []
    if history is None or not history.needs or problem._given is not None:
        return []
    facts = ["The features play no part in this decision."] if history.features else []
    if known := history.options.known_params:
        facts.append(f"For {listing(known)}, this decision takes the value that the model holds, not the table's.")
    return [f"{' '.join(facts)} Say which {history.period} it is for: problem.given({{...}}), or --given."]


def history_of(problem: Any) -> History | None:
    """Only a problem whose scenarios come from a table has one."""
    return getattr(problem, "_history", None)
