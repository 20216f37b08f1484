"""The sections on how bad the outcome may be, and on what guarding against that costs."""

import numpy as np

from pyomo_ucb import tolerances
from pyomo_ucb.precision import plain_number
from pyomo_ucb.report.html.section import Section, Table
from pyomo_ucb.report.results import observations
from pyomo_ucb.report.summary import Columns, Figure, known_to, noun
from pyomo_ucb.result import Result


def drivers(result: Result) -> Section:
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
    return Section("The observations that drive the worst case", text, tables=[Table(columns)])


def _observed(observation: dict[str, float]) -> str:
    """One text that can wrap. Entries of one Param go by their index alone."""
    params = {name.partition("[")[0] for name in observation}
    labels = [name.partition("[")[2][:-1] if len(params) == 1 < len(observation) else name for name in observation]
    return ", ".join(
        f"{label}:\N{NO-BREAK SPACE}{plain_number(value, 4)}"
        for label, value in zip(labels, observation.values(), strict=True)
    )


def caution(result: Result, baseline: Result | None) -> Section:
    """The decision beside SAA's, on the observed data."""
    title, what, sign = "The price of caution", noun(result), 1 if result.sense == "minimize" else -1
    if "fit" in result.details:  # a fitted distribution is a better estimate, and not a cautious one
        title = "Beside the sample average's decision"
    if result.formulation == "SAA()":
        return Section(title, "None is paid: this is the sample average's own decision (SAA).")
    if baseline is None:
        return Section(title, "It is not known here, as there is no result of SAA to compare with.")
    if baseline.status != "optimal":
        return Section(title, f"It is not known here, as the solve of SAA did not finish ({baseline.status}).")
    loss = sign * (result.sample_average - baseline.sample_average)
    share = f" ({plain_number(100 * abs(loss / baseline.sample_average), 2)}%)" if baseline.sample_average else ""
    difference = f"{known_to(abs(loss), result.standard_error)}{share} {'worse' if loss >= 0 else 'better'} than"
    if loss <= 0 and sign * (result.sample_average - baseline.bound) >= -tolerances.LENIENCY * abs(baseline.bound):
        difference = "the same, to within the gap, as"
    text = (
        f"On the observed data, this decision's average {what} is {difference} that of simply optimising the sample "
        "average (SAA). SAA's own figure is optimistic, since it was fitted to these very observations."
    )
    columns: Columns = {f"{what} on the observed data": ["average", "worst observation", "best observation"]}
    for name, each in (("this decision", result), ("SAA", baseline)):
        figures = each.sample_average, sign * (sign * each.costs).max(), sign * (sign * each.costs).min()
        columns[name] = [known_to(figure, result.standard_error) for figure in figures]
    return Section(title, text, tables=[Table(columns)])
