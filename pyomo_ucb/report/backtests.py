"""The summary, tables and figure of a backtest."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_ucb import views
from pyomo_ucb.arrays import Floats
from pyomo_ucb.assess.backtest.current import standard_error
from pyomo_ucb.assess.backtest.outcome import HINDSIGHT, ONCE, Backtest
from pyomo_ucb.base_result import BaseResult
from pyomo_ucb.certificate import percent
from pyomo_ucb.checks import listing
from pyomo_ucb.precision import plain_number
from pyomo_ucb.report.figures.plots import BLUE, GREY, ORANGE, new_axes
from pyomo_ucb.report.service_levels import for_frames, for_summary
from pyomo_ucb.report.summary import (
    Columns,
    Figure,
    Summary,
    decision_table,
    known_to,
    noun,
    plain_name,
    summary,
    with_error,
)

_COMPARED = "Policies compared"


@dataclass(frozen=True, eq=False)
class Backtests(BaseResult):
    """Of several formulations on the same periods."""

    backtests: list[Backtest]
    _format = "pyomo_ucb backtests"


def _side_by_side(costs: dict[str, Floats], what: str) -> Columns:
    """Each policy's mean, and its difference from the first's."""
    count = min(map(len, costs.values()))
    first, *others = (each[:count] for each in costs.values())

    def mean(own: Floats) -> Figure:
        return known_to(own.mean(), standard_error(first)) if np.isfinite(own).all() else Figure("infeasible")

    def difference(own: Floats) -> Figure:
        is_finite = np.isfinite(own).all() and np.isfinite(first).all()
        return with_error((own - first).mean(), standard_error(own - first)) if is_finite else Figure("")

    return {
        "policy": list(costs),
        f"mean {what}": [mean(each) for each in (first, *others)],
        "difference ± standard error": [Figure(""), *map(difference, others)],
    }


def _by_name(records: list[dict[str, float]], labels: Columns) -> Columns:
    return labels | {name + " " * (name in labels): [each[name] for each in records] for name in records[0]}


@views.tables.register
def _tables(backtest: Backtest) -> dict[str, Columns]:
    rows = range(backtest.start + 1, backtest.start + len(backtest.costs) + 1)
    labels: Columns = {"row": rows, "time": backtest.times} if backtest.times else {"row": rows}
    costs = {noun(backtest): backtest.costs, "limit": backtest.limits, **backtest.beside}
    figures: Columns = {name: each.tolist() for name, each in costs.items()}
    tables = {f"{backtest.period}s": labels | figures, "decisions": _by_name(backtest.decisions, labels)}
    if backtest.states:
        longer: Columns = {"row": range(rows.start, rows.stop + 1)}
        longer |= {"time": [*backtest.times, None]} if backtest.times else {}
        tables["states"] = _by_name(backtest.states, longer)
    return tables | (for_frames(backtest.service_levels) if backtest.service_levels else {})


def _limit_word(backtest: Backtest) -> str:
    return "upper limit" if backtest.sense == "minimize" else "lower limit"


def _extent(backtest: Backtest) -> tuple[str, str]:
    """What to call the backtest, and the periods that it covers."""
    count, unit = len(backtest.costs), backtest.period
    if backtest.status == "complete":
        return "Backtest", f"{count:,} {unit}{'s' * (count != 1)}"
    return "Partial backtest", f"the first {count:,} of {backtest.planned:,} {unit}s"


def _next_state(backtest: Backtest) -> list[str]:
    if not backtest.states or backtest.status != "complete":
        return []
    values = listing((f"{name} = {plain_number(value, 4)}" for name, value in backtest.states[-1].items()), 12)
    return [f"The next {backtest.period} starts from the state that this policy would have left: {values}."]


def _saving(backtest: Backtest) -> str:
    saving, unit = backtest.saving, backtest.period
    if saving is None:
        return ""
    if not np.isfinite(saving.mean):
        return f"There is no saving to report, since a policy was infeasible in some {unit}s."
    error = (saving.upper - saving.lower) / 4
    mean = known_to(saving.mean, error) if np.isfinite(error) else plain_number(saving.mean, 4)
    said = f"The saving over the current policy was {mean} per {unit}"
    if not np.isfinite(error):
        return f"{said}. These {unit}s support no confidence interval for it."
    verdict = "this policy" if saving.lower > 0 else "the current policy" if saving.upper < 0 else "neither policy"
    ends = f"{known_to(saving.lower, error)} to {known_to(saving.upper, error)}"
    return (
        f"{said}, with a {percent(saving.confidence)} confidence interval of {ends}: {verdict} is clearly the better."
    )


@summary.register
def backtest_summary(backtest: Backtest) -> Summary:
    what, word, unit = noun(backtest), _limit_word(backtest), backtest.period
    takes_all = backtest.window is None or backtest.window >= backtest.start + backtest.planned
    rows = f"all earlier {unit}s" if takes_all else f"the last {backtest.window:,} {unit}s"
    renewed = f", renewed every {backtest.every:,}" * (backtest.every > 1)
    asked = percent(backtest.confidence)
    sentences = [f"The announced {word} held in {backtest.kept:.1%} of the {unit}s; {asked} was asked for."]
    if backtest.next_decision:
        limit = known_to(backtest.next_limit, standard_error(backtest.costs))
        sentences.insert(0, f"For the next {unit}, the {word} on the {what} is {limit}.")
    caution = f"The confidence is a long-run share of the {unit}s. No single {unit}'s {word} is a guarantee."
    kind, periods = _extent(backtest)
    compared = _side_by_side({f"decided each {unit}": backtest.costs, **backtest.beside}, what)
    return Summary(
        f"{kind} of {plain_name(backtest.formulation)} on {periods}, each from {rows}{renewed}",
        tables={_COMPARED: compared, **for_summary(backtest.service_levels)},
        lead=sentences[0],
        explanation=[*sentences[1:], *_next_state(backtest)],
        notes=backtest.notes,
        decision=decision_table(backtest.next_decision, 1.0) if backtest.next_decision else {},
        watch=backtest.notes[0] if backtest.notes else caution,
        reading=backtest.reading,
        saving=_saving(backtest),
    )


@views.tables.register
def _several_tables(several: Backtests) -> dict[str, Columns]:
    names = "formulation", "mean", "kept", "next_limit", "status"
    return {"formulations": {name: [getattr(each, name) for each in several.backtests] for name in names}}


@summary.register
def _several(several: Backtests) -> Summary:
    first = several.backtests[0]
    named = {plain_name(each.formulation): each for each in several.backtests}
    costs = {name: each.costs for name, each in named.items()}
    costs |= {f"{plain_name(first.formulation)}, {name}": each for name, each in first.beside.items()}
    kind, periods = _extent(min(several.backtests, key=lambda each: len(each.costs)))
    return Summary(
        f"{kind}s on {periods}",
        {f"{name} kept its {_limit_word(each)}": f"{each.kept:.1%}" for name, each in named.items()},
        {_COMPARED: _side_by_side(costs, noun(first))},
        explanation=[f"{name}: {_saving(each)}" for name, each in named.items() if each.saving],
        notes=[*dict.fromkeys(note for each in several.backtests for note in each.notes)],
        watch="Two policies that differ by less than two standard errors cannot be told apart.",
        reading=first.reading,
    )


def _axis(backtest: Backtest) -> tuple[Any, str]:
    if backtest.times and "-" in backtest.times[0][1:]:
        return np.array(backtest.times, dtype="datetime64[s]"), ""
    return backtest.start + 1 + np.arange(len(backtest.costs)), "row"


@views.figure.register
def backtest_figure(backtest: Backtest) -> Any:
    (each, total), what = new_axes(2, height=5.5, stacked=True), noun(backtest)
    (times, label), sign = _axis(backtest), 1 if backtest.sense == "minimize" else -1
    broken = sign * backtest.costs > sign * backtest.limits
    each.plot(times, backtest.limits, color=GREY, linewidth=0.6, label=f"announced {_limit_word(backtest)}")
    each.plot(times[~broken], backtest.costs[~broken], ".", color=BLUE, markersize=3, label="kept")
    each.plot(times[broken], backtest.costs[broken], "x", color=ORANGE, markersize=4, label="broken")
    each.set(ylabel=f"{what} of the {backtest.period}")
    others = {name: costs for name, costs in backtest.beside.items() if name != HINDSIGHT}
    if backtest.states and len(others) > 1:  # a decision that ignores the state drifts so far as to hide the rest
        del others[ONCE]
    for (name, costs), colour in zip(others.items(), (BLUE, ORANGE, GREY), strict=False):
        with np.errstate(invalid="ignore"):
            total.plot(times, np.cumsum(sign * (costs - backtest.costs)), color=colour, label=f"over “{name}”")
    total.set(ylabel="gain so far", xlabel=label)
    each.legend(frameon=False, ncols=3, loc="lower left", bbox_to_anchor=(0, 1))
    total.legend(frameon=False)
    total.tick_params(axis="x", labelrotation=30)
    return each.figure
