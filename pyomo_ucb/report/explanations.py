"""The tables that say why a decision is what it is: duals, second-stage values and named Expressions."""

from collections.abc import Mapping

import numpy as np

from pyomo_ucb.arrays import Floats
from pyomo_ucb.report.indexed import index_columns
from pyomo_ucb.report.summary import Columns
from pyomo_ucb.result import Result

PATIENCE = 20.0  # seconds that a report or workbook waits for each of these
ON_DUALS = (
    "A dual is the change in the objective for each unit by which a constraint's right-hand side rises, while the "
    "change is small. For a second-stage constraint it rises in every scenario at once."
)


def observation_labels(result: Result) -> Columns:
    """What tells the observations apart. `row` counts the data's rows from 1."""
    rows = np.array(result.details.get("rows", np.arange(len(result.costs)))) + 1
    columns: Columns = {"scenario": result.scenarios} if result.scenarios else {"row": rows.tolist()}
    return columns | ({"time": result.times} if result.times else {})


def beside(columns: Columns, more: Mapping[str, Floats | list[float]]) -> Columns:
    """Both sets of columns. Where a name is taken, the user's own keeps it, and ours gets an underscore."""
    ours = {name + "_" * (name in more): values for name, values in columns.items()}
    return ours | {name: np.asarray(values).tolist() for name, values in more.items()}


def duals_table(duals: Mapping[str, float]) -> Columns:
    return {"constraint": list(duals), **index_columns(duals), "dual": list(duals.values())}


def recourse_table(result: Result) -> Columns:
    """A row for each observation and second-stage variable."""
    stages = result._explained("second-stage values").second_stages()
    places = {name: at for at, name in enumerate(dict.fromkeys(name for stage in stages for name in stage))}
    variables: Columns = {"variable": list(places), **index_columns(places)}
    observations = [at for at, stage in enumerate(stages) for _ in stage]
    entries = [places[name] for stage in stages for name in stage]
    return {
        **{header: [values[at] for at in observations] for header, values in observation_labels(result).items()},
        **{header: [values[at] for at in entries] for header, values in variables.items()},
        "value": [value + 0.0 for stage in stages for value in stage.values()],
    }


def expressions_table(result: Result) -> Columns:
    return beside(observation_labels(result), result._explained("Expressions").expressions())


def indicators(result: Result, expressions: Mapping[str, Floats]) -> dict[str, tuple[float, float, float]]:
    """Each Expression's mean, lowest and highest value, over the observations in which it has one."""
    figures = {}
    for name, values in expressions.items():
        counted = np.isfinite(values) & (result.probabilities > 0)
        figures[name] = (np.nan, np.nan, np.nan)
        if counted.any():
            mean = np.average(values[counted], weights=result.probabilities[counted])
            figures[name] = float(mean), float(values[counted].min()), float(values[counted].max())
    return figures
