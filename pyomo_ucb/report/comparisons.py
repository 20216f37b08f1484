"""The summary and tables of a comparison."""

from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_ucb import views
from pyomo_ucb.assess.comparison.compare import Comparison
from pyomo_ucb.assess.comparison.validation import NO_TIME
from pyomo_ucb.report import service_levels
from pyomo_ucb.report.results import decision_columns, result_summary
from pyomo_ucb.report.summary import Columns, Summary, as_columns, known_to, noun, plain_name, rough, summary

_MOST_LEVELS = 3  # that get a column of the ranking


@views.tables.register
def _tables(comparison: Comparison) -> dict[str, Columns]:
    holdout = {
        "row": [row + 1 for row in comparison.holdout_rows],
        noun(comparison.baseline): comparison.holdout_costs.tolist(),
    }
    return {
        "formulations": as_columns(comparison.rows),
        "decision": decision_columns(comparison.recommended),
        "skipped": {"family": list(comparison.skipped), "reason": list(comparison.skipped.values())},
        "holdout": holdout,
        **(service_levels.for_frames(comparison.service_levels) if comparison.service_levels else {}),
    }


def is_tied(row: dict[str, Any], best: dict[str, Any]) -> bool:
    """Whether its difference from the best is within two standard errors."""
    difference = abs(row["validated"] - best["validated"])
    return row is best or bool(difference <= 2 * row["error_to_best"] + 1e-6 * abs(best["validated"]))


def _standing(row: dict[str, Any], best: dict[str, Any]) -> str:
    if row is not best and row.get("meets_levels") is False:
        return "misses a level"
    return "tied" if is_tied(row, best) else "worse"


def ranking(comparison: Comparison) -> Columns:
    rows, error = comparison.rows, comparison.baseline.standard_error
    columns: Columns = {
        "formulation": [plain_name(row["formulation"]) for row in rows],
        f"validated {noun(comparison.baseline)}": [known_to(row["validated"], error) for row in rows],
        "error against SAA": [rough(row["error"]) for row in rows],
        "against the best": [_standing(row, rows[0]) for row in rows],
    }
    for level in comparison.service_levels[:_MOST_LEVELS]:
        columns[level.name] = [level.shown(row[f"{level.name} achieved"]) for row in rows]
    if comparison.service_levels:
        columns["levels met"] = [row["meets_levels"] for row in rows]
    infeasible = [row["infeasible"] for row in rows]
    return columns | ({"infeasible observations": infeasible} if any(infeasible) else {})


def _ties(comparison: Comparison) -> list[str]:
    tied = [row for row in comparison.rows if _standing(row, comparison.rows[0]) == "tied"]
    if len(tied) < 2:
        return []
    plain = ", SAA among them," if any(row["family"] == "SAA" for row in tied) else ""
    return [
        f"{len(tied)} of the {len(comparison.rows)} candidates{plain} cannot be told apart: each is within two "
        "standard errors of the best, so their order may be chance."
    ]


@summary.register
def comparison_summary(comparison: Comparison) -> Summary:
    result = comparison.recommended
    chosen, what, error = result_summary(result), noun(result), result.standard_error
    means = {f"on the {len(comparison.selection_rows):,} observations that chose it": result.sample_average}
    if not np.isnan(comparison.holdout_costs).any():
        means[f"on {len(comparison.holdout_rows):,} observations out of sample"] = float(
            comparison.holdout_costs.mean()
        )
    untried = [name for name, reason in comparison.skipped.items() if reason == NO_TIME]
    left_out = [f"{name} was left out. {reason}" for name, reason in comparison.skipped.items() if name not in untried]
    left_out += [f"There was no time to try these: {'; '.join(untried)}."] if untried else []
    tables = {f"{comparison.scored_by.capitalize()}, best first": ranking(comparison)}
    if comparison.service_levels:
        tables["Service levels out of sample"] = service_levels.levels_table(comparison.service_levels)
    heading = "Recommended" if comparison.status == "complete" else "Partial comparison. Best so far"
    return replace(
        chosen,
        title=f"{heading}: {plain_name(result.formulation)}",
        figures={f"Mean {what} {where}": known_to(mean, error) for where, mean in means.items()},
        tables=tables | chosen.tables,
        notes=[*_ties(comparison), *chosen.notes, *left_out],
    )
