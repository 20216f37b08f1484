"""Summaries as HTML for a notebook, and the report: one page that needs no other file and runs no script."""

import base64
import io
import warnings
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any

import numpy as np

from pyomo_ucb import views
from pyomo_ucb.assess.backtest.backtest import Backtest
from pyomo_ucb.assess.comparison.compare import Comparison
from pyomo_ucb.base_result import BaseResult
from pyomo_ucb.precision import plain_number
from pyomo_ucb.report import plots
from pyomo_ucb.report.backtests import backtest_figure, backtest_summary
from pyomo_ucb.report.comparisons import comparison_summary, ranking
from pyomo_ucb.report.results import observations, result_summary
from pyomo_ucb.report.summary import (
    Columns,
    Figure,
    Summary,
    decision_table,
    is_text,
    known_to,
    noun,
    shortened,
    shown,
    summary,
)
from pyomo_ucb.result import Result


@dataclass(frozen=True)
class _Section:
    title: str
    text: str = ""
    figure: Any = None
    tables: list[Columns] = field(default_factory=list)


@cache
def _template(name: str) -> Any:
    import jinja2

    environment = jinja2.Environment(loader=jinja2.PackageLoader(__package__, "."), autoescape=True, trim_blocks=True)
    environment.filters |= {"shown": shown, "shortened": shortened, "image": _image}
    environment.tests["text"] = is_text
    return environment.get_template(name)


def _image(figure: Any) -> str:
    import matplotlib

    buffer = io.BytesIO()
    with matplotlib.rc_context({"svg.hashsalt": "pyomo_ucb"}), warnings.catch_warnings(action="ignore"):
        figure.savefig(buffer, format="svg", metadata={"Date": None})
    return "data:image/svg+xml;base64," + base64.b64encode(buffer.getvalue()).decode()


@views.html.register
def _fragment(outcome: BaseResult) -> str:
    return _template("summary.html").render(said=summary(outcome))


def _decision(result: Result, baseline: Result | None) -> _Section:
    columns = decision_table(result.first_stage, result.standard_error)
    if baseline is not None:
        plain = {name: baseline.first_stage.get(name, np.nan) for name in result.first_stage}
        columns["by the sample average (SAA)"] = decision_table(plain, result.standard_error)["value"]
    return _Section("The decision", tables=[columns])


def _drivers(result: Result) -> _Section:
    sign, table, weights = 1 if result.sense == "minimize" else -1, observations(result), result.weights
    text = "The worst case does not single out observations here. These are the least favourable ones."
    order = np.argsort(-sign * result.costs, kind="stable")
    if weights is not None and not np.allclose(weights, result.probabilities):
        order = order[np.argsort((result.probabilities - weights)[order].round(12), kind="stable")]
        order = order[(weights > result.probabilities)[order]] if (weights > result.probabilities).any() else order
        text = "The decision guards against these outcomes most: it gives them a weight above their probability."
        if weights.sum() < 1 - 1e-6:
            text += f" Another {1 - weights.sum():.1%} of the weight is on outcomes that were not observed."
    top = order[:8].tolist()
    columns: Columns = {name: [values[at] for at in top] for name, values in table.items()}
    for name in columns.keys() & {"probability", "weight"}:
        columns[name] = [Figure(f"{share:.1%}") for share in columns[name]]
    columns[noun(result)] = [known_to(cost, result.standard_error) for cost in columns[noun(result)]]
    rows = [result._observation(at) for at in top] if result._observation else [{}]
    if 0 < len(rows[0]) <= 12:
        columns["observed"] = list(map(_observed, rows))
    return _Section("The observations that drive the worst case", text, tables=[columns])


def _observed(row: dict[str, float]) -> str:
    """One text that can wrap. Entries of one Param go by their index alone."""
    params = {name.partition("[")[0] for name in row}
    labels = [name.partition("[")[2][:-1] if len(params) == 1 < len(row) else name for name in row]
    return ", ".join(
        f"{label}:\N{NO-BREAK SPACE}{plain_number(value, 4)}" for label, value in zip(labels, row.values(), strict=True)
    )


