"""Summaries and tables of the assessment tools' outcomes."""

import math

from pyomo_ucb import views
from pyomo_ucb.assess.bounds import Bound
from pyomo_ucb.assess.evaluation import Evaluation
from pyomo_ucb.assess.information import PriceOfData, ValueOfInformation
from pyomo_ucb.assess.input_uncertainty.likelihood import Interval
from pyomo_ucb.assess.input_uncertainty.variance import InputVariance
from pyomo_ucb.assess.study import Study
from pyomo_ucb.base_result import BaseResult
from pyomo_ucb.certificate import INDEPENDENT, percent
from pyomo_ucb.checks import listing
from pyomo_ucb.precision import plain_number, supported
from pyomo_ucb.report import service_levels
from pyomo_ucb.report.summary import (
    Columns,
    Summary,
    as_columns,
    known_to,
    noun,
    plain_name,
    rough,
    summary,
    with_error,
)


@views.tables.register
def _figures_table(outcome: BaseResult) -> dict[str, Columns]:
    numbers = {name: [value] for name, value in vars(outcome).items() if isinstance(value, str | int | float)}
    return {"figures": {name: value for name, value in numbers.items() if not name.startswith("_")}}


@views.tables.register
def _evaluation_tables(evaluation: Evaluation) -> dict[str, Columns]:
    return {
        "observations": {"row": range(1, len(evaluation.costs) + 1), noun(evaluation): evaluation.costs.tolist()},
        "quantiles": {"level": list(evaluation.quantiles), noun(evaluation): list(evaluation.quantiles.values())},
        **service_levels.for_frames(evaluation.service_levels),
    }


@summary.register
def _evaluation(evaluation: Evaluation) -> Summary:
    what, (low, high), error = noun(evaluation), evaluation.interval, evaluation.standard_error
    figures: dict[str, object] = {f"Mean {what}": known_to(evaluation.mean, error)}
    lead = ""
    if evaluation.infeasible:
        figures[f"Mean {what} where feasible"] = evaluation.feasible_mean
        rows = listing((row + 1 for row in evaluation.infeasible), 12)
        lead = f"The decision is infeasible in {len(evaluation.infeasible):,} observations: data rows {rows}."
    elif high - low < float("inf"):
        ends = f"{supported(low, error, math.floor)} to {supported(high, error, math.ceil)}"
        lead = f"The {percent(evaluation.confidence)} interval of its expected {what} runs from {ends}."
    quantiles = [known_to(value, error) for value in evaluation.quantiles.values()]
    tables: dict[str, Columns] = {"Quantiles": {"level": list(evaluation.quantiles), what: quantiles}}
    tables = service_levels.for_summary(evaluation.service_levels) | tables
    title = f"The decision, evaluated on {len(evaluation.costs):,} observations"
    saving = evaluation.saving.sentence if evaluation.saving else ""
    return Summary(title, figures, tables, lead, notes=evaluation.notes, saving=saving)


@summary.register
def _bound(bound: Bound) -> Summary:
    is_lower = bound.sense == "minimize" and bound.subject != "gap"
    value = supported(bound.value, bound.standard_error, math.floor if is_lower else math.ceil)
    claim = f"no decision has an expected {noun(bound)} {'below' if is_lower else 'above'} {value}"
    if bound.subject == "gap":
        claim = f"the decision's expected {noun(bound)} is within {value} of the best"
    return Summary(
        f"Bound on the {bound.subject} by {bound.method}: {bound.resamples:,} samples of {bound.size:,} observations",
        {
            "Bound": value,
            "Estimate": known_to(bound.estimate, bound.standard_error),
            "Standard error": rough(bound.standard_error),
        },
        lead=f"With {percent(bound.confidence)} confidence, {claim}.",
        explanation=["The guarantee is asymptotic."],
        assumptions=[INDEPENDENT, *["these observations took no part in choosing it"] * (bound.subject == "gap")],
        notes=bound.notes,
    )


@summary.register
def _information(value: ValueOfInformation) -> Summary:
    figures = {
        f"Mean {noun(value)} of the stochastic solution": value.stochastic,
        "  of planning for the mean scenario": value.mean_value,
        "  of knowing the scenario beforehand": value.wait_and_see,
        "Value of the stochastic solution (VSS)": value.vss,
        "Value of perfect information (EVPI)": value.evpi,
    }
    return Summary("The value of information, on the problem's own scenarios", figures, notes=value.notes)


@summary.register
def _price(price: PriceOfData) -> Summary:
    value = known_to(price.value, price.standard_error)
    return Summary(
        f"The price of data, from {price.samples:,} added observations",
        {
            "Certified now": plain_number(price.certified, 4),
            "Price": value,
            "Standard error": rough(price.standard_error),
        },
        lead=f"One more observation is expected to improve the certified {price.subject} by {value}.",
        notes=price.notes,
    )


@views.tables.register
def _study_tables(study: Study) -> dict[str, Columns]:
    return {"formulations": as_columns(study.rows)}


@summary.register
def _study(study: Study) -> Summary:
    rows = [
        {
            "formulation": plain_name(row["formulation"]),
            "promise kept": f"{row['kept']:.1%} ± {row['kept_error']:.1%}",
            f"true {noun(study)}": with_error(row["true_cost"], row["true_cost_error"]),
            "promised": known_to(row["promised"], row["promised_error"]),
            "certified": row["certified"],
            "failed": row["failed"],
        }
        for row in study.rows
    ]
    return Summary(
        f"{study.replications:,} replications with {study.size:,} observations each",
        tables={"Means, with standard errors": as_columns(rows)},
        explanation=["A formulation that has no certificate is judged as if its objective were one."],
        notes=study.notes,
    )


@views.tables.register
def _variance_tables(variance: InputVariance) -> dict[str, Columns]:
    figures = {
        "variance": variance.contributions,
        "error": variance.errors,
        "share": variance.shares,
        "gain": variance.gains,
    }
    return {"inputs": {"input": list(variance.shares), **{name: list(each.values()) for name, each in figures.items()}}}


@summary.register
def _variance(variance: InputVariance) -> Summary:
    figures = {
        "Mean": known_to(variance.mean, abs(variance.variance) ** 0.5),
        "Input variance": known_to(variance.variance, variance.standard_error),
        "Standard error": rough(variance.standard_error),
    }
    if not any(variance.gains.values()):
        return Summary("Input uncertainty", figures, notes=variance.notes)
    lead = f"One more observation helps most for {max(variance.gains, key=variance.gains.__getitem__)}."
    inputs = _variance_tables(variance)["inputs"]
    table = {name: cells if name == "input" else list(map(rough, cells)) for name, cells in inputs.items()}
    return Summary("Input uncertainty", figures, {"By input": table}, lead, notes=variance.notes)


@summary.register
def _interval(interval: Interval) -> Summary:
    error = (interval.upper - interval.lower) / 4
    ends = f"{supported(interval.lower, error, math.floor)} and {supported(interval.upper, error, math.ceil)}"
    return Summary(
        f"{interval.method.upper()} interval",
        {"Estimate": known_to(interval.estimate, error), "Input variance": rough(interval.input_variance)},
        lead=f"With {percent(interval.confidence)} confidence, the true mean lies between {ends}.",
        explanation=["The guarantee is asymptotic."],
        assumptions=["the data sets are independent, and each is a random sample"],
    )
