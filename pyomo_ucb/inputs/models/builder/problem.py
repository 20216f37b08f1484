"""`from_builder`: a function of one observation as a problem. Each rank builds its share, and keeps them as arrays."""

import copy
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pyomo.environ as pyo

from pyomo_ucb.arrays import Bools, Floats
from pyomo_ucb.backends.internals.patches import logs_silenced
from pyomo_ucb.backends.mpi import Comm
from pyomo_ucb.checks import keywords_checked, listing, user_code
from pyomo_ucb.errors import DataError, ModelError, OptionError
from pyomo_ucb.inputs.features.known import known_entries, with_known_keys
from pyomo_ucb.inputs.models.builder.program import BuiltProgram
from pyomo_ucb.inputs.models.builder.reading import Reading, in_order
from pyomo_ucb.inputs.models.builder.rows import RowForm, fitting_form, named_form
from pyomo_ucb.inputs.models.components import (
    Parts,
    PyomoModel,
    SupportGiven,
    check_concrete,
    entries,
    names_of,
    variables_named,
)
from pyomo_ucb.inputs.models.observed import ObservedProblem
from pyomo_ucb.inputs.models.reading import read_model
from pyomo_ucb.inputs.models.rewriting import Readable, cloned, readable
from pyomo_ucb.inputs.models.rewriting.kernel import Mirror, is_kernel
from pyomo_ucb.inputs.models.scenario_models import Collector, Layouts
from pyomo_ucb.inputs.tables import (
    Absent,
    Censored,
    Columns,
    Data,
    DecimalMark,
    Headers,
    Layout,
    Missing,
    Probabilities,
    TableOptions,
)
from pyomo_ucb.program.batch import Batch, FirstStage, Varying, with_bound_rows
from pyomo_ucb.program.constraints.marks import Constraints, Levels, marks_of
from pyomo_ucb.program.data.observations import Observations, checked_support
from pyomo_ucb.program.hashes.identity import check_same_everywhere, function_identity
from pyomo_ucb.program.program import NonlinearProgram, Program, ScenarioModel
from pyomo_ucb.program.template import without_costs

_OPACITY = (
    "and a builder hides it. Build one model in which the data are mutable Params, and use annotate; or choose "
    "a formulation that only reweights the observations, such as APUB."
)


