"""How a Pyomo model becomes a `LinearModel`."""

import math
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import pyomo.environ as pyo
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression
from pyomo.core.expr.visitor import identify_mutable_parameters

from pyomo_ucb.checks import listing
from pyomo_ucb.errors import ModelError, NonlinearError
from pyomo_ucb.inputs.models.expressions import Reader
from pyomo_ucb.program.coefficients import Coefficient, Number
from pyomo_ucb.program.linear_model import LinearModel, Terms

_UNSUPPORTED = {"SOSConstraint", "Disjunct", "Disjunction", "LogicalConstraint", "Complementarity"}


@dataclass(frozen=True)
class Contents:
    """The active parts of a Pyomo model. `shape` is equal for models whose parts have the same names."""

    variables: list[Any]
    constraints: list[Any]
    objective: Any
    shape: list[Any]

    @property
    def sense(self) -> int:
        return 1 if self.objective.is_minimizing() else -1


def contents(model: Any) -> Contents:
    variables: list[Any] = []
    constraints: list[Any] = []
    objectives: list[Any] = []
    shape: list[Any] = []
    blocks = [model]
    for block in blocks:
        for part in block.component_objects(descend_into=False):
            kind = part.ctype
            if kind is pyo.Var:
                items = list(part.items())
                if not part.is_reference():
                    variables += [variable for _, variable in items]
            elif kind is pyo.Constraint or kind is pyo.Objective or kind is pyo.Block:
                items = [item for item in part.items() if item[1].active] if part.active else []
                found = constraints if kind is pyo.Constraint else blocks if kind is pyo.Block else objectives
                if not part.is_reference():
                    found += [member for _, member in items]
            elif kind.__name__ in _UNSUPPORTED and part.active:
                raise ModelError(
                    f"{part.name} is a {kind.__name__}, which is not read. Rewrite it with ordinary "
                    "constraints and binary variables first, for example by one of Pyomo's transformations."
                )
            else:
                continue
            shape.append((part.local_name, [key for key, _ in items]))
    if not objectives:
        raise ModelError("The model has no active objective. Add one that holds the cost of both stages.")
    if len(objectives) > 1:
        raise ModelError(
            f"The model has {len(objectives)} active objectives: {listing(o.name for o in objectives)}. "
            "Deactivate all but one."
        )
    return Contents(variables, constraints, objectives[0], shape)


@contextmanager
def _deep_expressions() -> Iterator[None]:
    """Let the reader recurse through an expression that was nested in a long loop."""
    limit = sys.getrecursionlimit()
    sys.setrecursionlimit(max(limit, 200_000))
    try:
        yield
    finally:
        sys.setrecursionlimit(limit)


def read_model(
    parts: Contents, first_stage: Sequence[Any], uncertain: Sequence[Any] = (), *, bounds_only: bool = False
) -> LinearModel:
    """The model as it now is. With `bounds_only`, its variables and none of its expressions."""
    leading = {id(variable) for variable in first_stage}
    variables = [*first_stage, *(variable for variable in parts.variables if id(variable) not in leading)]
    reader = Reader(variables, {id(param): Coefficient.column(at) for at, param in enumerate(uncertain)})
    linear = LinearModel(len(first_stage), parts.sense, variables)
    costs: Terms = {}
    if not bounds_only:
        component = parts.objective
        try:
            with _deep_expressions():
                linear.constant = reader.add(component.expr, float(linear.sense), costs)
                for component in parts.constraints:
                    _read_constraint(component, reader, linear)
        except NonlinearError as term:
            raise NonlinearError(
                f"{component.name} is nonlinear: it holds the term {term}. Write it linearly, or pass "
                "solver= with a nonlinear solver's name."
            ) from None
    linear.cost = [costs.get(at, 0.0) for at in range(len(variables))]
    domains: dict[int, tuple[float, float, bool]] = {}
    for at, variable in enumerate(variables):
        _read_variable(at, variable, reader, linear, domains)
    return linear


def _read_constraint(constraint: Any, reader: Reader, linear: LinearModel) -> None:
    lower, body, upper = constraint.to_bounded_expression()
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


def _read_variable(
    at: int, variable: Any, reader: Reader, linear: LinearModel, domains: dict[int, tuple[float, float, bool]]
) -> None:
    if variable.fixed:
        number = reader.constant(variable)
        lower, upper, integer = number, number, False
    else:
        key = id(variable.domain)
        if key not in domains:
            domains[key] = _domain(variable)
        integer = domains[key][2]
        if reader.symbols:
            lower = _uncertain_bound(at, variable, reader, linear, is_lower=True)
            upper = _uncertain_bound(at, variable, reader, linear, is_lower=False)
        else:
            try:
                low, high = variable.bounds
            except ValueError as error:
                raise ModelError(f"A bound of {variable.name} has no usable value: {error}") from None
            lower, upper = -math.inf if low is None else low, math.inf if high is None else high
    linear.lower.append(lower)
    linear.upper.append(upper)
    linear.integer.append(integer)


def _uncertain_bound(at: int, variable: Any, reader: Reader, linear: LinearModel, is_lower: bool) -> Number:
    """One bound. Where it is the tighter of a number and an uncertain value, the latter becomes a row."""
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
    with _deep_expressions():
        return [
            [str(expression) for expression in expressions],
            [pyo.value(param) for param in params],
            [(str(each.lower), str(each.upper), each.bounds, each.is_integer()) for each in parts.variables],
            [each.value for each in parts.variables if each.fixed],
        ]
