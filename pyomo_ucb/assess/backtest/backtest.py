"""`backtest`: decide for each past period from the ones before it."""

import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Literal, TypeAlias, Unpack, overload

import numpy as np

from pyomo_ucb import checks
from pyomo_ucb.arrays import Floats
from pyomo_ucb.assess.backtest.carry import Carry, CarryArgument
from pyomo_ucb.assess.backtest.current import current_decisions, paired_saving
from pyomo_ucb.assess.backtest.decider import Decider
from pyomo_ucb.assess.backtest.limits import is_kept, outlook, tracked_limits
from pyomo_ucb.assess.backtest.outcome import CURRENT, HINDSIGHT, ONCE, PLAIN, Backtest
from pyomo_ucb.assess.backtest.periods import followed
from pyomo_ucb.assess.backtest.policies import Hindsight, Policy, Prescribed, Rolling, Track, Unchanged, decided
from pyomo_ucb.assess.backtest.walk import Walk
from pyomo_ucb.base_result import on_rank
from pyomo_ucb.errors import DataError, OptionError, StoppedError
from pyomo_ucb.formulations.automatic import Automatic
from pyomo_ucb.formulations.base import Formulation, require_equally_likely
from pyomo_ucb.formulations.saa import SAA
from pyomo_ucb.inputs.features.history import Given, history_of
from pyomo_ucb.inputs.features.known import ParametricProgram
from pyomo_ucb.inputs.problem import Problem, as_problem, compile_problem
from pyomo_ucb.inputs.stated_sides import with_stated_sides
from pyomo_ucb.methods.recourse.marked import levels_of
from pyomo_ucb.methods.run.context import Run
from pyomo_ucb.methods.run.context import start as start_run
from pyomo_ucb.methods.run.options import SolveOptions, takes_options
from pyomo_ucb.program.constraints.requirements import with_marks
from pyomo_ucb.result import Result
from pyomo_ucb.solving.decide import decide
from pyomo_ucb.solving.solve import checked_formulations

if TYPE_CHECKING:
    from pandas import DataFrame

    GivenArgument: TypeAlias = Mapping[str, object] | DataFrame
    CurrentPolicy: TypeAlias = str | os.PathLike[str] | Mapping[str, object] | DataFrame | Result

Chooser = Formulation | Callable[..., Result] | Literal["decide"]
"""A formulation, or `decide`."""


@dataclass(frozen=True)
class _Setting:
    """What the backtests of all the formulations share."""

    walk: Walk
    confidence: float
    upcoming: Given | None  # the next period's features and known Params
    current: Floats | None  # the current policy's decisions
    period: str


@overload
def backtest(  # type: ignore[overload-overlap]
    problem: Problem,
    formulation: Chooser | None = None,
    start: int | None = None,
    window: int | None = 120,
    every: int = 1,
    confidence: float = 0.95,
    *,
    given: "GivenArgument | None" = None,
    carry: CarryArgument | None = None,
    against: "CurrentPolicy | None" = None,
    **options: Unpack[SolveOptions],
) -> Backtest: ...


@overload
def backtest(
    problem: Problem,
    formulation: Iterable[Chooser],
    start: int | None = None,
    window: int | None = 120,
    every: int = 1,
    confidence: float = 0.95,
    *,
    given: "GivenArgument | None" = None,
    carry: CarryArgument | None = None,
    against: "CurrentPolicy | None" = None,
    **options: Unpack[SolveOptions],
) -> list[Backtest]: ...


