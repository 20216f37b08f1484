"""What a decision costs on given observations."""

from dataclasses import dataclass, field
from typing import Unpack

import numpy as np

from pyomo_ucb import checks
from pyomo_ucb.arrays import Floats
from pyomo_ucb.assess.given import program_on
from pyomo_ucb.base_result import BaseResult, on_rank
from pyomo_ucb.certificate import Saving
from pyomo_ucb.certificates.certify import held_out_evidence
from pyomo_ucb.certificates.grounds import NoGrounds
from pyomo_ucb.certificates.sample import sample_of
from pyomo_ucb.certificates.saving import Plan, note_reuse, saving_of
from pyomo_ucb.errors import UnboundedError
from pyomo_ucb.formulations.given_policy import note_missed_levels, policy_of
from pyomo_ucb.inputs.decision import Decision, current_plan, decision_of, opened
from pyomo_ucb.inputs.features.known import at_own_known_values
from pyomo_ucb.inputs.problem import Problem
from pyomo_ucb.inputs.reused_rows import seen_before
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
from pyomo_ucb.methods.recourse.evaluation import total_costs
from pyomo_ucb.methods.recourse.marked import levels_of, outcomes_of
from pyomo_ucb.methods.run.context import Run, start
from pyomo_ucb.methods.run.options import SolveOptions, takes_options
from pyomo_ucb.program.hashes.identity import all_alike
from pyomo_ucb.program.program import Program
from pyomo_ucb.service import ServiceLevel

_NO_INTERVAL = -np.inf, np.inf
_LEVELS = (0.01, 0.05, 0.25, 0.5, 0.75, 0.95, 0.99)


@dataclass(frozen=True, eq=False)
class Evaluation(BaseResult):
    """What a decision costs, or earns, on each observation. All figures are in the model's own sense.

    Attributes:
        costs: each observation's total cost, which is infinite where it has no feasible recourse.
        mean: their mean.
        interval: a two-sided confidence interval for the expected cost; infinite where the data support none.
        standard_error: of the mean; NaN where the scenarios are no sample.
        confidence: of the interval.
        quantiles: of the costs, by level.
        infeasible: the observations that have no feasible recourse, counted from 0.
        feasible_mean: the mean over the other observations.
        sense: "minimize" or "maximize".
        status: "complete"; or "time_limit" or "interrupted", and then only the first observations were evaluated.
        notes: what the reader should know about these figures.
        saving: over the plan that was given as `against`, if any.
        service_levels: the level that each constraint marked by `expectation`, `cvar` or `chance` achieves.
    """

    costs: Floats
    mean: float
    interval: tuple[float, float]
    standard_error: float
    confidence: float
    quantiles: dict[float, float]
    infeasible: list[int]
    feasible_mean: float
    sense: str
    status: str
    notes: list[str]
    saving: Saving | None = None
    service_levels: list[ServiceLevel] = field(default_factory=list)
    _format = "pyomo_ucb evaluation"


def replicated_costs(program: Program, x: Floats, run: Run) -> tuple[Floats, str]:
    """Each scenario's whole cost; only the first ones', if the run is stopped. Collective."""
    table, status = _replicated_outcomes(program, x, run)
    return table[:, 0], status


