"""A problem whose scenarios are the rows of a table: its observations, their support and their probabilities."""

import contextlib
import copy
import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self

import numpy as np

from pyomo_ucb import checks
from pyomo_ucb.arrays import Bools, Floats
from pyomo_ucb.errors import DataError
from pyomo_ucb.inputs.features.columns import KnownColumns
from pyomo_ucb.inputs.features.estimators import check_predictor
from pyomo_ucb.inputs.features.history import Forecast, Given, History
from pyomo_ucb.inputs.features.known import known_entries
from pyomo_ucb.inputs.problem import Problem
from pyomo_ucb.inputs.tables import (
    Absent,
    Censored,
    Columns,
    Data,
    DecimalMark,
    Frame,
    Headers,
    Layout,
    Missing,
    Probabilities,
    TableOptions,
    read_table,
)
from pyomo_ucb.inputs.tables.records.censoring import NoFlagsError
from pyomo_ucb.inputs.tables.records.transactions import NoDatesError
from pyomo_ucb.inputs.tables.sources.frames import as_pandas
from pyomo_ucb.program.data.observations import ANYWHERE, Observations, Support, check_rows, checked_probabilities


class ObservedProblem(Problem):
    """What the results of `annotate` and `from_builder` share. A subclass adds the model."""

    def __init__(self, columns: tuple[str, ...], support: Support, table: TableOptions) -> None:
        self.columns, self.support = columns, support
        self.probabilities: Floats | None = None
        self._table = table
        self._predictor: Any = None
        self._observations: Observations | None = None
        self._history: History | None = None
        self._given: Given | None = None  # what is known of the period that the problem is for
        self._parameters: dict[str, float] = {}  # the values that known or carried Params take in it

    def __len__(self) -> int:
        return 0 if self._observations is None else len(self._observations)

    @property
    def data(self) -> Floats | None:
        """The observations, with a column for each entry of `columns` and with any imputed values filled in."""
        return None if self._observations is None else self._observations.rows(range(len(self)))

    @checks.keywords_checked
    def with_data(
        self,
        data: Data | None,
        *,
        probabilities: Probabilities | None = None,
        columns: Columns | None = None,
        decimal: DecimalMark | None = None,
        sheet: str | None = None,
        layout: Layout | None = None,
        items: Headers | None = None,
        time: str | None = None,
        dayfirst: bool | None = None,
        features: Headers | None = None,
        predictor: object = None,
        absent: Absent | None = None,
        period: str | None = None,
        missing: Missing | None = None,
        censored: Censored | None = None,
        known: object = None,
    ) -> Self:
        """Give the same model other observations.

        A keyword that is left out stays as it was, except for `probabilities`, `decimal` and `sheet`, which describe
        one table alone.

        Args:
            data: An array with a column for each uncertain entry; a dataframe, dict or file that is matched by column
                name; or a list of frames or files.
            probabilities: One for each observation, or the name of their column.
            columns: A dict from a Param's name to its column's header, where the two differ.
            decimal: The decimal mark, for a file whose numbers leave it open.
            sheet: The sheet of a workbook, where several have the columns.
            layout: How the table is arranged, where it leaves that open.
            items: The columns that name the items, in a long or transposed table.
            time: The column of dates or numbers that orders the observations.
            dayfirst: Whether 01/02/2024 is in February, where the dates leave that open.
            features: Columns that are known before the decision, or words of the calendar such as "weekday".
            predictor: A scikit-learn regressor that predicts the observations from the features.
            absent: "zero" if the table lists only the items that sold.
            period: "day", "week", "month" or a pandas alias, to sum a log of transactions into such periods.
            missing: Whether to drop the observations that lack a value, or to impute those values.
            censored: The column that flags the periods in which sales were limited by stock, or several such columns.
            known: Mutable Params that are read from the table for each period, but are known before the decision.

        Returns:
            A new problem. This one is not changed.

        Raises:
            DataError: If the data cannot be read, are ambiguous, or leave the support.
            OptionError: If a keyword has a value that is not allowed.

        Example:
            >>> import pyomo_ucb as ucb
            >>> from pyomo_ucb.datasets import newsvendor
            >>> problem = ucb.annotate(newsvendor(), "order", "demand")
            >>> len(problem.with_data({"demand": [90, None, 110, 95]}, missing="drop"))
            3
        """
        options = self._options_for(data).changed(
            columns=columns, decimal=decimal, sheet=sheet, layout=layout, items=items, time=time, dayfirst=dayfirst,
            features=features, absent=absent, period=period, missing=missing, censored=censored,
            known=known_entries(self, known),
        )  # fmt: skip
        return self._with_table(data, options, probabilities, predictor)

    @checks.keywords_checked
    def given(self, features: Mapping[str, object] | Frame | None = None, *, window: int | None = None) -> Self:
        """Make the problem of one period, whose scenarios are the prediction from its features plus past errors.

        Args:
            features: The period's features and known Params by name, as a dict or a dataframe. A date gives those of
                the calendar. One with a value for each entry is a dict by index or a list. By default they are those
                of the table's first row that has no outcomes yet.
            window: How many of the latest observations to predict from. By default all are used.

        Returns:
            A new problem, which every formulation and method takes.

        Raises:
            DataError: If a feature is not given or not known, or the observations are too few or unequally likely.

        Example:
            >>> import pyomo_ucb as ucb
            >>> from pyomo_ucb.datasets import newsvendor
            >>> sales = {"heat": range(10, 30), "demand": range(50, 150, 5)}
            >>> problem = ucb.annotate(newsvendor(), "order", "demand", sales, features=["heat"])
            >>> round(problem.given({"heat": 20}).data.mean())
            100
        """
        self._data_fields()
        history = self._history
        assert history is not None and self.probabilities is not None
        checks.count("window", 1 if window is None else window)
        if history.table.weights is not None and np.ptp(self.probabilities) > 0:
            raise DataError("A prediction needs equally likely observations. Leave the probabilities out.")
        if window is not None:
            history.check_order("window")
        given = history.next_period(features)
        if given is None:
            raise DataError(
                f"Give the {history.period}'s {checks.listing(history.needs, 12)} (--given NAME=VALUE), or end the "
                "table with a row that has them and no outcomes."
            )
        count = len(history.table.rows)
        scenarios = history.scenarios(slice(max(count - (window or count), 0), count), given)
        if isinstance(scenarios, Forecast) and scenarios.novelty:
            warnings.warn(scenarios.novelty, stacklevel=3)
        other = self._on(scenarios)
        other._given, other._parameters = given, history.known_in(given)
        return other

    def _options_for(self, data: Any) -> TableOptions:
        """What was said of earlier data, as far as it can hold for these: bare numbers have no dates or features."""
        first = data[0] if isinstance(data, list | tuple) and data else None
        is_bare = isinstance(data, np.ndarray) and not data.dtype.names
        if is_bare or isinstance(first, int | float | list | tuple | np.ndarray | np.number):
            return TableOptions(KnownColumns(self._table).options.columns, missing=self._table.missing)
        return self._table

    def _with_table(
        self,
        data: Any,
        options: TableOptions,
        probabilities: Any,
        predictor: Any = None,
        is_within_support: bool = True,
    ) -> Self:
        """`data` may be None, as when the model comes first."""
        check_predictor(predictor)
        data = as_pandas(data)
        if data is None and probabilities is not None:
            raise DataError("probabilities were given without data. Give both together.")
        known = KnownColumns(options)
        other = copy.copy(self) if data is None else self._fitted_to(data, known.options, probabilities)
        other._table = options
        other._predictor = self._predictor if predictor is None else predictor
        if data is None:
            return other
        table, options = known.named(read_table(data, other.columns, known.options, probabilities, other.support))
        check_rows(table.rows, other.columns, other.support if is_within_support else ANYWHERE)
        other._note_rows(table.rows, data)
        if not options.features and predictor is not None:
            raise DataError("A predictor needs features. Name their columns with features=[...].")
        used_predictor = other._predictor if options.features else None
        other._history = History(
            table, other.support, other._integer_columns(), used_predictor, other.columns, options, data
        )
        other._given, other._parameters = None, {}
        return other._on(table.observations(), table.weights)

    def _on_new_rows(self, data: Any, said: TableOptions, probabilities: Any) -> Self:
        """Data for evaluation. They may leave the support, and need neither features nor the problem's layout."""
        data = as_pandas(data)
        own = self._options_for(data)
        if self._parameters:  # the known Params keep their given values, and need no columns
            own = replace(own, columns=KnownColumns(own).options.columns, known=())
        alike = replace(own, features=()).changed(**said.stated)
        plain = TableOptions(
            own.columns, missing=alike.missing, censored=alike.censored, known=own.known, period=alike.period
        )
        plain = plain.changed(**said.stated)
        try:
            return self._on_what_they_have(data, alike, said, probabilities)
        except DataError:
            if alike.stated.keys() != plain.stated.keys():
                with contextlib.suppress(DataError):
                    return self._on_what_they_have(data, plain, said, probabilities)
            raise

    def _on_what_they_have(self, data: Any, options: TableOptions, said: TableOptions, probabilities: Any) -> Self:
        """New data without the problem's flags are demand itself, and those without dates are totals already."""
        try:
            other = self._with_table(data, options, probabilities, is_within_support=False)
        except NoFlagsError:
            if said.censored is not None:
                raise
            return self._on_what_they_have(data, replace(options, censored=None), said, probabilities)
        except NoDatesError:
            if said.period is not None:
                raise
            return self._on_what_they_have(data, replace(options, period=None), said, probabilities)
        other._parameters = self._parameters
        return other

    def _fitted_to(self, data: Any, table: TableOptions, probabilities: Any) -> Self:
        """A copy whose `columns` are those to be read from `data`."""
        return copy.copy(self)

    def _note_rows(self, rows: Floats, data: Any) -> None:
        """Learn what is to be learnt from `data`, which have been read as `rows`."""

    def _integer_columns(self) -> Bools:
        """Those in which the model may need integers."""
        return np.zeros(len(self.columns), dtype=bool)

    def _on(self, observations: Observations, probabilities: Any = None) -> Self:
        """The same problem on other observations, which are not checked. Nothing is built."""
        other = copy.copy(self)
        other._observations = observations
        other.probabilities = checked_probabilities(probabilities, len(observations))
        return other

    def _with_rows_of(self, other: "ObservedProblem") -> Self:
        """This model with all that `other` has read, for the same columns."""
        if other._observations is None:
            return self
        problem = self._on(other._observations, other.probabilities)
        assert other._history is not None
        check_rows(other._history.table.rows, self.columns, self.support)
        problem._history = replace(other._history, support=self.support)
        problem._given, problem._parameters = other._given, other._parameters
        return problem

    def _data_fields(self) -> dict[str, Any]:
        """What a `Program` holds of the data."""
        if self._observations is None:
            raise DataError("The problem has no observations. Pass data= with the model, or --data FILE.")
        return {
            "probabilities": self.probabilities,
            "observations": self._observations,
            "columns": self.columns,
            "support": self.support,
        }
