"""`backtest`, and its outcome."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_ucb import checks, views
from pyomo_ucb.arrays import Floats
from pyomo_ucb.assess.backtest.days import Days, walked
from pyomo_ucb.assess.backtest.limits import is_kept, outlook, tracked_limits
from pyomo_ucb.assess.backtest.walk import Decider, Walk
from pyomo_ucb.base_result import BaseResult, Path, on_rank
from pyomo_ucb.certificates.evidence import forecast_of
from pyomo_ucb.errors import DataError, OptionError, StoppedError
from pyomo_ucb.formulations.base import Formulation, require_equally_likely
from pyomo_ucb.formulations.saa import SAA
from pyomo_ucb.inputs.features.history import Day, history_of
from pyomo_ucb.inputs.problem import Problem, compile_problem
from pyomo_ucb.methods.run.context import Run
from pyomo_ucb.methods.run.context import start as start_run
from pyomo_ucb.methods.run.options import takes_options
from pyomo_ucb.program.program import Program
from pyomo_ucb.solving.solve import checked_formulations


@dataclass(frozen=True, eq=False)
class Backtest(BaseResult):
    """All in the model's own sense, for the rows from `start` on.

    Attributes:
        costs, decisions: what each day's decision cost on that day, and the decision by name.
        limits: the limit that was announced for each day's own cost; for a maximiser, a floor.
        kept: the share of the days on which it held.
        beside: each day's cost "decided once", "without features" if there are any, and with "hindsight".
        next_decision, next_limit: for the day after the last row.
        times: the days, as text, if the problem has `time`.
    """

    formulation: str
    mean: float
    kept: float
    confidence: float
    costs: Floats
    limits: Floats
    decisions: list[dict[str, float]]
    beside: dict[str, Floats]
    next_decision: dict[str, float]
    next_limit: float
    times: list[str]
    start: int
    window: int | None
    every: int
    sense: str
    status: str
    reading: str
    notes: list[str]
    _format = "pyomo_ucb backtest"

    def plot(self) -> Any:
        """A matplotlib Figure of the daily costs with their limits, and of the gain over deciding once."""
        return views.figure(self)

    def report(self, path: Path) -> None:
        """Write one self-contained HTML page."""
        if self._writes:
            self._write(path, views.page(self))


@takes_options
def backtest(
    problem: Problem,
    formulation: Formulation | Iterable[Formulation] | None = None,
    start: int | None = None,
    window: int | None = 120,
    every: int = 1,
    confidence: float = 0.95,
    *,
    given: Mapping[str, Any] | None = None,
    **options: Any,
) -> Any:
    """Decide for each row from earlier rows alone, and price the decision on what then happened.

    It returns a `Backtest`, or a list of them for a list of formulations.

    Args:
        start: how many rows come before the first decision; by default 120, or half of the rows if they are no more.
        window: how many of the latest rows each decision uses; None for all.
        every: the rows that decisions use are renewed after so many days. Each day still has its own features.
        confidence: the share of the days on which the announced limit is to hold.
        given: the next day's features; by default those of the table's first row that has no outcomes yet.
        options: those of `solve`.
    """
    with start_run(**options) as run:
        is_list = isinstance(formulation, Iterable) and not isinstance(formulation, str)
        listed = checked_formulations(formulation if is_list else [SAA() if formulation is None else formulation])
        checks.fraction("confidence", confidence)
        program = compile_problem(problem, run.comm)
        require_equally_likely(program, "A backtest")
        walk = Walk.of(program, _checked_start(start, window, every, len(program)), window, every)
        next_day, history = _next_day(program, given), history_of(program.source)
        settings = [walk.start, window, every, confidence, *(history.identity() if history else ())]
        run.identify(lambda: ["backtest", walk.program, *settings, *_identities(listed, program)])
        outcomes = [on_rank(each, run.comm.rank) for each in _outcomes(walk, listed, confidence, next_day, run)]
        return outcomes if is_list else outcomes[0]


def _identities(listed: list[Formulation], program: Program) -> list[Any]:
    return [part for each in listed for part in each._identity(program)]


def _next_day(program: Program, given: Mapping[str, Any] | None) -> Day | None:
    history, forecast = history_of(program.source), forecast_of(program)
    if history is None and given:
        raise OptionError("given holds the next day's features, and this problem has none.")
    if history is None:
        return None
    return forecast.day if forecast is not None and given is None else history.next_day(given)


def _checked_start(start: int | None, window: int | None, every: int, count: int) -> int:
    if start is None:
        start = 120 if count > 120 else max(count // 2, 1)
    checks.count("start", start)
    checks.count("every", every)
    checks.count("window", 1 if window is None else window)
    if count < 2:
        raise DataError("A backtest needs at least two rows: one to decide from, and one to be judged on.")
    if start >= count:
        raise OptionError(f"start={start} leaves none of the {count} rows to decide for. Start earlier.")
    return start


def _outcomes(
    walk: Walk, listed: list[Formulation], confidence: float, next_day: Day | None, run: Run
) -> list[Backtest]:
    """A run that is stopped gives those that it has begun."""
    outcomes: list[Backtest] = []
    try:
        with run.comm.guard():
            for formulation in listed:
                run.begin(walk.program.sense, walk.program.notes)
                outcomes.append(_outcome(walk, formulation, confidence, next_day, run))
    except StoppedError:
        if not outcomes:
            raise
        outcomes[-1].notes.append(f"The run was stopped after {len(outcomes)} of {len(listed)} formulations.")
    return outcomes


def _outcome(walk: Walk, formulation: Formulation, confidence: float, next_day: Day | None, run: Run) -> Backtest:
    program, sense, history = walk.program, walk.program.sense, history_of(walk.program.source)
    days, *plain = walked(walk, formulation, confidence, run)
    beside = {"decided once": days.once}
    if plain:
        beside["without features"] = plain[0].costs
    beside["hindsight"] = days.hindsight
    limits = tracked_limits(days.outlooks, days.costs, confidence)
    next_decision, next_limit = {}, np.nan
    if days.status == "complete":
        if plain and next_day is None:
            run.note("The next day's features are not given, so its decision and limit are made without any.")
        track = plain[0] if plain and next_day is None else days
        x, costs, _ = Decider(walk, formulation, run).decide(walk.before(len(program)), next_day)
        outlooks = np.vstack([track.outlooks, outlook(costs, confidence)])
        x, next_limit = run.comm.broadcast((x, tracked_limits(outlooks, track.costs, confidence)[-1]))
        next_decision = dict(zip(program.first.names, x.tolist(), strict=True))
    _note_troubles(days, run)
    return Backtest(
        formulation=repr(formulation),
        mean=sense * float(days.costs.mean()),
        kept=float(is_kept(days.costs, limits).mean()),
        confidence=confidence,
        costs=sense * days.costs + 0.0,
        limits=sense * limits + 0.0,
        decisions=[dict(zip(program.first.names, x, strict=True)) for x in days.decisions.tolist()],
        beside={name: sense * costs + 0.0 for name, costs in beside.items()},
        next_decision=next_decision,
        next_limit=sense * float(next_limit),
        times=history.times[walk.start :][: len(days.costs)] if history else [],
        start=walk.start,
        window=walk.window,
        every=walk.every,
        sense=program.sense_name,
        status=days.status,
        reading=history.table.reading if history else "",
        notes=list(run.notes),
    )


def _note_troubles(days: Days, run: Run) -> None:
    if infeasible := int(np.isinf(days.costs).sum()):
        run.note(f"On {infeasible:,} days the decision had no feasible recourse. Give the recourse a penalised slack.")
    if unproved := int((days.proved == 0).sum()):
        run.note(f"On {unproved:,} days the decision was not proved optimal.")
