"""Copies that no rule can show: those that Pyomo makes itself, and numbers that equal an uncertain Param's."""

import contextlib
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr.visitor import identify_variables

from pyomo_ucb.arrays import Floats
from pyomo_ucb.backends.internals.components import big_m_sources, held_value, range_ends
from pyomo_ucb.backends.internals.rules import bounds_rule, initial_value_rule, piecewise_data
from pyomo_ucb.checks import listing
from pyomo_ucb.inputs.models.copies.derived import Varying, may_use_params
from pyomo_ucb.inputs.models.copies.watch import REMEDY, CopiedValueError, reads_listed
from pyomo_ucb.inputs.models.parts import all_components
from pyomo_ucb.inputs.models.rewriting.big_m import depends_on, has_varying_bounds, holds_any
from pyomo_ucb.program.coefficients import Coefficient
from pyomo_ucb.program.linear_model import LinearModel

_FACTORS = (10, 5, 4, 3, 2, 1.5, 1.25, 1.2, 1.1, 1)  # by which a big-M is usually made safe


def check_components(model: Any, varying: Varying) -> None:
    """Refuse a range, a piecewise function or a transformed disjunction that took numbers from these Params."""
    for part in all_components(model):
        if part.ctype is pyo.RangeSet and _any_holds(range_ends(part), varying.ids):
            raise CopiedValueError(f"The RangeSet {part.name} keeps the ends that it was built with. {REMEDY}")
        if isinstance(part, pyo.Piecewise) and part.active and _any_holds(piecewise_data(part), varying.ids):
            raise CopiedValueError(f"The Piecewise {part.name} keeps the points that it was built with. {REMEDY}")
        if part.ctype is pyo.Var and may_use_params(initial_value_rule(part)):
            _check_fixed(part, varying)
        if part.ctype.__name__ == "Disjunct":
            for disjunct in part.values():
                _check_transformed(disjunct, varying)


def _check_fixed(variables: Any, varying: Varying) -> None:
    """A variable that was fixed where `initialize` put it, if that depends on one of these Params."""
    for variable in [each for each in variables.values() if each.fixed]:
        start, sandbox = None, varying.sandbox
        rule, block = sandbox.own(initial_value_rule(variables)), sandbox.own(variables.parent_block())
        with reads_listed() as read, contextlib.suppress(Exception):
            start = pyo.value(rule(block, sandbox.own(variable).index()))
        if start == variable.value and read:
            raise CopiedValueError(
                f"{variable.name} is fixed at its initial value, which was worked out from {read[0].name}, so it "
                f"would not follow the data. Set it by a constraint. Or: {REMEDY}"
            )


def _any_holds(given: Any, varying: set[int]) -> bool:
    if isinstance(given, dict | list | tuple):
        return any(_any_holds(each, varying) for each in (given.values() if isinstance(given, dict) else given))
    return hasattr(given, "is_expression_type") and holds_any(given, varying)


def _check_transformed(disjunct: Any, varying: Varying) -> None:
    block = disjunct.transformation_block
    if block is None:
        return
    sources = big_m_sources(block)
    for constraint in disjunct.component_data_objects(pyo.Constraint, descend_into=pyo.Block):
        if constraint in sources:
            is_estimated = any(constant is not None and source is None for constant, source, _ in sources[constraint])
            is_stale = is_estimated and depends_on(constraint, varying.ids)
        else:
            is_stale = has_varying_bounds(constraint, varying.ids) or _had_varying_bounds(constraint, varying)
        if is_stale:
            raise CopiedValueError(
                f"The disjunct {disjunct.name} was transformed with a big-M or a bound worked out from the uncertain "
                f"Params' values at that time, which may not suit other observations. Leave it untransformed. "
                f"Or: {REMEDY}"
            )


def _had_varying_bounds(constraint: Any, varying: Varying) -> bool:
    """By its variables' declarations: `gdp.hull` replaces their bounds by numbers."""
    sandbox = varying.sandbox
    own_params = {id(sandbox.own(param)) for param in varying.params}
    for variable in identify_variables(constraint.expr):
        owner = variable.parent_component()
        with contextlib.suppress(Exception):  # no such rule, or one that no longer runs
            rule, block = sandbox.own(bounds_rule(owner)), sandbox.own(owner.parent_block())
            if _any_holds(rule(block, sandbox.own(variable).index()), own_params):
                return True
    return False