class BuilderProblem(ObservedProblem):
    """The result of `from_builder`. Each solve calls the builder anew."""

    def __init__(
        self, build: Callable[[Any], Any], first_stage: Any, wanted: list[str] | None, support: Any, table: TableOptions
    ) -> None:
        super().__init__((), (np.empty(0), np.empty(0)), table)
        self.build = build
        self.first_stage = first_stage if _is_function(first_stage) else list(dict.fromkeys(names_of(first_stage)))
        self._wanted, self._stated_support = wanted, support
        self._form, self._is_settled = RowForm((), None), False
        self._opacity = _OPACITY
        self._order: list[str] = []  # the first-stage names, as the first observation's model lists them
        self._layouts: Layouts = {}  # of the models that were built one at a time since the last compilation
        if wanted is not None:
            self._take_form(named_form(dict.fromkeys(wanted)))

    def __repr__(self) -> str:
        name = getattr(self.build, "__qualname__", "a builder")
        return f"<Problem of {name}: {len(self)} observations of {listing(self.columns)}>"

    def _take_form(self, form: RowForm) -> None:
        if form.columns != self.columns:
            anywhere = np.full(len(form.columns), -np.inf), np.full(len(form.columns), np.inf)
            self.support = checked_support(self._stated_support, form.columns, anywhere)
        self._form, self.columns = form, form.columns

    def _fitted_to(self, data: Any, table: TableOptions, probabilities: Any) -> Self:
        """The first data settle the columns."""
        other = copy.copy(self)
        if not self._is_settled:
            other._take_form(fitting_form(self.build, data, self._wanted, table, probabilities))
        return other

    def _note_rows(self, rows: Floats, data: Any) -> None:
        if not self._is_settled:
            self._form, self._is_settled = self._form.with_integer_columns_of(rows, data), True

    def _integer_columns(self) -> Bools:
        """The vector for an AbstractModel's rules holds an int wherever it can."""
        is_instance = self._opacity is not _OPACITY
        return np.array([is_instance or at in self._form.whole for at in range(len(self.columns))], dtype=bool)

    def _built(self, row: Floats, name: str, asked: set[Any]) -> tuple[Readable, list[Any]]:
        """The observation's model, and its first-stage variables in the order in which it lists them."""
        given = with_known_keys(self._form.given(row, asked), self)
        with user_code(f"The builder, for {name},"):
            model = self.build(given)
            check_concrete(model, f"builder's result for {name}")
            listed = self.first_stage(model) if callable(self.first_stage) else self.first_stage
            if is_kernel(model):
                mirror = Mirror(model)
                model, first_stage = mirror.model, entries(mirror.model, mirror.own(listed), pyo.Var, "first_stage")
            elif callable(self.first_stage):
                first_stage = entries(model, listed, pyo.Var, "first_stage")
            else:
                first_stage = variables_named(model, listed)
        view = readable(model)
        return view, view.own(first_stage)

    def _scenario_model(self, name: str | None, row: Floats | None) -> ScenarioModel:
        assert row is not None
        view, first_stage = self._built(row, self._described(row), set())
        model, copies = cloned(view.model)  # a builder may hand out one model again and again
        own = [copies[id(variable)] for variable in first_stage]
        return ScenarioModel(model, in_order(own, self._order, self._described(row)))

    def _scenario_text(self, name: str | None, row: Floats | None) -> list[Any]:
        return [*super()._scenario_text(name, row), *function_identity(self.build)]

    def _described(self, row: Floats) -> str:
        return (
            f"the observation ({listing(f'{name} = {value:g}' for name, value in zip(self.columns, row, strict=True))})"
        )

    def _row_batch(self, row: Floats, first: FirstStage) -> Batch:
        """One scenario under its own names, net of the costs in `first`, with constraints for its tighter bounds."""
        name, collector = self._described(row), Collector("", self._layouts)
        view, first_stage = self._built(row, name, set())
        collector.add(name, read_model(view.parts, in_order(first_stage, first.names, name)), view.parts.shape)
        lower, upper = collector.bounds()
        tighter = np.flatnonzero((lower[0] > first.lower) | (upper[0] < first.upper))
        low, high = (Varying(side[0], tighter, side[:, tighter]) for side in (lower, upper))
        return without_costs(with_bound_rows(collector.batch(), low, high, first.names), first.cost, first.constant)

    def _row_batch_if_any(self, row: Floats, first: FirstStage) -> Batch | None:
        """For a point that is not among the data, where the builder owes no model."""
        try:
            with logs_silenced():
                return self._row_batch(row, first)
        except (ModelError, DataError):
            return None

    def _program_on(self, rows: Floats, probabilities: Floats | None, comm: Comm) -> Program:
        return self._on(Observations(rows), probabilities)._compile(comm)

    def _compile(self, comm: Comm) -> Program:
        source = copy.copy(self)
        source._layouts = {}
        fields = {"source": source, "comm": comm, **self._data_fields()}
        assert self.data is not None
        if comm.size > 1:
            check_same_everywhere(comm, [self.data], "data")
        reading = Reading(source._built, comm, is_listed_by_name=not callable(self.first_stage))
        reading.read(self.data)
        source._order = reading.order
        shares = comm.allgather((reading.asked, reading.nonlinear, set(reading.collector.column_names.values())))
        fields |= {"sense": reading.sense, "notes": self._form.notes(set().union(*(share[0] for share in shares)))}
        if reasons := [share[1] for share in shares if share[1]]:
            return NonlinearProgram(first=reading.widest_first_stage(), reason=reasons[0], **fields)
        first, batch = reading.collector.split(comm)
        names = set().union(*(share[2] for share in shares))
        program = BuiltProgram(
            first=first, arrays=batch, own_bounds=reading.collector.own_bounds(comm),
            column_names=names.pop() if len(names) == 1 else None, opacity=self._opacity, **fields,
        )  # fmt: skip
        return program.opened()  # as under annotate, a bound that varies is a constraint of its scenario


def _is_function(first_stage: Any) -> bool:
    return callable(first_stage) and not hasattr(first_stage, "ctype") and not hasattr(first_stage, "__iter__")


