"""Summaries and tables of results: one, a sweep of them, or a comparison."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_ucb import views
from pyomo_ucb.base_result import BaseResult
from pyomo_ucb.inputs.tables.sheet import counted
from pyomo_ucb.methods.run.progress import Iteration
from pyomo_ucb.report import explanations, service_levels
from pyomo_ucb.report.summary import (
    Columns,
    Summary,
    as_columns,
    columns_of,
    decision_table,
    known_to,
    noun,
    plain_name,
    rough,
    summary,
    with_error,
)
from pyomo_ucb.result import HELD_FIXED, Result
from pyomo_ucb.stage import Stage

_STATUS = {
    "optimal": "optimal",
    "feasible": "feasible, not proved optimal",
    "time_limit": "time_limit, with the best decision so far",
    "iteration_limit": "iteration_limit, with the best decision so far",
    "interrupted": "interrupted, with the best decision so far",
}
_GRAVE = "unlike any seen", "confidence is claimed", " dependent", "current plan misses"  # in notes, the gravest first


@dataclass(frozen=True, eq=False)
class Sweep(BaseResult):
    """Results against the one parameter that differs between them."""

    parameter: str
    values: list[float]
    results: list[Result]
    _format = "pyomo_ucb sweep"


def decision_columns(result: Result) -> Columns:
    return {"variable": list(result.first_stage), "value": list(result.first_stage.values())}


def observations(result: Result) -> Columns:
    columns = explanations.observation_labels(result)
    columns |= {noun(result): result.costs.tolist(), "probability": result.probabilities.tolist()}
    return columns if result.weights is None else columns | {"weight": result.weights.tolist()}


@views.tables.register
def _result_tables(result: Result) -> dict[str, Any]:
    history: Columns = {name: [step[at] for step in result.history] for at, name in enumerate(Iteration._fields)}
    tables = {
        "decision": decision_columns(result),
        "observations": observations(result),
        "duals": lambda: explanations.duals_table(result.duals),
        "recourse": lambda: explanations.recourse_table(result),
        "expressions": lambda: explanations.expressions_table(result),
        **service_levels.for_frames(result.service_levels),
        "stages": columns_of(Stage, result.stages),
        "history": history,
    }
    return tables | ({"path": as_columns(result.details["path"])} if "path" in result.details else {})


def _path(result: Result) -> Columns:
    """Without the points that only repeat the one before."""
    rows = [
        {**row, "margin": rough(row["margin"]), "passed": "chosen" if at == result.details["chosen"] else row["passed"]}
        for at, row in enumerate(result.details["path"])
    ]
    figures = [repr(list(row.values())[1:]) for row in rows]
    return as_columns([row for at, row in enumerate(rows) if not at or figures[at] != figures[at - 1]])


def is_routine(note: str, result: Result) -> bool:
    """Whether the note only says how the work was done, and so is no warning."""
    fit = result.details.get("fit", {}).get("description")
    return note in (HELD_FIXED, fit) or "fraction of the sampling error" in note


def _watch(result: Result) -> str:
    """The gravest of its notes or, without any, what is most easily misread."""
    for word in _GRAVE:
        for note in (note for note in result.notes if word in note and not is_routine(note, result)):
            return note
    what, certificate = noun(result), result.certificate
    if result.status != "optimal":
        return f"The solve ended {_STATUS.get(result.status, result.status)}, so a better decision may exist."
    if notes := [note for note in result.notes if not is_routine(note, result)]:
        return notes[0]
    if certificate is None:
        return f"If the observations are a sample, their average is optimistic: expect a worse {what} on new data."
    if certificate.subject != "cost":
        return f"The certificate is about the constraints alone, and the {what} shown is not certified."
    worst = result.costs.max() if result.sense == "minimize" else result.costs.min()
    return (
        f"The certificate is about the long-run average, and not one outcome. The worst observation has a {what} of "
        f"{known_to(worst, result.standard_error)}."
    )


@summary.register
def result_summary(result: Result) -> Summary:
    what, certificate, error = noun(result), result.certificate, result.standard_error
    iterations = counted(result.iterations, "iteration")
    figures = {
        f"Sample average {what}": with_error(result.sample_average, error),
        "Objective": known_to(result.objective, error),
        "Proved bound on the objective": known_to(result.bound, error) if np.isfinite(result.bound) else "none",
        "Gap": f"{result.gap:.2g}",
        "Method": f"{result.method}, {iterations}, {result.seconds:.2f} s",
    }
    status = _STATUS.get(result.status, result.status)
    return Summary(
        f"{plain_name(result.formulation)} on {counted(len(result.costs), 'observation')}: {status}",
        figures,
        service_levels.for_summary(result.service_levels)
        | ({"Path": _path(result)} if "path" in result.details else {}),
        lead=certificate.promise if certificate else "No certificate comes with this decision.",
        explanation=[certificate.meaning] if certificate else [],
        assumptions=certificate.assumptions if certificate else (),
        notes=result.notes,
        decision=decision_table(result.first_stage, error),
        watch=_watch(result),
        reading=result.reading,
        saving=result.saving.sentence if result.saving else "",
    )


@views.tables.register
def _sweep_tables(sweep: Sweep) -> dict[str, Columns]:
    columns: Columns = {sweep.parameter: sweep.values}
    for name in ("objective", "sample_average", "status"):
        columns[name] = [getattr(result, name) for result in sweep.results]
    for name in sweep.results[0].first_stage:
        columns[name + " " * (name in columns)] = [result.first_stage[name] for result in sweep.results]
    certificates = [result.certificate for result in sweep.results]
    if any(certificates):
        columns["certificate"] = [each.value if each else np.nan for each in certificates]
    return {"sweep": columns}


@summary.register
def _sweep_summary(sweep: Sweep) -> Summary:
    columns, error = dict(_sweep_tables(sweep)["sweep"]), sweep.results[0].standard_error
    for name in columns.keys() & {"objective", "sample_average", "certificate"}:
        columns[name] = [known_to(value, error) for value in columns[name]]
    notes = [*dict.fromkeys(note for result in sweep.results for note in result.notes)]
    notes += [f"{len(columns) - 14:,} more variables are in --csv and --json."] * (len(columns) > 14)
    title = f"{sweep.results[0].formulation.partition('(')[0]} against {sweep.parameter}"
    watch = "Each certificate holds by itself, but not if you pick the best of them. To choose one, use compare."
    return Summary(
        title,
        tables={"Value and decision": dict(list(columns.items())[:14])},
        notes=notes,
        watch=watch if "certificate" in columns else "",
        reading=sweep.results[0].reading,
    )