@takes_options
def backtest(
    problem: Problem,
    formulation: Chooser | Iterable[Chooser] | None = None,
    start: int | None = None,
    window: int | None = 120,
    every: int = 1,
    confidence: float = 0.95,
    *,
    given: "GivenArgument | None" = None,
    carry: CarryArgument | None = None,
    against: "CurrentPolicy | None" = None,
    **options: Unpack[SolveOptions],
) -> Backtest | list[Backtest]:
    """Decide for each period from earlier periods alone, and evaluate the decision on what then happened.

    Args:
        problem: A problem whose observations are in time order, or that has `time`.
        formulation: How to decide: a formulation, `decide`, or a list of these. By default it is SAA.
        start: The number of rows before the first decision. By default it is 120, or half if there are no more.
        window: The number of latest rows that each decision uses, or None for all.
        every: The number of periods after which those rows are renewed. Each period still has its own features.
        confidence: The share of the periods in which the announced limit is to hold, and the level of `saving`.
        given: The next period's features and known Params. By default they are those of the table's first row that
            has no outcomes yet.
        carry: Mutable Params, each with the variable or expression whose realised value it takes in the next period.
            It is a dict or a list of pairs, of components or names. Indexed components are matched by index. In the
            first period, each Param has the value that the model holds.
        against: The current policy. It is the header of the table's column of past decisions, a dict from variable to
            header, a separate table of past decisions, or one plan for every period.
        **options: Those of `solve`. All the periods' solves use them, and share one `time_limit`.

    Returns:
        A `Backtest`, or a list of them for a list of formulations. If the run was stopped, it covers the first
        periods only, and its `status` says why.

    Raises:
        OptionError: If an argument is not valid for this problem.
        ModelError: If `carry` names something that cannot be carried.
        DataError: If the rows are too few or not equally likely, or a past decision is missing.
        InfeasibleError: If no decision is feasible for some period.
        StoppedError: If the run was stopped before one period was finished.

    Example:
        >>> import pyomo_ucb as ucb
        >>> from pyomo_ucb.datasets import newsvendor
        >>> outcome = ucb.backtest(newsvendor(30), start=20, window=20)
        >>> len(outcome.costs), outcome.status
        (10, 'complete')
    """
    with start_run(**options) as run:
        is_list = isinstance(formulation, Iterable) and not isinstance(formulation, str)
        formulations = checked_formulations(map(_formulation_of, formulation if is_list else [formulation]))  # type: ignore[arg-type]
        checks.fraction("confidence", confidence)
        problem = as_problem(problem)
        history = history_of(problem)
        walk = _walk(problem, Carry.of(problem, carry), start, window, every, run)
        current = None if against is None else current_decisions(against, walk, run)
        setting = _Setting(
            walk, confidence, _upcoming(problem, given), current, history.period if history else "period"
        )
        run.identify(lambda: _identity(setting, formulations))
        outcomes = [on_rank(each, run.comm.rank) for each in _outcomes(setting, formulations, run)]
        return outcomes if is_list else outcomes[0]


def _formulation_of(choice: Any) -> Any:
    if choice is decide or (isinstance(choice, str) and choice == "decide"):
        return Automatic()
    return SAA() if choice is None else choice


def _walk(problem: Problem, carry: Carry | None, start: int | None, window: int | None, every: int, run: Run) -> Walk:
    """The model is compiled here, once. Collective."""
    history = history_of(problem)
    if history is not None:
        history.check_order("A backtest")
    values = history.known_in(history.given_at(-1)) if history else {}
    values |= dict(zip(carry.names, carry.initial.tolist(), strict=True)) if carry else {}
    parametric = ParametricProgram(problem, values, used=carry.params_read() if carry else ()) if values else None
    if parametric is None:
        program = compile_problem(problem, run.comm)
    else:
        program = with_stated_sides(with_marks(parametric.at(np.array(list(values.values()))), problem._marks))
    require_equally_likely(program, "A backtest")
    count = len(history.table.rows) if history else len(program)
    walk = Walk.of(program, _checked_start(start, window, every, count), window, every)
    return replace(walk, parametric=parametric, known=history.known if history else None, carry=carry)