def _replicated_outcomes(program: Program, x: Floats, run: Run) -> tuple[Floats, str]:
    """A row for each scenario: its cost and, if constraints are marked, the rest of `Outcomes.table`.

    The scenarios go in chunks that do not depend on the number of ranks.
    """
    together = program.is_spread and program.is_bulky
    whole = program if together else program.serial()
    one = whole.linear().single(0) if whole.is_linear and whole.comm.rank == 0 else None
    size = 50
    if one is not None and not one.integer_columns().any():
        size = int(np.clip(500_000 // (1 + one.rows + one.columns), 50, 50_000))
    size = whole.comm.broadcast(min(size, len(whole)))

    def chunk(at: int) -> Floats:
        part = whole.take(slice(at * size, (at + 1) * size))
        values = outcomes_of(part, x).table().ravel() if part.marks else total_costs(part, x, run.inner(whole.comm))
        part.cache.clear()  # its solvers refer back to it, and would wait for the garbage collector
        return np.pad(values, (0, len(values) // len(part) * (size - len(part))))

    done = run.replicate(chunk, -(-len(whole) // size), "batches of observations", together=together)
    table = done.values.reshape(len(done.values) * size, -1)[: len(whole)]
    costs = table[:, 0]
    if costs.min() == -np.inf:
        raise UnboundedError(
            f"At this decision, the recourse of {program.name(int(costs.argmin()))} is unbounded. Bound its variables."
        )
    return table, done.status


@takes_options
def evaluate(
    problem: Problem,
    first_stage: Decision,
    data: Data | Problem | None = None,
    *,
    confidence: float = 0.95,
    probabilities: Probabilities | None = None,
    columns: Columns | None = None,
    decimal: DecimalMark | None = None,
    sheet: str | None = None,
    layout: Layout | None = None,
    items: Headers | None = None,
    time: str | None = None,
    dayfirst: bool | None = None,
    against: Decision | None = None,
    absent: Absent | None = None,
    period: str | None = None,
    missing: Missing | None = None,
    censored: Censored | None = None,
    **options: Unpack[SolveOptions],
) -> Evaluation:
    """Evaluate a given decision on each observation, and bound its expected cost.

    Args:
        problem: the model, with the observations that are used if there is no `data`.
        first_stage: the decision, as a dict by variable name, a result, or the path of a JSON, CSV or xlsx file.
        data: other observations, in any form that `annotate` takes; or another problem of the same model.
        confidence: of the interval for the expected cost, and of that for the saving.
        probabilities: those of the observations in `data`, as for `annotate`.
        columns: the headers in `data` of the uncertain Params, as for `annotate`.
        decimal: the decimal mark in `data`, as for `annotate`.
        sheet: the sheet of a workbook that holds `data`.
        layout: how `data` is laid out, as for `annotate`.
        items: the columns that name the items of a long table, as for `annotate`.
        time: the column that holds the dates, as for `annotate`.
        dayfirst: whether those dates have the day before the month.
        against: the current plan, in any form that `first_stage` takes.
        absent: what it means that an item has no record in a period, as for `annotate`.
        period: the period into which records are summed, as for `annotate`.
        missing: what to do with blank cells, as for `annotate`.
        censored: the columns that flag sold-out periods, as for `annotate`.
        **options: those of `solve`, such as `solver`, `checkpoint` and `progress`.

    Returns:
        The cost on each observation, with their mean, its interval and their quantiles. With `against`, its `saving`
        says how much better the decision is than that plan.

    Raises:
        DataError: if the data or a decision cannot be read, or a decision does not name the first-stage variables.
        InfeasibleError: if a decision breaks a first-stage constraint.
        UnboundedError: if some observation's recourse has no bound.

    Example:
        >>> import pyomo_ucb as ucb
        >>> from pyomo_ucb.datasets import newsvendor
        >>> evaluation = ucb.evaluate(newsvendor(), {"order": 100}, against={"order": 50})
        >>> len(evaluation.costs), evaluation.saving.is_certified
        (40, True)
    """
    with start(**options) as run:
        checks.fraction("confidence", confidence)
        table = TableOptions().changed(
            columns=columns, decimal=decimal, sheet=sheet, time=time, layout=layout, items=items, dayfirst=dayfirst,
            absent=absent, period=period, missing=missing, censored=censored,
        )  # fmt: skip
        program = program_on(problem, data, run, probabilities, table, at_own_known_values)
        try:
            return on_rank(_evaluation(program, first_stage, against, confidence, run), run.comm.rank)
        finally:
            program.cache.clear()


def _evaluation(
    program: Program, decision: Decision, against: Decision | None, confidence: float, run: Run
) -> Evaluation:
    x, trained_on = decision_of(program, decision)
    other, other_trained_on = (None, "") if against is None else current_plan(program, against)
    run.identify(lambda: ["evaluate", program, x, *([] if other is None else [other])])
    program = program.following(policy_of(program, opened(program, decision), x, run))
    table, status = _replicated_outcomes(program, x, run)
    costs = table[:, 0]
    if reused := int(seen_before(program, trained_on).sum()):
        run.note(f"{reused} of these observations chose the decision, so the mean and its interval are optimistic.")

    current = None
    if other is not None and status == "complete":
        policy = policy_of(program, opened(program, against), other, run)
        other_costs, status = replicated_costs(program.following(policy), other, run)
        current = Plan(other, other_costs, other_costs, policy)
        note_reuse(program, other_trained_on, run)
        if status == "complete":
            note_missed_levels(program, other, policy, run)
    ends, saving = _NO_INTERVAL, None
    if status == "complete":
        ends, saving = _claims(program, Plan(x, costs, costs, program.policy), current, confidence, run)

    weights = program.probabilities[: len(costs)] / program.probabilities[: len(costs)].sum()
    feasible, likely = np.isfinite(costs), weights > 0
    sense, mass = program.sense, weights[feasible].sum()
    is_sample = program.equally_likely and feasible.all() and len(costs) > 1 and not all_alike(program)
    return Evaluation(
        costs=sense * costs + 0.0,
        mean=sense * float(weights[likely] @ costs[likely]),
        interval=ends if sense == 1 else (-ends[1], -ends[0]),
        standard_error=float(costs.std(ddof=1) / np.sqrt(len(costs))) if is_sample else np.nan,
        confidence=confidence,
        quantiles=_quantiles(sense * costs[likely], weights[likely]),
        infeasible=np.flatnonzero(~feasible).tolist(),
        feasible_mean=float(sense * weights[feasible] @ costs[feasible] / mass) if mass else np.nan,
        sense=program.sense_name,
        status=status,
        notes=run.notes,
        saving=saving,
        service_levels=levels_of(program, table, weights),
    )


def _claims(
    program: Program, new: Plan, current: Plan | None, confidence: float, run: Run
) -> tuple[tuple[float, float], Saving | None]:
    """The interval and the saving. Collective."""

    def claims(whole: Program, inner: Run) -> tuple[tuple[float, float], Saving | None, list[str]]:
        ends, is_bounded = _interval(whole, new, confidence, inner)
        saving = None if current is None else saving_of(whole, new, current, confidence, inner, is_bounded)
        return ends, saving, inner.notes

    if program.observations is not None and not program.is_spread:
        return claims(program, run)[:2]
    # The scenarios may have to be read as one table, which only one rank need hold.
    ends, saving, notes = program.on_first_rank(lambda whole: claims(whole, run.inner()))
    for note in notes:
        run.note(note)
    return ends, saving


def _interval(program: Program, plan: Plan, confidence: float, run: Run) -> tuple[tuple[float, float], bool]:
    """In the minimising sense; and whether the observations support bounds at all. A given decision needs no folds."""
    try:
        evidence = held_out_evidence(program, plan.x, plan.costs, np.arange(len(program)), confidence, run)
    except NoGrounds as refusal:
        run.note(f"There is no interval. {refusal}")
        return _NO_INTERVAL, False
    if evidence.lowest == evidence.unseen and np.isinf(sample_of(program, plan.costs).support).any():
        run.note(
            "There is no interval. The decision costs the same at every point that was tried, but others may differ."
        )
        return _NO_INTERVAL, True
    return evidence.interval(confidence), True


def _quantiles(values: Floats, weights: Floats) -> dict[float, float]:
    """Observed values; midway between two where a level falls between them, so that a maximiser's mirror."""
    order = np.argsort(values)
    reached, ordered = np.cumsum(weights[order]), values[order]
    low, high = (ordered[np.searchsorted(reached[:-1], np.array(_LEVELS) + nudge)] for nudge in (-1e-9, 1e-9))
    return dict(zip(_LEVELS, (low / 2 + high / 2).tolist(), strict=True))
