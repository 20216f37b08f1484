"""The sections that say why: where the cost arises, the service levels, and the constraints that bind."""

from collections.abc import Iterator, Mapping

import numpy as np

from pyomo_ucb.precision import plain_number
from pyomo_ucb.report import explanations
from pyomo_ucb.report.html.section import Section, Table, bars, with_rest_folded
from pyomo_ucb.report.indexed import by_component, label, split_name
from pyomo_ucb.report.service_levels import levels_table
from pyomo_ucb.report.summary import Columns, Figure, is_zero, known_to, noun
from pyomo_ucb.result import HELD_FIXED, Result

_SHOWN = 10  # rows, before the rest is folded away
_OF_ONE_COMPONENT = 3  # duals, before those of other components have their turn


def breakdown(result: Result) -> Iterator[Section]:
    """The objective by variable, and then the model's own named Expressions."""
    terms = result._if_quick(lambda explanation: explanation.objective_terms(), explanations.PATIENCE)
    expressions = result._if_quick(lambda explanation: explanation.expressions(), explanations.PATIENCE)
    tables = [*_by_variable(result, terms or {}), *_by_expression(explanations.indicators(result, expressions or {}))]
    text = "These are averages over the observations that chose the decision, so they tend to be optimistic."
    if result._explanation is not None and (terms is None or expressions is None):
        text += " Some could not be worked out in the time allowed." if tables else ""
    if tables:
        yield Section(f"The {noun(result)} breakdown", text, tables=tables)


def _by_variable(result: Result, terms: Mapping[str, float]) -> list[Table]:
    totals = {component: sum(terms[name] for name in entries) for component, entries in by_component(terms).items()}
    order = sorted((name for name in totals if not is_zero(totals[name])), key=lambda name: -abs(totals[name]))
    if len(order) > _SHOWN + 1:
        others = f"{len(order) - _SHOWN:,} others"
        totals[others] = sum(totals[name] for name in order[_SHOWN:])
        order[_SHOWN:] = [others]
    values = [*(totals[name] for name in order), result.sample_average]
    columns: Columns = {
        "term of the objective": [*order, "total"],
        f"mean {noun(result)}": [known_to(value, result.standard_error) for value in values],
        "": bars(values),
    }
    return [Table(columns)] if order else []


def _by_expression(figures: dict[str, tuple[float, float, float]]) -> Iterator[Table]:
    def columns_of(header: str, labels: dict[str, str]) -> Columns:
        columns: Columns = {header: list(labels.values())}
        for at, title in enumerate(("mean", "lowest", "highest")):
            columns[title + " " * (title == header)] = [_figure(figures[name][at]) for name in labels]
        return columns

    components = by_component(figures)
    if scalars := {name: name for entries in components.values() for name, index in entries.items() if not index}:
        yield from with_rest_folded(columns_of("named Expression", scalars), 2 * _SHOWN)
    for component, entries in components.items():
        if any(entries.values()):
            columns = columns_of(component, {name: label(index) for name, index in entries.items()})
            is_long = len(entries) > _SHOWN
            yield Table(columns, f"{component}: {len(entries):,} entries" * is_long, folded=is_long)


def _figure(value: float) -> Figure:
    return Figure(plain_number(0.0 if is_zero(value) else value, 4))


def levels(result: Result) -> Iterator[Section]:
    if result.service_levels:
        text = (
            "These constraints hold across the scenarios, and not in each one. The level achieved is that on the "
            "observations that chose the decision; only a certified level is a claim about new data."
        )
        yield Section("The service levels", text, tables=with_rest_folded(levels_table(result.service_levels), _SHOWN))


def binding(result: Result) -> Iterator[Section]:
    """Largest dual first; but no component's many entries may crowd out another's few."""
    title, duals = "The constraints that bind most", result._duals_if_quick(explanations.PATIENCE)
    if duals is None and result._explanation is not None:
        yield Section(title, "The duals could not be worked out in the time allowed. Ask for result.duals first.")
    if not duals:
        return
    names = [name for name, dual in duals.items() if np.isfinite(dual) and not is_zero(dual)]
    names.sort(key=lambda name: -abs(duals[name]))
    seen: dict[str, int] = {}
    leading = set()
    for name in names:
        component = split_name(name)[0]
        seen[component] = seen.get(component, 0) + 1
        if seen[component] <= _OF_ONE_COMPONENT or len(names) <= _SHOWN + 3:
            leading.add(name)
    names.sort(key=lambda name: name not in leading)
    values = [duals[name] for name in names]
    columns: Columns = {"constraint": names, "dual": list(map(_figure, values)), "": bars(values)}
    text = f"{explanations.ON_DUALS} Of the {len(duals):,} constraints, {len(names):,} have a dual other than 0."
    text += f" {HELD_FIXED}" * (HELD_FIXED in result.notes)
    yield Section(title, text, tables=with_rest_folded(columns, min(len(leading), _SHOWN + 3)) if names else ())
