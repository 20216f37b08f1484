"""The right-hand sides of marked constraints as the user wrote them, so that levels are reported in the same terms.

Compiling moves a constraint's constants to its right-hand side: `price * (demand - sales) <= 100` becomes a
constraint on `sales` with a right-hand side that varies.
"""

import math
from dataclasses import replace
from typing import Any

import pyomo.core.expr as ex
import pyomo.environ as pyo

from pyomo_ucb.errors import ModelError
from pyomo_ucb.program.constraints.marks import Mark
from pyomo_ucb.program.constraints.requirements import side_label
from pyomo_ucb.program.program import Program


def with_stated_sides(program: Program) -> Program:
    """The program with `Mark.limits` and `Mark.rates` filled in, from the models of two scenarios. Collective."""
    if all(mark.kind == "chance" for mark in program.marks):
        return program
    marks = _stated(program) if program.comm.rank == 0 else None
    return replace(program, marks=program.comm.broadcast(marks))


def _stated(program: Program) -> tuple[Mark, ...]:
    scenarios = [0, _most_different(program)]
    try:
        models = [program.scenario_model(at).model for at in scenarios]
    except ModelError:  # as for SMPS files, there is no Pyomo model
        return program.marks
    batch = program.linear().single(0)
    compiled = {1.0: batch.row_upper.dense()[0], -1.0: batch.row_lower.dense()[0]}
    row_of = {name: row for row, name in enumerate(batch.row_names)}
    marks = []
    for mark in program.marks:
        limits, rates = {}, {}
        first, second = (_sides(model, mark) for model in models)
        for (name, sign), (label, side) in first.items():
            value = pyo.value(side)
            if name not in row_of or (name, sign) not in second:
                continue
            is_as_written = math.isclose(value, compiled[sign][row_of[name]])
            is_constant = value == pyo.value(second[name, sign][1])
            if is_constant and not is_as_written:
                limits[label] = float(value)
            elif is_as_written and not is_constant and mark.kind == "expectation" and (rate := _rate(side)):
                rates[label] = rate
        marks.append(replace(mark, limits=limits, rates=rates))
    return tuple(marks)


def _most_different(program: Program) -> int:
    """A scenario that differs from the first in as many columns as can be found."""
    if program.observations is None:
        return len(program) - 1
    rows = program.observations.rows(range(min(len(program), 100)))
    return int((rows != rows[0]).sum(axis=1).argmax())


def _sides(model: Any, mark: Mark) -> dict[tuple[str, float], tuple[str, Any]]:
    """By name and sign, each finite side's label and expression."""
    component = model.find_component(mark.name)
    if component is None or mark.kind == "chance":
        return {}
    found = {}
    for constraint in component.values() if component.is_indexed() else [component]:
        sides = {sign: side for sign, side in ((1.0, constraint.upper), (-1.0, constraint.lower)) if side is not None}
        for sign, side in sides.items():
            found[constraint.name, sign] = side_label(constraint.name, sign, len(sides) == 2), side
    return found


def _rate(side: Any) -> float | None:
    """The leading factor of a product, if that is a number between 0 and 1."""
    if not isinstance(side, ex.ProductExpression):
        return None
    numbers = [float(factor) for factor in side.args if isinstance(factor, int | float)]
    return numbers[0] if numbers and 0 < numbers[0] < 1 else None