@keywords_checked
def from_builder(
    build: Callable[..., PyomoModel],
    first_stage: Parts | Callable[..., Parts],
    data: Data | None = None,
    *,
    uncertain: Headers | None = None,
    support: SupportGiven | None = None,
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
    known: Headers | None = None,
    expectation: Constraints | None = None,
    cvar: Levels | None = None,
    chance: Levels | None = None,
) -> BuilderProblem:
    """Make a two-stage problem of a function that builds the Pyomo model of one observation.

    The function may do anything with the numbers, and its models may differ in everything but the first stage. Each
    solve calls it once for each observation.

    Args:
        build: A function that returns a ConcreteModel or a `pyomo.kernel` block. It is called with a dict of one
            observation's numbers by column name, or with a vector if the data are an array.
        first_stage: The names of the variables that are decided before the observation is known, or a function of the
            model that lists them.
        data: The observations, as a dataframe, dict, file or array.
        uncertain: The names of the columns to hand to `build`. By default they are all that hold numbers.
        support: The `(lower, upper)` limits of the observations, as scalars or one for each column, or a dict of such
            pairs by name.
        probabilities: One for each observation, or the name of their column. By default they are in a column named
            "probability", or else equal.
        columns: A dict from a name that `build` uses to its column's header, where the two differ.
        decimal: The decimal mark, for a file whose numbers leave it open.
        sheet: The sheet of a workbook, where several have the columns.
        layout: How the table is arranged, where it leaves that open.
        items: The columns that name the items, in a long or transposed table.
        time: The column of dates or numbers that orders the observations.
        dayfirst: Whether 01/02/2024 is in February, where the dates leave that open.
        features: Columns that are known before the decision, or words of the calendar such as "weekday".
            `problem.given(...)` then predicts a period's scenarios from them.
        predictor: A scikit-learn regressor for that prediction. By default it is a ridge regression that tunes itself.
        absent: "zero" if the table lists only the items that sold, so that an absent row means 0.
        period: "day", "week", "month" or a pandas alias, to sum a log of transactions into such periods.
        missing: "drop" to leave out the observations that lack a value, or "impute" to estimate those values.
        censored: The column that flags the periods in which sales were limited by stock, or a list or a dict by name
            of such columns. The decision is then made for demand and not for sales.
        known: The columns that are known before the decision. `build` gets their values for the period that is being
            decided.
        expectation: The names of the Constraints that must hold on average and not in every scenario.
        cvar: A dict from Constraints' names to levels. At 0.95, one must hold on average over the worst 5% of
            scenarios.
        chance: A dict from Constraints' names to the probabilities with which they must hold.

    Returns:
        The problem. Without `data`, give it observations later by its method `with_data`.

    Raises:
        DataError: If the data cannot be read, are ambiguous, or leave the support.
        OptionError: If `build` is no function, or a keyword is unknown or has a value that is not allowed.

    Example:
        >>> import pyomo.environ as pyo
        >>> import pyomo_ucb as ucb
        >>> def build(row):
        ...     m = pyo.ConcreteModel()
        ...     m.order, m.late = pyo.Var(bounds=(0, None)), pyo.Var(bounds=(0, None))
        ...     m.meet = pyo.Constraint(expr=m.order + m.late >= row["demand"])
        ...     m.cost = pyo.Objective(expr=2 * m.order + 5 * m.late)
        ...     return m
        >>> problem = ucb.from_builder(build, ["order"], {"demand": [4, 9, 15, 22]})
        >>> round(ucb.solve(problem, ucb.SAA()).first_stage["order"], 6)
        15.0
    """
    if not _is_function(build):
        raise OptionError(
            f"build must be a function that makes a model of an observation, not a {type(build).__name__}. "
            "For a model that is already made, use annotate."
        )
    wanted = None if uncertain is None else names_of(uncertain)
    table = TableOptions().changed(
        columns=columns, decimal=decimal, sheet=sheet, time=time, features=features, layout=layout, items=items,
        dayfirst=dayfirst, absent=absent, period=period, missing=missing, censored=censored,
    )  # fmt: skip
    problem = BuilderProblem(build, first_stage, wanted, support, table)
    problem._marks = marks_of(expectation, cvar, chance)
    return problem._with_table(
        data, replace(table, known=known_entries(problem, known) or ()), probabilities, predictor
    )
