"""A problem whose scenarios are the rows of a table: its observations, their support and their probabilities."""

import copy
from typing import Any, Self

from pyomo_ucb.arrays import Floats
from pyomo_ucb.checks import keywords_checked
from pyomo_ucb.errors import DataError
from pyomo_ucb.inputs.problem import Problem
from pyomo_ucb.inputs.tables import TableOptions, read_observations
from pyomo_ucb.program.observations import Observations, Support, check_rows, checked_probabilities


class ObservedProblem(Problem):
    """What the results of `annotate` and `from_builder` share. A subclass adds the model."""

    def __init__(self, columns: tuple[str, ...], support: Support, table: TableOptions) -> None:
        self.columns, self.support = columns, support
        self.probabilities: Floats | None = None
        self._table = table
        self._observations: Observations | None = None

    def __len__(self) -> int:
        return 0 if self._observations is None else len(self._observations)

    @property
    def data(self) -> Floats | None:
        """The observations, one column for each entry of `columns`."""
        return None if self._observations is None else self._observations.rows(range(len(self)))

    @keywords_checked
    def with_data(
        self,
        data: Any,
        *,
        probabilities: Any = None,
        columns: Any = None,
        decimal: str | None = None,
        sheet: str | None = None,
    ) -> Self:
        """The same model with other observations. The keywords are those of `annotate`."""
        table = TableOptions(self._table.columns if columns is None else columns, decimal, sheet)
        other = self._fitted_to(data, table, probabilities)
        other._table = table
        rows, weights = read_observations(data, other.columns, table, probabilities)
        check_rows(rows, other.columns, other.support)
        other._note_rows(rows, data)
        return other._on_rows(rows, weights)

    def _fitted_to(self, data: Any, table: TableOptions, probabilities: Any) -> Self:
        """A copy whose `columns` are those to be read from `data`."""
        return copy.copy(self)

    def _note_rows(self, rows: Floats, data: Any) -> None:
        """Learn what is to be learnt from `data`, which have been read as `rows`."""

    def _on_rows(self, rows: Floats, probabilities: Any = None) -> Self:
        """The same problem on an N×d array, which it keeps unchecked and makes read-only. Nothing is built."""
        other = copy.copy(self)
        other._observations = Observations(rows)
        other.probabilities = checked_probabilities(probabilities, len(rows))
        return other

    def _with_first_data(self, data: Any, probabilities: Any, decimal: str | None, sheet: str | None) -> Self:
        """The problem with the data, if any, that came with the model."""
        if data is not None:
            return self.with_data(data, probabilities=probabilities, decimal=decimal, sheet=sheet)
        if probabilities is not None:
            raise DataError("probabilities were given without data. Give both together.")
        return self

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
