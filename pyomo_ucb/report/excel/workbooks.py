"""Which sheets an outcome's workbook has."""

import datetime
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

from pyomo_ucb import views
from pyomo_ucb.assess.backtest.outcome import Backtest
from pyomo_ucb.assess.comparison.compare import Comparison
from pyomo_ucb.base_result import BaseResult
from pyomo_ucb.report import explanations
from pyomo_ucb.report.excel.xlsx import Sheet, workbook_of
from pyomo_ucb.report.indexed import as_matrix, by_component, index_columns
from pyomo_ucb.report.results import observations
from pyomo_ucb.report.summary import Columns, Summary, noun, summary
from pyomo_ucb.result import HELD_FIXED, Result

_MOST_CELLS = 1_000_000  # of observed data, beyond which they are not repeated in the workbook


@views.workbook.register
def _any_workbook(outcome: BaseResult) -> bytes:
    return workbook_of([_summary_sheet(summary(outcome)), *_table_sheets(outcome)])


@views.workbook.register
def _result_workbook(result: Result) -> bytes:
    sheets = list(_result_sheets(result))  # first, since the duals may add a note
    others = _table_sheets(result, without=("decision", "observations", "history"))
    return workbook_of([_summary_sheet(summary(result), _exact_figures(result)), *sheets, *others])


@views.workbook.register
def _comparison_workbook(comparison: Comparison) -> bytes:
    sheets = list(_result_sheets(comparison.recommended))
    first = _summary_sheet(summary(comparison), _exact_figures(comparison.recommended))
    return workbook_of([first, *_table_sheets(comparison, without=("decision",)), *sheets])


@views.workbook.register
def _backtest_workbook(backtest: Backtest) -> bytes:
    said = summary(backtest)
    decision = _decision_sheets(backtest.next_decision) if backtest.next_decision else ()
    compared = [Sheet(title, columns) for title, columns in said.tables.items()]
    figures = {f"Mean {noun(backtest)}": backtest.mean}
    return workbook_of([_summary_sheet(said, figures), *decision, *compared, *_table_sheets(backtest)])


def _summary_sheet(said: Summary, figures: Mapping[str, Any] | None = None) -> Sheet:
    rows = [
        ("Result", said.title),
        ("Decision", said.brief_decision if said.decision else ""),
        ("Conclusion", said.lead),
        ("Saving", said.saving),
        ("Watch", said.watch),
        *{**said.figures, **(figures or {})}.items(),
        *(("Meaning", text) for text in said.explanation),
        *(("It assumes that", text) for text in said.assumptions),
        *(("Note", text) for text in said.notes if text != said.watch),
        ("Data", said.reading),
    ]
    items, values = zip(*(row for row in rows if row[1] != ""), strict=True)
    return Sheet("Summary", {"item": items, "value": values}, is_prose=True)


def _exact_figures(result: Result) -> dict[str, Any]:
    """As numbers that a formula can use, in place of the summary's rounded text."""
    figures = {
        "Status": result.status,
        f"Sample average {noun(result)}": result.sample_average,
        "Objective": result.objective,
        "Proved bound on the objective": result.bound,
        "Gap": result.gap,
    }
    if result.certificate is not None:
        figures |= {"Certified value": result.certificate.value, "Confidence": result.certificate.confidence}
    if (saving := result.saving) is not None:
        figures |= {"Mean saving": saving.mean, "Saving, at least": saving.lower, "Saving, at most": saving.upper}
    return figures


def _table_sheets(outcome: BaseResult, without: tuple[str, ...] = ()) -> Iterator[Sheet]:
    """The outcome's tables, but for those that are empty or take work."""
    for name, columns in views.tables(outcome).items():
        if name not in without and not callable(columns) and any(map(len, columns.values())):
            yield Sheet(name.replace("_", " ").capitalize(), _with_dates(columns))


def _with_dates(columns: Columns) -> Columns:
    """Times are kept as text, and a spreadsheet wants dates."""
    try:
        times = [datetime.datetime.fromisoformat(text) for text in columns["time"] if "-" in text[1:]]
    except (KeyError, TypeError, ValueError):
        return columns
    if len(times) < len(columns["time"]) or any(time.tzinfo for time in times):
        return columns
    are_days = all(time.time() == datetime.time() for time in times)
    return columns | {"time": [time.date() if are_days else time for time in times]}


def _decision_sheets(decision: Mapping[str, float]) -> Iterator[Sheet]:
    """Every variable by its full name, which can be read back as a plan; then each indexed one by its indices."""
    yield Sheet("Decision", {"variable": list(decision), "value": list(decision.values())})
    for component, entries in by_component(decision).items():
        if any(entries.values()):
            matrix = as_matrix(component, {index: decision[name] for name, index in entries.items()})
            indices = {header: values for header, values in index_columns(entries).items() if header != "component"}
            yield Sheet(component, matrix or {**indices, "value": [decision[name] for name in entries]})


def _result_sheets(result: Result) -> Iterator[Sheet]:
    fixed_titles = list(_explaining_sheets(result))
    taken = {sheet.title.lower() for sheet in fixed_titles} | {"summary"}
    for sheet in _decision_sheets(result.first_stage):
        yield replace(sheet, title=f"{sheet.title} (variable)") if sheet.title.lower() in taken else sheet
    yield from fixed_titles


def _explaining_sheets(result: Result) -> Iterator[Sheet]:
    patience = explanations.PATIENCE
    expressions = result._if_quick(lambda explanation: explanation.expressions(), patience)
    if expressions:
        mean, lowest, highest = zip(*explanations.indicators(result, expressions).values(), strict=True)
        names: Columns = {"expression": list(expressions), **index_columns(expressions)}
        yield Sheet("KPIs", names | {"mean": mean, "lowest": lowest, "highest": highest})
    elif expressions is None and result._explanation is not None:
        yield _left_out("KPIs", 'to_frame("expressions")')
    if terms := result._if_quick(lambda explanation: explanation.objective_terms(), patience):
        names = {"term": list(terms), **index_columns(terms)}
        yield Sheet(f"{noun(result).capitalize()} breakdown", names | {f"mean {noun(result)}": list(terms.values())})
    if duals := result._duals_if_quick(patience):
        remarks = [explanations.ON_DUALS, *[HELD_FIXED] * (HELD_FIXED in result.notes)]
        yield Sheet("Duals", explanations.duals_table(duals), remarks)
    elif duals is None and result._explanation is not None:
        yield _left_out("Duals", "result.duals")
    table = explanations.beside(_with_dates(observations(result)), _observed(result) | (expressions or {}))
    yield Sheet("Observations", table)


def _left_out(title: str, call: str) -> Sheet:
    text = f"These could not be worked out in the time allowed. In Python, ask for {call} before to_excel."
    return Sheet(title, {"note": [text]}, is_prose=True)


def _observed(result: Result) -> dict[str, Any]:
    """The data of each observation, by column."""
    observation, count = result._observation, len(result.costs)
    if observation is None or count * len(observation(0)) > _MOST_CELLS:
        return {}
    rows = [observation(at) for at in range(count)]
    return {name: [row[name] for row in rows] for name in rows[0]}