def _checked_start(start: int | None, window: int | None, every: int, count: int) -> int:
    if start is None:
        start = 120 if count > 120 else max(count // 2, 1)
    checks.count("start", start)
    checks.count("every", every)
    checks.count("window", 1 if window is None else window)
    if count < 2:
        raise DataError("A backtest needs at least two observations: one to decide from, and one to be judged on.")
    if start >= count:
        raise OptionError(f"start={start} leaves none of the {count} observations to decide for. Start earlier.")
    return start


def _upcoming(problem: Any, given: Any) -> Given | None:
    history = history_of(problem)
    if history is None:
        if given is not None and len(given):
            raise OptionError("given holds the next period's features, and this problem has none.")
        return None
    return problem._given if given is None and problem._given is not None else history.next_period(given)


def _identity(setting: _Setting, formulations: list[Formulation]) -> list[Any]:
    walk, history = setting.walk, history_of(setting.walk.program.source)
    parts = ["backtest", walk.program, walk.start, walk.window, walk.every, setting.confidence]
    parts += history.identity() if history else []
    parts += [part for each in formulations for part in each._identity(walk.program)]
    parts += [walk.parametric.compiled] if walk.parametric else []
    parts += walk.carry.identity() if walk.carry else []
    return parts if setting.current is None else [*parts, setting.current]


def _outcomes(setting: _Setting, formulations: list[Formulation], run: Run) -> list[Backtest]:
    """A run that is stopped gives those that it has begun."""
    outcomes: list[Backtest] = []
    notes = [*setting.walk.program.notes, *run.notes]
    try:
        with run.comm.guard():
            for formulation in formulations:
                run.begin(setting.walk.program.sense, notes)
                outcomes.append(_outcome(setting, formulation, run))
    except StoppedError:
        if not outcomes:
            raise
        outcomes[-1].notes.append(
            f"The list is partial: the run was stopped after {len(outcomes)} of {len(formulations)} formulations."
        )
    return outcomes


def _baselines(setting: _Setting, decider: Decider, run: Run) -> dict[str, Policy]:
    """Collective."""
    walk, policies = setting.walk, dict[str, Policy]()
    if setting.current is not None:
        policies[CURRENT] = Prescribed(walk, setting.current)
    model = walk.model(walk.parameters(walk.start, walk.initial_state))
    first = run.comm.broadcast(decided(walk, decider.afresh(), walk.start, walk.past(walk.start), None, model))
    policies[ONCE] = Unchanged(walk, np.broadcast_to(first.x, (len(walk.periods), len(first.x))), first.rule)
    if walk.history is not None:
        policies[PLAIN] = Rolling(walk.without_features(), is_baseline=True)
    return policies | {HINDSIGHT: Hindsight(walk)}


def _outcome(setting: _Setting, formulation: Formulation, run: Run) -> Backtest:
    walk, confidence = setting.walk, setting.confidence
    program, sense, history = walk.program, walk.program.sense, history_of(walk.program.source)
    decider = Decider(walk, formulation, run)
    baselines = _baselines(setting, decider, run)
    (own, *others), status = followed(
        walk, [Rolling(walk), *baselines.values()], decider, confidence, run, setting.period
    )
    beside = dict(zip(baselines, others, strict=True))
    _note_troubles(setting, own, beside, status, run)
    limits = tracked_limits(own.outlooks, own.costs, confidence)
    next_decision, next_limit = _next(setting, decider, own, beside, run) if status == "complete" else ({}, np.nan)
    states = [walk.initial_state, *own.states]
    return Backtest(
        formulation="decide" if formulation == Automatic() else repr(formulation),
        mean=sense * float(own.costs.mean()),
        kept=float(is_kept(own.costs, limits).mean()),
        confidence=confidence,
        costs=sense * own.costs + 0.0,
        limits=sense * limits + 0.0,
        decisions=[_named(program.first.names, x) for x in own.decisions],
        beside={name: sense * track.costs + 0.0 for name, track in beside.items()},
        next_decision=next_decision,
        next_limit=sense * float(next_limit),
        times=history.times[walk.start :][: len(own.costs)] if history else [],
        start=walk.start,
        window=walk.window,
        every=walk.every,
        sense=program.sense_name,
        status=status,
        reading=history.table.reading if history else "",
        notes=list(run.notes),
        states=[_named(walk.carry.names, state) for state in states] if walk.carry else [],
        saving=paired_saving(beside[CURRENT].costs, own.costs, confidence) if CURRENT in beside else None,
        period=setting.period,
        planned=len(walk.periods),
        service_levels=levels_of(program, own.service),
    )


def _named(names: tuple[str, ...], values: Floats) -> dict[str, float]:
    return dict(zip(names, (values + 0.0).tolist(), strict=True))


def _next(
    setting: _Setting, decider: Decider, own: Track, beside: dict[str, Track], run: Run
) -> tuple[dict[str, float], float]:
    """The decision and the limit for the period after the last. Collective."""
    walk, given, unit = setting.walk, setting.upcoming, setting.period
    history, period = history_of(walk.program.source), len(walk.program)
    if history is not None and history.options.known and given is None:
        known = checks.listing(history.options.known_params)
        run.note(f"There is no decision for the next {unit}, as its {known} is not given. Pass given= (--given).")
        return {}, np.nan
    track = own
    if walk.history is not None and given is None:
        run.note(f"The next {unit}'s features are not given, so its decision and limit are made without any.")
        track = beside[PLAIN]
    elif walk.history and given and (novelty := walk.history.forecast(walk.before(period), given).novelty):
        run.note(novelty.replace(f"This {unit}", f"The next {unit}"))
    known_values = list(history.known_in(given).values()) if history and given else []
    model = walk.model(np.concatenate([known_values, own.states[-1]]))
    try:
        with run.comm.guard():
            decision = run.comm.broadcast(decided(walk, decider.afresh(), period, walk.before(period), given, model))
    except StoppedError:
        run.note(f"The run was stopped before it had decided for the next {unit}. Allow more time.")
        return {}, np.nan
    if not decision.is_proved:
        run.note(f"The next {unit}'s decision was not proved optimal.")
    outlooks = np.vstack([track.outlooks, outlook(decision.costs, setting.confidence)])
    return _named(walk.program.first.names, decision.x), tracked_limits(outlooks, track.costs, setting.confidence)[-1]


def _note_troubles(setting: _Setting, own: Track, beside: dict[str, Track], status: str, run: Run) -> None:
    walk, unit = setting.walk, setting.period
    if status != "complete":
        cause = "ran out of time" if status == "time_limit" else "was interrupted"
        run.note(
            f"This backtest is partial: it {cause} after the first {len(own.costs):,} of {len(walk.periods):,} "
            f"{unit}s. The figures rest on those alone, and there is no decision for the next {unit}."
        )
    if (history := history_of(walk.program.source)) is not None and history.table.recorded is not None:
        imputed = int(history.table.recorded.imputed[walk.start :][: len(own.costs)].any(axis=1).sum())
        if imputed:
            run.note(
                f"In {imputed:,} of the {unit}s some values were not observed in full, so the policies are judged on "
                f"estimates of them. Each decision used estimates from earlier {unit}s alone."
            )
    if walk.history is not None and walk.history.doubt:
        run.note(walk.history.doubt)
    for name, track in {"": own, **beside}.items():
        failed = np.flatnonzero(~np.isfinite(track.costs))
        if not len(failed) or name in (ONCE, HINDSIGHT):
            continue
        when = f"in {len(failed):,} of the {unit}s, first in {walk.name(walk.start + int(failed[0]))}"
        state = " The state was then left as it was." * (walk.carry is not None)
        if name:
            run.note(f"Under “{name}”, the decision broke a constraint or had no feasible recourse {when}.{state}")
        else:
            run.note(f"The decision had no feasible recourse {when}.{state} Give the recourse a penalised slack.")
    if unproved := int((own.proved == 0).sum()):
        run.note(f"In {unproved:,} of the {unit}s the decision was not proved optimal.")