def _caution(result: Result, baseline: Result | None) -> _Section:
    title, what, sign = "The price of caution", noun(result), 1 if result.sense == "minimize" else -1
    if result.formulation == "SAA()":
        return _Section(title, "None is paid: this is the sample average's own decision (SAA).")
    if baseline is None:
        return _Section(title, "It is not known here, as there is no result of SAA to compare with.")
    price = sign * (result.sample_average - baseline.sample_average)
    share = f" ({abs(price / baseline.sample_average):.1%})" if baseline.sample_average else ""
    text = (
        f"On the observed data, this decision's average {what} is {known_to(abs(price), result.standard_error)}{share} "
        f"{'worse' if price >= 0 else 'better'} than that of simply optimising the sample average (SAA). "
        "SAA's own figure is optimistic, since it was fitted to these very observations."
    )
    columns: Columns = {f"{what} on the observed data": ["average", "worst observation", "best observation"]}
    for name, each in (("this decision", result), ("SAA", baseline)):
        figures = each.sample_average, sign * (sign * each.costs).max(), sign * (sign * each.costs).min()
        columns[name] = [known_to(figure, result.standard_error) for figure in figures]
    return _Section(title, text, tables=[columns])


def _sections(result: Result, baseline: Result | None, held_out: Any = None) -> list[_Section]:
    what = noun(result)
    spread = (
        f"One outcome can lie anywhere in this range, or beyond it. A promise on {what} concerns the long-run average."
    )
    solved = (
        f"The solve ({result.method}) ended {result.status} at iteration {result.iterations:,}, after "
        f"{result.seconds:.2f} seconds, with a relative gap of {result.gap:.2g} to its proved bound."
    )
    sections = [
        _decision(result, baseline),
        _Section(f"The distribution of the {what}", spread, plots.costs_figure(result, held_out)),
        _drivers(result),
        _caution(result, baseline),
        _Section("Convergence", solved, plots.convergence_figure(result) if len(result.history) > 1 else None),
    ]
    if "path" in result.details:
        text = "The decision is the best of these that passed a test on held-out rows."
        sections.insert(
            1, _Section("The validated path", text, plots.path_figure(result), [result_summary(result).tables["Path"]])
        )
    return sections


@views.page.register
def _result_page(result: Result, baseline: Result | None = None) -> str:
    said = result_summary(result)
    return _page(replace(said, figures=dict(list(said.figures.items())[:2])), _sections(result, baseline))


@views.page.register
def _comparison_page(comparison: Comparison, baseline: None = None) -> str:
    said, plain = comparison_summary(comparison), comparison.recommended.formulation == "SAA()"
    sections = _sections(comparison.recommended, None if plain else comparison.baseline, comparison.holdout_costs)
    text = (
        "Each formulation was tuned and scored on rows that it had not seen. The best of many scores flatters, "
        "and the promise allows for that."
    )
    skipped: Columns = {"left out": list(comparison.skipped), "why": list(comparison.skipped.values())}
    tables = [ranking(comparison), *[skipped] * bool(comparison.skipped)]
    sections.insert(-1, _Section("How the formulation was chosen", text, plots.comparison_figure(comparison), tables))
    notes = said.notes[: len(said.notes) - len(comparison.skipped)]
    return _page(replace(said, notes=notes), sections)


@views.page.register
def _backtest_page(backtest: Backtest, baseline: None = None) -> str:
    said = backtest_summary(backtest)
    text = "Each day was decided from earlier rows alone. Hindsight knew the day, and no one can match it."
    sections = [
        *[_Section("The next day's decision", tables=[said.decision])] * bool(said.decision),
        _Section("Beside other ways of deciding", text, tables=list(said.tables.values())),
        _Section("Day by day", figure=backtest_figure(backtest)),
    ]
    return _page(said, sections)


def _page(said: Summary, sections: list[_Section]) -> str:
    return _template("page.html").render(said=said, sections=sections)
