"""`annotate`, for concrete, abstract and kernel models."""

from dataclasses import replace

from pyomo.core.base.block import BlockData

from pyomo_ucb.checks import keywords_checked
from pyomo_ucb.errors import OptionError
from pyomo_ucb.inputs.features.known import known_entries
from pyomo_ucb.inputs.models.annotated import AnnotatedProblem
from pyomo_ucb.inputs.models.components import Parts, PyomoModel, SupportGiven
from pyomo_ucb.inputs.models.instances.abstract import InstanceData, abstract_problem
from pyomo_ucb.inputs.models.instances.kernel import KernelProblem
from pyomo_ucb.inputs.models.observed import ObservedProblem
from pyomo_ucb.inputs.models.rewriting.kernel import is_kernel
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
from pyomo_ucb.program.constraints.marks import Constraints, Levels, marks_of


@keywords_checked
def annotate(
    model: PyomoModel,
    first_stage: Parts,
    uncertain: Parts,
    data: Data | None = None,
    *,
    instance: InstanceData | None = None,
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
    known: Parts | None = None,
    expectation: Constraints | None = None,
    cvar: Levels | None = None,
    chance: Levels | None = None,
) -> ObservedProblem:
    """Make a two-stage problem of a Pyomo model that is written for one observation.

    The model's objective holds the cost of both stages. Each solve sees the model as it then is, and changes none of
    its values. The annotated model can itself be passed wherever a problem is expected.

    Args:
        model: A ConcreteModel, an AbstractModel or a `pyomo.kernel` block.
        first_stage: The variables that are decided before the observation is known, as components, entries, slices
            or names.
        uncertain: The Params that an observation sets, in the same forms. Those of a ConcreteModel must be mutable.
        data: The observations. An array has a column for each uncertain entry, in their order. A dataframe, dict or
            file is matched by column name, and a list of frames or files is joined.
        instance: An AbstractModel's other data, as one or more `.dat` files, a dict or a DataPortal.
        support: The `(lower, upper)` limits of the observations, as scalars or one for each column, or a dict of such
            pairs by name. By default they are the Params' domains.
        probabilities: One for each observation, or the name of their column. By default they are in a column named
            "probability", or else equal.
        columns: A dict from a Param's name to its column's header, where the two differ.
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
        known: Mutable Params that are read from the table for each period, but are known before the decision.
            `problem.given(...)` sets them, and so does each period of a backtest. They may be features too.
        expectation: The Constraints that must hold on average and not in every scenario, as components or names.
        cvar: A dict from Constraints to levels. At 0.95, one must hold on average over the worst 5% of scenarios.
        chance: A dict from Constraints to the probabilities with which they must hold.

    Returns:
        The problem. Without `data`, give it observations later by its method `with_data`.

    Raises:
        ModelError: If a listed component is missing, immutable or of the wrong kind, or the model has a part that
            cannot be read.
        DataError: If the data cannot be read, are ambiguous, or leave the support.
        OptionError: If a keyword is unknown, or has a value that is not allowed.

    Example:
        >>> import pyomo.environ as pyo
        >>> import pyomo_ucb as ucb
        >>> m = pyo.ConcreteModel()
        >>> m.demand = pyo.Param(mutable=True, initialize=0)
        >>> m.order, m.late = pyo.Var(bounds=(0, None)), pyo.Var(bounds=(0, None))
        >>> m.meet = pyo.Constraint(expr=m.order + m.late >= m.demand)
        >>> m.cost = pyo.Objective(expr=2 * m.order + 5 * m.late)
        >>> problem = ucb.annotate(m, [m.order], [m.demand], {"demand": [4, 9, 15, 22]})
        >>> round(ucb.solve(problem, ucb.SAA()).first_stage["order"], 6)
        15.0
    """
    table = TableOptions().changed(
        columns=columns, decimal=decimal, sheet=sheet, time=time, features=features, layout=layout, items=items,
        dayfirst=dayfirst, absent=absent, period=period, missing=missing, censored=censored,
    )  # fmt: skip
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
