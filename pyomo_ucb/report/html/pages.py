"""Which sections each outcome's report has, and in what order."""

from collections.abc import Iterator
from dataclasses import replace

from pyomo_ucb import views
from pyomo_ucb.arrays import Floats
from pyomo_ucb.assess.backtest.outcome import Backtest
from pyomo_ucb.assess.comparison.compare import Comparison
from pyomo_ucb.base_result import BaseResult
from pyomo_ucb.report.backtests import backtest_figure, backtest_summary
from pyomo_ucb.report.comparisons import comparison_summary, ranking
from pyomo_ucb.report.figures import plots
from pyomo_ucb.report.figures.fits import FIT_TEXT, fit_figure
from pyomo_ucb.report.html import reasons, risk
from pyomo_ucb.report.html.decision import decision_tables, headline
from pyomo_ucb.report.html.section import Section, Table, template
from pyomo_ucb.report.results import is_routine, result_summary
from pyomo_ucb.report.summary import Columns, Figure, Summary, known_to, noun, summary
from pyomo_ucb.result import HELD_FIXED, Result


@views.html.register
def _fragment(outcome: BaseResult) -> str:
    return template("summary.html").render(said=summary(outcome))


def _sections(result: Result, baseline: Result | None, held_out: Floats | None = None) -> Iterator[Section]:
    what = noun(result)
    other = baseline.first_stage if baseline is not None and baseline.status == "optimal" else None
    yield Section("The decision", tables=list(decision_tables(result.first_stage, result.standard_error, other)))
    yield from reasons.breakdown(result)
    yield from reasons.levels(result)
    yield from reasons.binding(result)
    if "path" in result.details:
        text = "The decision is the best of these that passed a test on held-out observations."
        table = Table(result_summary(result).tables["Path"])
        yield Section("The validated path", text, plots.path_figure(result), [table])
    text = f"One outcome can lie anywhere in this range, or beyond it. A certified {what} is a long-run average."
    yield Section(f"The distribution of the {what}", text, plots.costs_figure(result, held_out))
    if "fit" in result.details:
        yield Section("The fitted distribution", FIT_TEXT, fit_figure(result))
    yield risk.drivers(result)
    yield risk.caution(result, baseline)
    yield _convergence(result)


def _convergence(result: Result) -> Section:
    text = (
        f"The solve ({result.method}) ended {result.status} at iteration {result.iterations:,}, after "
        f"{result.seconds:.2f} seconds, with a relative gap of {result.gap:.2g} to its proved bound."
    )
    stages: Columns = {
        "stage": [stage.method for stage in result.stages],
        "reason": [stage.reason for stage in result.stages],
        "seconds": [Figure(f"{stage.seconds:.2f}") for stage in result.stages],
        "objective": [known_to(stage.objective, result.standard_error) for stage in result.stages],
        "bound": [known_to(stage.bound, result.standard_error) for stage in result.stages],
    }
    figure = plots.convergence_figure(result) if len(result.history) > 1 else None
    return Section("Convergence", text, figure, [Table(stages)] if result.stages else [])


@views.page.register
def _result_page(result: Result, baseline: Result | None = None) -> str:
    said = result_summary(result)
    said = replace(said, figures=dict(list(said.figures.items())[:2]))
    return _page(said, result, list(_sections(result, baseline)))


@views.page.register
def _comparison_page(comparison: Comparison, baseline: None = None) -> str:
    said, result = comparison_summary(comparison), comparison.recommended
    other = None if result.formulation == "SAA()" else comparison.baseline
    sections = list(_sections(result, other, comparison.holdout_costs))
    text = (
        "Each formulation was tuned and scored on observations that it had not seen. The best of many scores is "
        "optimistic, and the certificate allows for that."
    )
    tables = [Table(ranking(comparison))]
    if skipped := comparison.skipped:
        tables.append(Table({"left out": list(skipped), "why": list(skipped.values())}))
    sections.insert(-1, Section("How the formulation was chosen", text, plots.comparison_figure(comparison), tables))
    return _page(replace(said, notes=said.notes[: len(said.notes) - len(skipped)]), result, sections)


@views.page.register
def _backtest_page(backtest: Backtest, baseline: None = None) -> str:
    said, period = backtest_summary(backtest), backtest.period
    sections = []
    if backtest.next_decision:
        tables = list(decision_tables(backtest.next_decision, 1.0))
        sections.append(Section(f"The next {period}'s decision", tables=tables))
    text = f"Each {period} was decided from earlier observations alone. Hindsight knew what would happen."
    tables = [Table(columns, title * (len(said.tables) > 1)) for title, columns in said.tables.items()]
    sections.append(Section("Beside other ways of deciding", text, tables=tables))
    sections.append(Section(f"{period.capitalize()} by {period}", figure=backtest_figure(backtest)))
    notes = [note for note in said.notes if note != said.watch]
    opening = headline(said, backtest.next_decision) if backtest.next_decision else ""
    return template("page.html").render(
        said=said, headline=opening, claim="The track record", warnings=notes, sections=sections
    )


def _page(said: Summary, result: Result, sections: list[Section]) -> str:
    notes = [note for note in said.notes if note not in (said.watch, HELD_FIXED)]
    return template("page.html").render(
        said=said,
        headline=headline(said, result.first_stage),
        claim="The certificate",
        warnings=[note for note in notes if not is_routine(note, result)],
        footnotes=[note for note in notes if is_routine(note, result)],
        sections=sections,
    )
