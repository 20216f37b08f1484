"""One ordinary Pyomo model, with its first stage and uncertain Params marked."""

import copy
from typing import Any

import pyomo.environ as pyo

from pyomo_ucb.arrays import Floats
from pyomo_ucb.backends.mpi import Comm
from pyomo_ucb.checks import keywords_checked, listing
from pyomo_ucb.errors import DataError, NonlinearError
from pyomo_ucb.inputs.models.components import check_concrete, entries
from pyomo_ucb.inputs.models.reading import contents, read_model
from pyomo_ucb.inputs.problem import Problem
from pyomo_ucb.inputs.tables import TableOptions, read_observations
from pyomo_ucb.program.observations import Observations, check_rows, checked_probabilities, checked_support, domains_of
from pyomo_ucb.program.program import LinearProgram, NonlinearProgram, Program, ScenarioModel
from pyomo_ucb.program.template import Layout, Template


class AnnotatedProblem(Problem):
    """The result of `annotate`. Each solve sees the model as it then is."""

    def __init__(self, model: Any, first_stage: Any, uncertain: Any, support: Any, table: TableOptions) -> None:
        check_concrete(model)
        self.model = model
        self.first_stage = entries(model, first_stage, pyo.Var, "first_stage")
        self.uncertain = entries(model, uncertain, pyo.Param, "uncertain")
        self.columns = tuple(param.name for param in self.uncertain)
        self.support = checked_support(support, self.columns, domains_of(self.uncertain))
        self.probabilities: Floats | None = None
        self._table = table
        self._observations: Observations | None = None
        contents(model)

    def __len__(self) -> int:
        return 0 if self._observations is None else len(self._observations)

    def __repr__(self) -> str:
        return (
            f"<Problem {self.model.name!r}: {len(self.first_stage)} first-stage variables, "
            f"{len(self)} observations of {listing(self.columns)}>"
        )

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
    ) -> "AnnotatedProblem":
        """The same model with other observations. The keywords are those of `annotate`."""
        other = copy.copy(self)
        other._table = TableOptions(self._table.columns if columns is None else columns, decimal, sheet)
        rows, weights = read_observations(data, self.columns, other._table, probabilities)
        check_rows(rows, self.columns, self.support)
        other._observations, other.probabilities = Observations(rows), checked_probabilities(weights, len(rows))
        return other

    def _compile(self, comm: Comm) -> Program:
        if self.probabilities is None:
            raise DataError("The problem has no observations. Pass data= to annotate, or --data FILE.")
        parts = contents(self.model)
        shared: dict[str, Any] = {
            "source": self, "comm": comm, "sense": parts.sense, "probabilities": self.probabilities,
            "observations": self._observations, "columns": self.columns, "support": self.support,
        }  # fmt: skip
        try:
            template = Template.of(read_model(parts, self.first_stage, self.uncertain), self.columns)
        except NonlinearError as error:
            first = Layout(read_model(parts, self.first_stage, self.uncertain, bounds_only=True)).first
            return NonlinearProgram(first=first, reason=str(error), **shared)
        unused = template.unused()
        notes = (f"The model does not depend on {listing(unused)}: those data change nothing.",) if unused else ()
        return LinearProgram(first=template.first, template=template, notes=notes, **shared)

    def _scenario_model(self, name: str | None, row: Floats | None) -> ScenarioModel:
        assert row is not None
        copies: dict[Any, Any] = {id(getattr(self.model, "_ucb_problem", self)): None}
        model = self.model.clone(copies)
        for param, number in zip(self.uncertain, row, strict=True):
            copies[id(param)].set_value(float(number))
        return ScenarioModel(model, [copies[id(variable)] for variable in self.first_stage])


@keywords_checked
def annotate(
    model: Any,
    first_stage: Any,
    uncertain: Any,
    data: Any = None,
    *,
    support: Any = None,
    probabilities: Any = None,
    columns: Any = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> AnnotatedProblem:
    """Make a two-stage problem of an ordinary Pyomo model. The model's own values stay as they are.

    Args:
        first_stage: the Vars decided before the observation is known: components, entries, slices or names.
        uncertain: the mutable Params that an observation sets, likewise.
        data: an N×d array in the order of `uncertain`, or a DataFrame, dict or file matched by column name.
        support: `(lower, upper)`, scalars or one for each column; by default the Params' domains.
        probabilities: one for each observation, or the name of their column; by default a column
            named "probability", or else equal.
        columns: a dict from a Param's name to its column's header, where the two differ.
        decimal: "." or ",", for a file whose numbers leave that open.
        sheet: a workbook's sheet, where several have the columns.
    """
    problem = AnnotatedProblem(model, first_stage, uncertain, support, TableOptions(columns))
    if data is not None:
        problem = problem.with_data(data, probabilities=probabilities, decimal=decimal, sheet=sheet)
    elif probabilities is not None:
        raise DataError("probabilities were given without data. Give both together.")
    model._ucb_problem = problem
    return problem
