"""Duals by central differences, for a nonlinear model or a formulation that has no extensive form."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pyomo_ucb import clock, tolerances
from pyomo_ucb.arrays import Floats
from pyomo_ucb.errors import InfeasibleError, ModelError, StoppedError, UnboundedError
from pyomo_ucb.inputs.models.parts import contents
from pyomo_ucb.program.batch import Batch, Varying
from pyomo_ucb.program.coefficients import Coefficient, CoefficientMap
from pyomo_ucb.program.program import LinearProgram, Program, ScenarioModel
from pyomo_ucb.program.template import Template
from pyomo_ucb.program.units import typical, units_of

_LINEAR_STEP, _NONLINEAR_STEP = 1e-4, 1e-3  # of a constraint's size; a nonlinear solver's optimum is the less exact
_SIDES = "row_lower", "row_upper"


def duals_by_differences(program: Program, x: Floats, optimum: Callable[[Program], float]) -> dict[str, float]:
    """Each constraint's dual in the minimising sense. `optimum` solves a program, which is on one rank."""
    integers = np.flatnonzero(program.first.integer)
    program = program.fixing({program.first.names[at]: x[at] for at in integers})
    steps = _linear_steps(program.linear(), x) if program.is_linear else _nonlinear_steps(program)
    timer = clock.Clock()
    centre = optimum(program)
    if 2 * np.count_nonzero(list(steps.values())) * timer.seconds > clock.current().remaining():
        raise StoppedError("The duals would take longer than the time that is left.")
    duals = {}
    for name, step in steps.items():
        slopes = []
        for shift in (step, -step) if step else ():
            try:
                change = optimum(shifted(program, name, shift)) - centre
            except (InfeasibleError, UnboundedError, ModelError):  # the rate exists on the other side alone
                continue
            slopes.append(change / shift if abs(change) > tolerances.EVALUATION_GAP * abs(centre) else 0.0)
        duals[name] = float(np.mean(slopes)) if slopes else np.nan if step else 0.0
    return duals


def _linear_steps(program: LinearProgram, x: Floats) -> dict[str, float]:
    """How far to move each constraint; 0 for one of the first stage that is slack by more than that."""
    first, batch = program.first, program.batch
    sizes = np.maximum(np.abs(x), units_of(program).decision)
    first_steps = _step(first.row_lower, first.row_upper, abs(first.matrix) @ sizes)
    activity = first.matrix @ x
    is_slack = np.minimum(activity - first.row_lower, first.row_upper - activity) > 10 * first_steps
    terms = np.bincount(batch.t_rows, np.abs(typical(batch.technology)) * sizes[batch.t_columns], batch.rows)
    steps = _step(typical(batch.row_lower), typical(batch.row_upper), terms.astype(float))
    return dict(zip(first.row_names + batch.row_names, [*np.where(is_slack, 0.0, first_steps), *steps], strict=True))


def _step(lower: Floats, upper: Floats, terms: Floats) -> Floats:
    sides = np.nan_to_num(np.abs([lower, upper]), posinf=0.0).max(axis=0)
    sizes = np.where(sides > 0, sides, terms)
    return _LINEAR_STEP * np.where(sizes > 0, sizes, 1.0)


def _nonlinear_steps(program: Program) -> dict[str, float]:
    steps: dict[str, float] = {}
    for scenario in range(len(program)):
        for constraint in contents(program.scenario_model(scenario).model).constraints:
            size = max(abs(constraint.lb or 0.0), abs(constraint.ub or 0.0)) or 1.0
            steps[constraint.name] = max(steps.get(constraint.name, 0.0), _NONLINEAR_STEP * size)
    return steps


def shifted(program: Program, name: str, shift: float) -> Program:
    """The program with the right-hand side of one constraint moved by `shift`, in every scenario."""
    if not program.is_linear:
        source: Any = _ShiftedSource(program.source, name, shift)
        return replace(program, source=source)
    program, first = program.linear(), program.first
    moves = _moves(first.row_names, name, shift)
    first = replace(first, row_lower=first.row_lower + moves, row_upper=first.row_upper + moves)
    arrays = None if program.arrays is None else _shifted_batch(program.arrays, name, shift)
    template = None if program.template is None else _shifted_template(program.template, name, shift)
    return replace(program, first=first, arrays=arrays, template=template)


def _moves(names: tuple[str, ...], name: str, shift: float) -> Floats:
    return np.array([shift if each == name else 0.0 for each in names])


def _shifted_batch(batch: Batch, name: str, shift: float) -> Batch:
    moves = _moves(batch.row_names, name, shift)
    lower, upper = (
        Varying(side.base + moves, side.index, side.values + moves[side.index])
        for side in (batch.row_lower, batch.row_upper)
    )
    return replace(batch, row_lower=lower, row_upper=upper)


def _shifted_template(template: Template, name: str, shift: float) -> Template:
    moves, maps = _moves(template.pattern.row_names, name, shift), dict(template.maps)
    for side in _SIDES:
        pairs = zip(maps[side].coefficients, moves[getattr(template.pattern, side).index], strict=True)
        moved = [Coefficient(each.constant + move, each.slopes) for each, move in pairs]
        maps[side] = CoefficientMap(moved, len(template.columns))
    return replace(template, pattern=_shifted_batch(template.pattern, name, shift), maps=maps)


@dataclass(frozen=True)
class _ShiftedSource:
    """Stands in for a nonlinear program's source, and moves one constraint in each model that it hands out."""

    source: Any
    name: str
    shift: float

    def __getattr__(self, attribute: str) -> Any:
        return getattr(self.source, attribute)

    def _scenario_model(self, name: str | None, row: Floats | None) -> ScenarioModel:
        scenario: ScenarioModel = self.source._scenario_model(name, row)
        for constraint in scenario.model.component_data_objects(pyo.Constraint, active=True):
            if constraint.name == self.name:
                body = constraint.body - self.shift
                sides = (body, constraint.upper) if constraint.equality else (constraint.lower, body, constraint.upper)
                constraint.set_value(sides)
        return scenario
