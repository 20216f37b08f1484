"""`annotate`, for concrete and abstract models."""

from dataclasses import replace
from typing import Any

from pyomo.core.base.block import BlockData

from pyomo_ucb.checks import keywords_checked
from pyomo_ucb.errors import OptionError
from pyomo_ucb.inputs.features.known import known_entries
from pyomo_ucb.inputs.models.annotated import AnnotatedProblem
from pyomo_ucb.inputs.models.instances.abstract import abstract_problem
from pyomo_ucb.inputs.models.instances.kernel import KernelProblem
from pyomo_ucb.inputs.models.observed import ObservedProblem
from pyomo_ucb.inputs.models.rewriting.kernel import is_kernel
from pyomo_ucb.inputs.tables import Absent, Censored, Missing, TableOptions
from pyomo_ucb.program.marks import Constraints, Levels, marks_of


@keywords_checked
def annotate(
    model: Any,
    first_stage: Any,
    uncertain: Any,
    data: Any = None,
    *,
    instance: Any = None,
    support: Any = None,
    probabilities: Any = None,
    columns: Any = None,
    decimal: str | None = None,
    sheet: str | None = None,
    layout: str | None = None,
    items: Any = None,
    time: str | None = None,
    dayfirst: bool | None = None,
    features: Any = None,
    predictor: Any = None,
    absent: Absent | None = None,
    period: str | None = None,
    missing: Missing | None = None,
    censored: Censored | None = None,
    known: object = None,
    expectation: Constraints | None = None,
    cvar: Levels | None = None,
    chance: Levels | None = None,
) -> ObservedProblem:
    """Make a two-stage problem of an ordinary Pyomo model. The model's own values stay as they are.

    Args:
        first_stage: the Vars decided before the observation is known: components, entries, slices or names.
        uncertain: the Params that an observation sets, likewise. A ConcreteModel's must be mutable.
        data: an N×d array in the order of `uncertain`, or a DataFrame, dict or file matched by column name;
            or a list of frames or files, which are joined.
        instance: for an AbstractModel, its other data: a `.dat` file or several, a dict or a DataPortal.
        support: `(lower, upper)`, scalars or one for each column, or a dict of such pairs by name; by default
            the Params' domains.
        probabilities: one for each observation, or the name of their column; by default a column
            named "probability", or else equal.
        columns: a dict from a Param's name to its column's header, where the two differ.
        decimal: "." or ",", for a file whose numbers leave that open.
        sheet: a workbook's sheet, where several have the columns.
        layout: "wide", "long", "transposed", "series" or "plain", where the table leaves that open.
        items: the columns that name the items, in a long or transposed table.
        time: the column that orders the rows, of dates or numbers.
        dayfirst: whether 01/02/2024 is in February, where the dates leave that open.
        features: columns that are known before the decision, or words of the calendar such as "weekday".
            `problem.given({...})` then predicts a day's scenarios from them.
        predictor: any scikit-learn regressor for that; by default ridge regression, which tunes itself.
        absent: "zero" if the table lists only the items that sold, so that an absent row means 0.
        period: "day", "week", "month" or a pandas alias, to sum a log of transactions into such periods.
        missing: "drop" to leave out the observations that lack a value, or "impute" to estimate those values.
        censored: the column that flags the periods in which sales were limited by stock, or a list or a dict by
            name of such columns. The decision is then made for demand and not for sales.
        known: mutable Params that are read from the table for each period, but are known before the decision.
            `problem.given({...})` sets them, and so does each period of a backtest. They may be features too.
        expectation: the Constraints that must hold on average and not in every scenario, as components or names.
        cvar: a dict from Constraints to levels. At 0.95, one must hold on average over the worst 5% of scenarios.
        chance: a dict from Constraints to the probabilities with which they must hold.
    """
    table = TableOptions(
        columns, decimal, sheet, time, features, layout, items, dayfirst, absent, period, missing, censored
    )
    is_abstract = isinstance(model, BlockData) and not model.is_constructed()
    if is_abstract:
        problem = abstract_problem(model, instance, first_stage, uncertain, support, table, known)
    elif instance is not None:
        raise OptionError("instance holds the data of an AbstractModel, and this model is concrete. Leave it out.")
    elif is_kernel(model):
        problem = KernelProblem(model, first_stage, uncertain, support, table)
        known = problem._mirror.own(known)
    else:
        problem = AnnotatedProblem(model, first_stage, uncertain, support, table)
    problem._marks = marks_of(expectation, cvar, chance, None if is_abstract or is_kernel(model) else model)
    table = replace(table, known=known_entries(problem, known) or ())
    problem = problem._with_table(data, table, probabilities, predictor)
    if is_abstract:  # under another name, lest each later instance take it for its own
        model._ucb_annotation = lambda: problem
    else:
        model._ucb_problem = problem
    if isinstance(problem, AnnotatedProblem):
        problem.model._ucb_problem = problem
    return problem