def coincidences(linear: LinearModel | None, variables: Sequence[Any], params: Sequence[Any]) -> list[str]:
    """A note, if a plain number in the model equals the present value of a varying Param: it may be a copy."""
    values = {held_value(param): param for param in reversed(params) if _has_number(param)}
    values.pop(0, None)
    fixed = [(each.value, f"the value at which {each} is fixed") for each in variables if each.fixed]
    found = [(values[number], place) for number, place in fixed if number in values]
    if linear is not None:
        sizes = {abs(number): param for number, param in values.items() if abs(number) != 1}
        found += _equal_numbers(linear, sizes)
    if not found:
        return []
    places = listing(dict.fromkeys(f"{place} equals {param.name}" for param, place in found), 3)
    return [
        f"In the model as it was built, {places}. Such a number stays the same for every observation. If it is a "
        "copy of the Param, use the Param itself, or from_builder."
    ]


def _has_number(param: Any) -> bool:
    return isinstance(held_value(param), int | float | np.number)


def _equal_numbers(linear: LinearModel, sizes: dict[Any, Any]) -> Iterable[tuple[Any, str]]:
    def matches(numbers: Sequence[Any]) -> list[tuple[int, Any]]:
        plain = (each.constant if isinstance(each, Coefficient) else each for each in numbers)
        return [(at, sizes[abs(number)]) for at, number in enumerate(plain) if abs(number) in sizes]

    for side in (linear.row_lower, linear.row_upper):
        yield from ((param, f"the constant in {linear.row_labels[at]}") for at, param in matches(side))
    for side in (linear.lower, linear.upper):
        free = [(at, param) for at, param in matches(side) if not linear.columns[at].fixed]
        yield from ((param, f"a bound of {linear.columns[at]}") for at, param in free)
    # Small integer coefficients are too common to tell anything.
    sizes = {size: param for size, param in sizes.items() if size % 1 or size > 10}
    yield from ((param, f"the cost of {linear.columns[at]}") for at, param in matches(linear.cost))
    for at, param in matches(linear.entries):
        yield param, f"a coefficient in {linear.row_labels[linear.entry_rows[at]]}"


def stale_big_ms(linear: LinearModel, params: Sequence[Any], data: Floats) -> list[str]:
    """A note, if an integer's coefficient is a round multiple of uncertain values, and small beside their data."""
    plain = zip(linear.entry_rows, linear.entry_columns, linear.entries, strict=True)
    switches = [(row, abs(m)) for row, column, m in plain if linear.integer[column] and not isinstance(m, Coefficient)]
    switches = [(row, big_m) for row, big_m in switches if big_m > 1]
    suspects = _possible_big_ms(params, data) if switches else {}
    found = [(row, suspects[key]) for row, big_m in switches if (key := f"{big_m:.10g}") in suspects]
    if not found:
        return []
    places = listing(dict.fromkeys(f"a coefficient in {linear.row_labels[row]} is {text}" for row, text in found), 3)
    return [
        f"In the model as it was built, {places}. If that is a big-M worked out from the Param, it may be too small "
        "for other observations: write it with the Param itself, or use from_builder."
    ]


def _possible_big_ms(params: Sequence[Any], data: Floats) -> dict[str, str]:
    """From a number, as text, to how it may have been worked out."""
    groups: dict[str, list[int]] = {}
    for at, param in enumerate(params):
        if _has_number(param):
            groups.setdefault(param.parent_component().name, []).append(at)
    # A name, its value when the model was built, and its largest value in the data.
    sizes: list[tuple[str, float, float]] = []
    for name, columns in groups.items():
        values, rows = np.array([held_value(params[at]) for at in columns], dtype=float), data[:, columns]
        sizes += zip((params[at].name for at in columns), values, rows.max(axis=0), strict=True)
        if len(columns) > 1:
            sizes.append((f"the sum of {name}", values.sum(), rows.sum(axis=1).max()))
    return {
        f"{factor * value:.10g}": name if factor == 1 else f"{factor:g} times {name}"
        for factor in _FACTORS
        for name, value, largest in sizes
        if value < largest and factor * value < 2 * largest and (factor != 1 or name.startswith("the sum"))
    }
