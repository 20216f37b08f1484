"""How a Pyomo model becomes a `LinearModel`."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyomo.core.expr as ex
import pyomo.environ as pyo
from pyomo.common.numeric_types import native_numeric_types
from pyomo.core.base.var import ScalarVar, VarData
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression
from pyomo.core.expr.visitor import identify_mutable_parameters

from pyomo_ucb.backends.internals.components import relation_of, variable_fields
from pyomo_ucb.errors import ModelError, NonlinearError
from pyomo_ucb.inputs.models.expressions import DeepReader, Reader
from pyomo_ucb.inputs.models.parts import Contents, contents
from pyomo_ucb.program.coefficients import Coefficient, Number
from pyomo_ucb.program.linear_model import LinearModel, Terms

_SIDES = {ex.InequalityExpression: False, ex.EqualityExpression: True}  # whether the two are equal
_WITH_VARIABLES = {VarData, ScalarVar, ex.MonomialTermExpression, ex.LinearExpression}
_PLAIN = {type(None), int, float, np.float64}


def read_model(
    parts: Contents,
    first_stage: Sequence[Any],
    uncertain: Sequence[Any] = (),
    meanings: Sequence[Number] | None = None,
    *,
    bounds_only: bool = False,
) -> LinearModel:
    """The model as it now is. With `bounds_only`, its variables and none of its expressions.

    Each `uncertain` Param stands for its entry of `meanings`; by default, for the data column in its own place.
    """
    symbols: dict[int, Number] = {}
    for at, param in enumerate(uncertain):
        symbols[id(param)] = Coefficient.column(at) if meanings is None else meanings[at]
    leading = set(map(id, first_stage))
    variables = [*first_stage] + [variable for variable in parts.variables if id(variable) not in leading]
    reader = Reader(variables, symbols)
    linear = LinearModel(len(first_stage), parts.sense, variables)
    costs: Terms = {}
    if not bounds_only:
        try:
            costs = _read_expressions(parts, reader, linear)
        except RecursionError:
            reader, linear = DeepReader(variables, symbols), LinearModel(len(first_stage), parts.sense, variables)
            costs = _read_expressions(parts, reader, linear)
    linear.cost = [0.0] * len(variables)
    for at, cost in costs.items():
        linear.cost[at] = cost
    _read_variables(reader, linear)
    return linear


def _read_expressions(parts: Contents, reader: Reader, linear: LinearModel) -> Terms:
    """Add the constraints and the objective's constant to `linear`, and return the costs."""
    costs: Terms = {}
    component = parts.objective
    try:
        linear.constant = reader.add(component.expr, float(linear.sense), costs)
        for component in parts.constraints:
            if reader.symbols or not _read_usual_constraint(component, reader, linear):
                _read_constraint(component, reader, linear)
    except NonlinearError as term:
        raise NonlinearError(
            f"{component.name} is nonlinear: it holds the term {term}. Write it linearly, or pass "
            "solver= with a nonlinear solver's name."
        ) from None
    return costs


def _read_usual_constraint(constraint: Any, reader: Reader, linear: LinearModel) -> bool:
    """The same as `_read_constraint` in half the time, for two plain sides and no uncertain Param; else False."""
    relation = relation_of(constraint)
    is_equality = _SIDES.get(relation.__class__)
    if relation is None or is_equality is None:
        return False
    left, right = relation.args
    terms: Terms = {}
    if right.__class__ in native_numeric_types:
        upper = float(right) - reader.add(left, 1.0, terms)
        lower = upper if is_equality else -math.inf
    elif left.__class__ in native_numeric_types:
        lower = float(left) - reader.add(right, 1.0, terms)
        upper = lower if is_equality else math.inf
    elif left.__class__ in _WITH_VARIABLES and right.__class__ in _WITH_VARIABLES:
        upper = 0.0 - (reader.add(left, 1.0, terms) + reader.add(right, -1.0, terms))
        lower = upper if is_equality else -math.inf
    else:
        return False
    linear.add_row(constraint, terms, lower, upper)
    return True


