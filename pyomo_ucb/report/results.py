"""Summaries and tables of results: one, a sweep of them, or a comparison."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyomo_ucb import views
from pyomo_ucb.assess.comparison.compare import Comparison
from pyomo_ucb.methods.run.progress import Iteration
from pyomo_ucb.outcome import Outcome
from pyomo_ucb.report.summary import Columns, Summary, as_columns, noun, rough, summary
from pyomo_ucb.result import Result

_STATUS = {
    "optimal": "optimal",
    "feasible": "feasible, not proved optimal",
    "time_limit": "time_limit, with the best decision so far",
    "iteration_limit": "iteration_limit, with the best decision so far",
    "interrupted": "interrupted, with the best decision so far",
}


@dataclass(frozen=True, eq=False)
class Sweep(Outcome):
    """Results against the one parameter that differs between them."""

    parameter: str
    values: list[float]
    results: list[Result]
    _format = "pyomo_ucb sweep"


def _decision(result: Result) -> Columns:
    return {"variable": list(result.first_stage), "value": list(result.first_stage.values())}


def observations(result: Result) -> Columns:
    """`row` counts the data's rows from 1."""
    rows = np.array(result.details.get("rows", np.arange(len(result.costs)))) + 1
    columns: Columns = {"scenario": result.scenarios} if result.scenarios else {"row": rows.tolist()}
    columns |= {noun(result): result.costs.tolist(), "probability": result.probabilities.tolist()}
    return columns if result.weights is None else columns | {"weight": result.weights.tolist()}


@views.tables.register
def _result_tables(result: Result) -> dict[str, Columns]:
    history: Columns = {name: [step[at] for step in result.history] for at, name in enumerate(Iteration._fields)}
    tables = {"decision": _decision(result), "observations": observations(result), "history": history}
    return tables | ({"path": as_columns(result.details["path"])} if "path" in result.details else {})


def _path(result: Result) -> Columns:
    """Without the points that only repeat the one before."""
    rows = [
        {**row, "margin": rough(row["margin"]), "passed": "chosen" if at == result.details["chosen"] else row["passed"]}
        for at, row in enumerate(result.details["path"])
    ]
    figures = [repr(list(row.values())[1:]) for row in rows]
    return as_columns([row for at, row in enumerate(rows) if not at or figures[at] != figures[at - 1]])


@summary.register
def result_summary(result: Result) -> Summary:
    what, certificate = noun(result), result.certificate
    figures: dict[str, Any] = {f"Sample average {what}": result.sample_average, "Objective": result.objective}
    if certificate is not None and certificate.subject == "cost":
        figures[f"Certified {'ceiling' if what == 'cost' else 'floor'} on the expected {what}"] = certificate.value
    figures["Proved bound on the objective"] = result.bound if np.isfinite(result.bound) else "none"
    figures["Gap"] = f"{result.gap:.2g}"
    figures["Method"] = (
        f"{result.method}, {result.iterations:,} iteration{'s' * (result.iterations != 1)}, {result.seconds:.2f} s"
    )
    said = Summary(
        f"{result.formulation} on {len(result.costs):,} observations: {_STATUS.get(result.status, result.status)}",
        figures,
        {"Decision": _decision(result)} | ({"Path": _path(result)} if "path" in result.details else {}),
        notes=result.notes,
    )
    if certificate is None:
        hopeful = f"If the observations are a sample, their average is optimistic: expect a worse {what} on new data."
        return replace(said, lead="No promise comes with this decision.", explanation=[hopeful])
    return replace(
        said, lead=certificate.promise, explanation=[certificate.meaning], assumptions=certificate.assumptions
    )


@views.tables.register
def _sweep_tables(sweep: Sweep) -> dict[str, Columns]:
    columns: Columns = {sweep.parameter: sweep.values}
    for name in ("objective", "sample_average", "status"):
        columns[name] = [getattr(result, name) for result in sweep.results]
    for name in sweep.results[0].first_stage:
        columns[name + " " * (name in columns)] = [result.first_stage[name] for result in sweep.results]
    return {"sweep": columns}


@summary.register
def _sweep_summary(sweep: Sweep) -> Summary:
    columns = list(_sweep_tables(sweep)["sweep"].items())
    notes = [*dict.fromkeys(note for result in sweep.results for note in result.notes)]
    notes += [f"{len(columns) - 14:,} more variables are in --csv and --json."] * (len(columns) > 14)
    title = f"{sweep.results[0].formulation.partition('(')[0]} against {sweep.parameter}"
    return Summary(title, tables={"Value and decision": dict(columns[:14])}, notes=notes)


@views.tables.register
def _comparison_tables(comparison: Comparison) -> dict[str, Columns]:
    holdout = {
        "row": [row + 1 for row in comparison.holdout_rows],
        noun(comparison.baseline): comparison.holdout_costs.tolist(),
    }
    return {
        "formulations": as_columns(comparison.rows),
        "decision": _decision(comparison.recommended),
        "skipped": {"family": list(comparison.skipped), "reason": list(comparison.skipped.values())},
        "holdout": holdout,
    }


def ranking(comparison: Comparison) -> Columns:
    columns: Columns = {
        "formulation": [row["formulation"] for row in comparison.rows],
        f"validated {noun(comparison.baseline)}": [row["validated"] for row in comparison.rows],
        "error against SAA": [rough(row["error"]) for row in comparison.rows],
    }
    infeasible = [row["infeasible"] for row in comparison.rows]
    return columns | ({"infeasible rows": infeasible} if any(infeasible) else {})


@summary.register
def comparison_summary(comparison: Comparison) -> Summary:
    result = comparison.recommended
    chosen, what = result_summary(result), noun(result)
    figures = {
        f"Mean {what} on the {len(comparison.selection_rows):,} rows that chose it": result.sample_average,
    }
    if not np.isnan(comparison.holdout_costs).any():
        figures[f"Mean {what} on {len(comparison.holdout_rows):,} rows out of sample"] = comparison.holdout_costs.mean()
    plain = next((row for row in comparison.rows if row["family"] == "SAA"), None)
    best, notes = comparison.rows[0], list(chosen.notes)
    if plain not in (None, best) and abs(best["validated"] - plain["validated"]) < 2 * best["error"]:
        notes.append("Its lead over SAA is within two standard errors, so it may be chance.")
    if comparison.recommended.status != "optimal":
        notes.append(f"Its own solve ended {_STATUS[comparison.recommended.status]}.")
    return replace(
        chosen,
        title=f"Recommended: {best['formulation']}",
        figures=figures,
        tables={"Cross-validation, best first": ranking(comparison), **chosen.tables},
        notes=[*notes, *(f"{name} was left out. {reason}" for name, reason in comparison.skipped.items())],
    )
