"""The summary, tables and figure of a backtest."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_ucb import views
from pyomo_ucb.arrays import Floats
from pyomo_ucb.assess.backtest.backtest import Backtest
from pyomo_ucb.base_result import BaseResult
from pyomo_ucb.certificate import percent
from pyomo_ucb.report.plots import BLUE, GREY, ORANGE, new_axes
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


@dataclass(frozen=True, eq=False)
class Backtests(BaseResult):
    """Of several formulations on the same days."""

    backtests: list[Backtest]
    _format = "pyomo_ucb backtests"


def _error(values: Floats) -> float:
    """Of the mean, from runs of neighbouring days, since those are often alike."""
    if len(values) < 4 or not np.isfinite(values).all():
        return np.nan
    means = [run.mean() for run in np.array_split(values, int(np.sqrt(len(values))))]
    return float(np.std(means, ddof=1) / np.sqrt(len(means)))


def _side_by_side(costs: dict[str, Floats], what: str) -> Columns:
    """Each way's mean, and its difference from the first's."""
    count = min(map(len, costs.values()))
    first, *others = (each[:count] for each in costs.values())
    with np.errstate(invalid="ignore"):
        differences = [each - first for each in others]
    return {
        "way of deciding": list(costs),
        f"mean {what}": [known_to(each.mean(), _error(first)) for each in (first, *others)],
        "difference": [Figure(""), *(with_error(each.mean(), _error(each)) for each in differences)],
    }


@views.tables.register
def _tables(backtest: Backtest) -> dict[str, Columns]:
    days: Columns = {"row": range(backtest.start + 1, backtest.start + len(backtest.costs) + 1)}
    days |= {"time": backtest.times} if backtest.times else {}
    costs = {noun(backtest): backtest.costs, "limit": backtest.limits, **backtest.beside}
    figures: Columns = {name: each.tolist() for name, each in costs.items()}
    names = backtest.decisions[0]
    decisions: Columns = {name + " " * (name in days): [each[name] for each in backtest.decisions] for name in names}
    return {"days": days | figures, "decisions": days | decisions}


def _limit_word(backtest: Backtest) -> str:
    return "ceiling" if backtest.sense == "minimize" else "floor"


@summary.register
def backtest_summary(backtest: Backtest) -> Summary:
    what, error, word = noun(backtest), _error(backtest.costs), _limit_word(backtest)
    rows = "all earlier rows" if backtest.window is None else f"the last {backtest.window:,} rows"
    renewed = f", renewed every {backtest.every:,}" * (backtest.every > 1)
    lead = f"The daily {word} held on {backtest.kept:.1%} of the days; {percent(backtest.confidence)} was asked for."
    if backtest.next_decision:
        lead = f"For the next day, the {word} on the {what} is {known_to(backtest.next_limit, error)}. {lead}"
    caution = f"That share of days is a long-run one. No single day's {word} is a guarantee."
    return Summary(
        f"Backtest of {plain_name(backtest.formulation)} on {len(backtest.costs):,} days, each from {rows}{renewed}",
        tables={"With standard errors": _side_by_side({"each day": backtest.costs, **backtest.beside}, what)},
        lead=lead,
        notes=backtest.notes,
        decision=decision_table(backtest.next_decision, 1.0) if backtest.next_decision else {},
        watch=backtest.notes[0] if backtest.notes else caution,
        reading=backtest.reading,
    )


@views.tables.register
def _several_tables(several: Backtests) -> dict[str, Columns]:
    names = "formulation", "mean", "kept", "next_limit"
    return {"formulations": {name: [getattr(each, name) for each in several.backtests] for name in names}}


@summary.register
def _several(several: Backtests) -> Summary:
    first = several.backtests[0]
    costs = {plain_name(each.formulation): each.costs for each in several.backtests}
    costs |= {f"{plain_name(first.formulation)}, {name}": each for name, each in first.beside.items()}
    return Summary(
        f"Backtests on {len(first.costs):,} days",
        {
            f"{plain_name(each.formulation)} kept its {_limit_word(each)}": f"{each.kept:.1%}"
            for each in several.backtests
        },
        {"With standard errors": _side_by_side(costs, noun(first))},
        notes=[*dict.fromkeys(note for each in several.backtests for note in each.notes)],
        watch="Two ways that differ by less than two standard errors cannot be told apart.",
        reading=first.reading,
    )


def _days(backtest: Backtest) -> tuple[Any, str]:
    if backtest.times and "-" in backtest.times[0][1:]:
        return np.array(backtest.times, dtype="datetime64[s]"), ""
    return backtest.start + 1 + np.arange(len(backtest.costs)), "row"


@views.figure.register
def backtest_figure(backtest: Backtest) -> Any:
    (daily, total), what = new_axes(2, height=5.5, stacked=True), noun(backtest)
    (days, label), sign = _days(backtest), 1 if backtest.sense == "minimize" else -1
    broken = sign * backtest.costs > sign * backtest.limits
    daily.plot(days, backtest.limits, color=GREY, linewidth=0.6, label=f"announced {_limit_word(backtest)}")
    daily.plot(days[~broken], backtest.costs[~broken], ".", color=BLUE, markersize=3, label="kept")
    daily.plot(days[broken], backtest.costs[broken], "x", color=ORANGE, markersize=4, label="broken")
    daily.set(ylabel=f"{what} of the day")
    others = {name: costs for name, costs in backtest.beside.items() if name != "hindsight"}
    for (name, costs), colour in zip(others.items(), (BLUE, ORANGE), strict=False):
        with np.errstate(invalid="ignore"):
            total.plot(days, np.cumsum(sign * (costs - backtest.costs)), color=colour, label=f"over “{name}”")
    total.set(ylabel="gain so far", xlabel=label)
    daily.legend(frameon=False, ncols=3, loc="lower left", bbox_to_anchor=(0, 1))
    total.legend(frameon=False)
    total.tick_params(axis="x", labelrotation=30)
    return daily.figure