def _read_constraint(constraint: Any, reader: Reader, linear: LinearModel) -> None:
    try:
        lower, body, upper = constraint.to_bounded_expression()
    except AttributeError:  # an entry of a MatrixConstraint
        lower, body, upper = constraint.lower, constraint.body, constraint.upper
    terms: Terms = {}
    shift = reader.add(body, 1.0, terms)
    linear.add_row(
        constraint,
        terms,
        -math.inf if lower is None else _shifted(reader.constant(lower), shift),
        math.inf if upper is None else _shifted(reader.constant(upper), shift),
    )


def _shifted(bound: Number, shift: Number) -> Number:
    return bound if bound in (math.inf, -math.inf) else bound - shift


def _domain(variable: Any) -> tuple[float, float, bool]:
    lower, upper, step = variable.domain.get_interval()
    if lower is not None and lower == upper:
        return lower, upper, False
    if step not in (0, 1) or (step == 1 and lower is not None and lower % 1):
        raise ModelError(
            f"The domain of {variable.name} is neither an interval nor a range of integers. "
            "Model the choice with binary variables."
        )
    return -math.inf if lower is None else lower, math.inf if upper is None else upper, step == 1


def _read_variables(reader: Reader, linear: LinearModel) -> None:
    domains: dict[int, tuple[float, float, bool]] = {}
    lower: Any
    upper: Any
    for at, variable in enumerate(reader.variables):
        fixed, domain, low, high = variable_fields(variable)
        if fixed:
            lower = upper = reader.constant(variable)
            integer = False
        else:
            key = id(domain)
            if key not in domains:
                domains[key] = _domain(variable)
            lower, upper, integer = domains[key]
            if low.__class__ in _PLAIN and high.__class__ in _PLAIN:
                lower = lower if low is None or low < lower else low
                upper = upper if high is None or high > upper else high
            else:
                lower, upper = _bounds(at, variable, reader, linear)
        linear.lower.append(lower)
        linear.upper.append(upper)
        linear.integer.append(integer)


def _bounds(at: int, variable: Any, reader: Reader, linear: LinearModel) -> tuple[Number, Number]:
    if reader.symbols:
        lower = _uncertain_bound(at, variable, reader, linear, is_lower=True)
        return lower, _uncertain_bound(at, variable, reader, linear, is_lower=False)
    try:
        low, high = variable.bounds
    except ValueError as error:
        raise ModelError(f"A bound of {variable.name} has no usable value: {error}") from None
    return -math.inf if low is None else low, math.inf if high is None else high


def _uncertain_bound(at: int, variable: Any, reader: Reader, linear: LinearModel, is_lower: bool) -> Number:
    """One bound. Where it is the tighter of a number and an uncertain value, the latter becomes a constraint."""
    bound, absent = (variable.lower, -math.inf) if is_lower else (variable.upper, math.inf)
    if bound is None:
        return absent
    tighter_of = isinstance(bound, MaxExpression if is_lower else MinExpression)
    parts = [reader.constant(part) for part in (bound.args if tighter_of else [bound])]
    if len(parts) == 1 and at >= linear.first:
        return parts[0]
    for part in parts:
        if isinstance(part, Coefficient):
            label = f"the {'lower' if is_lower else 'upper'} bound of {variable.name}"
            linear.add_row(label, {at: 1.0}, part if is_lower else -math.inf, math.inf if is_lower else part)
    numbers = [part for part in parts if not isinstance(part, Coefficient)]
    return max(numbers, default=absent) if is_lower else min(numbers, default=absent)


def model_text(model: Any) -> list[Any]:
    """A model's expressions as text, and the numbers that the text leaves out."""
    parts = contents(model)
    expressions = [each.expr for each in (parts.objective, *parts.constraints)]
    params = (each for expression in expressions for each in identify_mutable_parameters(expression))
    return [
        [str(expression) for expression in expressions],
        [pyo.value(param) for param in params],
        [(str(each.lower), str(each.upper), each.bounds, each.is_integer()) for each in parts.variables],
        [each.value for each in parts.variables if each.fixed],
    ]
