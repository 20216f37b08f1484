"""The summary and tables of a comparison."""

from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_ucb import views
from pyomo_ucb.assess.comparison.compare import Comparison
from pyomo_ucb.report.results import decision_columns, result_summary
from pyomo_ucb.report.summary import Columns, Summary, as_columns, known_to, noun, plain_name, rough, summary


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
    }


def is_tied(row: dict[str, Any], best: dict[str, Any]) -> bool:
    """Whether its difference from the best is within two standard errors."""
    difference = abs(row["validated"] - best["validated"])
    return row is best or bool(difference <= 2 * row["error_to_best"] + 1e-6 * abs(best["validated"]))


def ranking(comparison: Comparison) -> Columns:
    rows, error = comparison.rows, comparison.baseline.standard_error
    columns: Columns = {
        "formulation": [plain_name(row["formulation"]) for row in rows],
        f"validated {noun(comparison.baseline)}": [known_to(row["validated"], error) for row in rows],
        "error against SAA": [rough(row["error"]) for row in rows],
        "against the best": ["tied" if is_tied(row, rows[0]) else "worse" for row in rows],
    }
    infeasible = [row["infeasible"] for row in rows]
    return columns | ({"infeasible rows": infeasible} if any(infeasible) else {})


def _ties(comparison: Comparison) -> list[str]:
    tied = [row for row in comparison.rows if is_tied(row, comparison.rows[0])]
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
    means = {f"on the {len(comparison.selection_rows):,} rows that chose it": result.sample_average}
    if not np.isnan(comparison.holdout_costs).any():
        means[f"on {len(comparison.holdout_rows):,} rows out of sample"] = float(comparison.holdout_costs.mean())
    left_out = [f"{name} was left out. {reason}" for name, reason in comparison.skipped.items()]
    return replace(
        chosen,
        title=f"Recommended: {plain_name(result.formulation)}",
        figures={f"Mean {what} {where}": known_to(mean, error) for where, mean in means.items()},
        tables={f"{comparison.scored_by.capitalize()}, best first": ranking(comparison), **chosen.tables},
        notes=[*_ties(comparison), *chosen.notes, *left_out],
    )
