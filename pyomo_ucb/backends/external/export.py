"""Write a `Model` into a Pyomo block, as ordinary variables and constraints."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.modeling import unique_component_name
from pyomo.core.expr.numeric_expr import LinearExpression, MonomialTermExpression

from pyomo_ucb import tolerances
from pyomo_ucb.backends.model import Affine, Cones, Model
from pyomo_ucb.errors import OptionError


def finite(bound: float) -> float | None:
    return float(bound) if np.isfinite(bound) else None


def new_variables(block: Any, name: str, lower: Any, upper: Any, integer: Any, start: Any = 0.0) -> list[Any]:
    """Each begins within its bounds, so that it has a value even if no constraint holds it."""
    variables = pyo.Var(range(len(lower)), dense=True)
    block.add_component(unique_component_name(block, name), variables)
    values = np.clip(start, lower, upper).tolist()
    for variable, low, high, is_integer, value in zip(variables.values(), lower, upper, integer, values, strict=True):
        variable.bounds = finite(low), finite(high)
        variable.domain = pyo.Integers if is_integer else pyo.Reals
        variable.set_value(round(value) if is_integer else value, skip_validation=True)
    return list(variables.values())


def expressions(body: Affine, variables: Sequence[Any]) -> list[Any]:
    """Each entry of `body`. A place in `variables` may hold an expression instead of a variable."""
    matrix, entries = body.matrix, []
    starts, columns, values = matrix.indptr.tolist(), matrix.indices.tolist(), matrix.data.tolist()
    for row, offset in enumerate(body.offset.tolist()):
        pairs = [(values[at], variables[columns[at]]) for at in range(starts[row], starts[row + 1]) if values[at]]
        if pairs and all(variable.is_variable_type() for _, variable in pairs):
            entries.append(LinearExpression([*map(MonomialTermExpression, pairs), *([offset] if offset else [])]))
        else:
            entries.append(sum(value * variable for value, variable in pairs) + offset)
    return entries


def relation_of(body: Any, low: float, high: float, anchor: Any) -> Any:
    """`low <= body <= high` for Pyomo; None if that always holds.

    Pyomo takes no constraint without a variable: such a row gets `anchor`, with a coefficient of 0.
    """
    if isinstance(body, int | float):
        if low - tolerances.FEASIBILITY <= body <= high + tolerances.FEASIBILITY:
            return None
        body = LinearExpression([MonomialTermExpression((0.0, anchor)), body])
    if np.isinf(low) and np.isinf(high):
        return None
    return body == float(low) if low == high else (finite(low), body, finite(high))


def write_rows(block: Any, name: str, bodies: list[Any], lower: Any, upper: Any, anchor: Any) -> None:
    rows = pyo.Constraint(range(len(bodies)))
    block.add_component(unique_component_name(block, f"{name}_rows"), rows)
    for at, (body, low, high) in enumerate(zip(bodies, lower, upper, strict=True)):
        if (relation := relation_of(body, low, high, anchor)) is not None:
            rows[at] = relation


def write_model(block: Any, model: Model, given: Sequence[Any] = ()) -> list[Any]:
    """Everything but the objective; returns the variables. `given` stand for the model's first ones."""
    variables = list(given)
    for name, span in model.blocks:
        if span.start >= len(given):
            part = slice(span.start, span.stop)
            variables += new_variables(block, name, model.lower[part], model.upper[part], model.integer[part])
    for attach in model.attachments:
        attach(block, variables)
    for rows in model.rows:
        if len(rows.body):
            bodies = expressions(Affine(rows.body.matrix), variables)
            write_rows(block, rows.name, bodies, rows.lower, rows.upper, variables[0])
    for cones in model.cones:
        _write_cones(block, cones, variables)
    return variables


def _write_cones(block: Any, cones: Cones, variables: Sequence[Any]) -> None:
    if cones.kind == "semidefinite":
        raise OptionError(
            "This reformulation needs a semidefinite constraint, which Pyomo cannot express. "
            "Solve it with pyomo_ucb.solve."
        )
    count, is_norm = len(cones.body), cones.kind == "second_order"
    signed = (np.arange(count) % cones.size == 0) != is_norm
    start = np.where(signed, -1.0 if not is_norm else 1.0, np.sqrt(cones.size) + 1)
    lower, zeros = np.where(signed, -np.inf, 0.0), np.zeros(count)
    entries = new_variables(block, f"{cones.name}_entry", lower, zeros + np.inf, zeros, start)
    bodies = [entry - body for entry, body in zip(entries, expressions(cones.body, variables), strict=True)]
    write_rows(block, f"{cones.name}_entry", bodies, zeros, zeros, None)
    bodies = []
    for first, *rest in (entries[at : at + cones.size] for at in range(0, count, cones.size)):
        if is_norm:
            bodies.append(pyo.sqrt(sum(each**2 for each in rest)) - first)
        else:
            bodies.append(first + rest[0] * (pyo.log(rest[0]) - pyo.log(rest[1])))
    write_rows(block, f"{cones.name}_cone", bodies, np.full(len(bodies), -np.inf), np.zeros(len(bodies)), None)
