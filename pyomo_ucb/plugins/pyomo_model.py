"""A formulation as a plain Pyomo model."""

from dataclasses import replace
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.modeling import unique_component_name
from pyomo.core.expr.visitor import identify_variables

from pyomo_ucb.backends.external.export import expressions, finite, write_model
from pyomo_ucb.backends.model import Model
from pyomo_ucb.backends.mpi import SERIAL
from pyomo_ucb.checks import keywords_checked
from pyomo_ucb.errors import OptionError
from pyomo_ucb.formulations.base import Formulation, OneTask, require_equally_likely
from pyomo_ucb.formulations.constraints.scenario import ScenarioApproach
from pyomo_ucb.formulations.saa import SAA
from pyomo_ucb.inputs.models.annotated import AnnotatedProblem
from pyomo_ucb.inputs.models.creator import CreatorProblem
from pyomo_ucb.inputs.models.reading import contents
from pyomo_ucb.inputs.problem import Problem, compile_problem
from pyomo_ucb.methods.coupled.form import coupled_form, gathered
from pyomo_ucb.methods.coupled.search import CoupledTask
from pyomo_ucb.methods.extensive.form import build_form
from pyomo_ucb.methods.extensive.imposed import with_switches
from pyomo_ucb.methods.recourse.nonlinear import nonlinear_copies
from pyomo_ucb.methods.recourse.scenarios import LinearScenarios
from pyomo_ucb.methods.run.task import Task
from pyomo_ucb.program.constraints.uncertain_constraints import UncertainConstraints
from pyomo_ucb.program.program import Program
from pyomo_ucb.program.units import cost_unit
from pyomo_ucb.solving.solve import checked_formulations


def _model(program: Program, formulation: Formulation) -> Model:
    if isinstance(formulation, ScenarioApproach):
        require_equally_likely(program, "The scenario approach")
        formulation, program = formulation._resolved(program)
        if formulation.discard:
            model = with_switches(
                program.linear(), UncertainConstraints(program, formulation._names), formulation.discard
            )[0].model
            model.objective = model.objective * cost_unit(program)
            return model
        if program.is_linear:
            UncertainConstraints(program, formulation._names)  # it refuses a name that the model lacks
        task = Task.of(program)
    elif isinstance(formulation, OneTask):
        task = formulation._task(program)
    else:
        raise OptionError(f"{type(formulation).__name__} takes several solves, and so is no one model. Use solve.")
    if task.program.marks:
        coupled = CoupledTask(task)
        model = coupled_form(coupled, gathered(coupled), ("linear", "conic", "cuts"), is_strengthened=True).model
        model.objective = model.objective * coupled.unit
        return model
    if task.program.is_linear:
        scenarios = LinearScenarios(task.program.linear(), None).gathered(task.has_fixed_weights)
    else:
        scenarios = nonlinear_copies(task.program, task.has_fixed_weights)
    return build_form(task, scenarios, ("linear", "conic", "cuts")).model


def _strip(model: Any, first_stage: list[Any], kept_rows: set[str]) -> None:
    """Delete the one scenario's recourse, so that no further constraint can refer to it by mistake."""
    kept, parts = {id(variable) for variable in first_stage}, contents(model)
    gone = [row for row in model.component_data_objects(pyo.Constraint) if row.name not in kept_rows]
    for row in parts.constraints:
        if row.name in kept_rows:
            kept.update(id(variable) for variable in identify_variables(row.expr))
    gone += [variable for variable in parts.variables if id(variable) not in kept]
    for named in model.component_data_objects((pyo.Expression, pyo.Objective)):
        if named is not parts.objective and any(id(each) not in kept for each in identify_variables(named.expr)):
            gone.append(named)
    for part in {id(part): part for part in gone}.values():
        owner = part.parent_component()
        if owner is not part:
            del owner[part.index()]
        if (owner is part or not len(owner)) and owner.parent_block() is not None:
            owner.parent_block().del_component(owner)
    for name in ("_ucb_problem", "_mpisppy_node_list", "_mpisppy_probability"):
        vars(model).pop(name, None)


def reformulate(problem: Problem, formulation: Formulation, target: Any = None) -> Any:
    """Write the formulation into `target`, an annotated copy of the problem's model; by default a new one."""
    program = compile_problem(problem, SERIAL)
    model, first = _model(program, formulation), program.first
    if target is None and not isinstance(program.source, AnnotatedProblem | CreatorProblem):
        target, x = pyo.ConcreteModel(), [pyo.Var() for _ in first.names]
        for name, variable in zip(first.names, x, strict=True):
            target.add_component(unique_component_name(target, name), variable)
        target.add_component(unique_component_name(target, "objective"), objective := pyo.Objective(expr=0.0))
    else:
        scenario = program.scenario_model(0) if target is None else None
        target, x = (scenario.model, scenario.first_stage) if scenario else (target, target._ucb_problem.first_stage)
        objective = contents(target).objective
        _strip(target, x, set(first.row_names))
        model.rows[0] = replace(model.rows[0], body=model.rows[0].body[:0])  # those stay under their own names
    start = first.tidy(np.array([variable.value or 0.0 for variable in x]))
    for at, variable in enumerate(x):
        if not variable.fixed:
            variable.domain = pyo.Integers if first.integer[at] and not variable.is_integer() else variable.domain
            variable.bounds = finite(first.lower[at]), finite(first.upper[at])
            variable.set_value(float(start[at]), skip_validation=True)
    target.add_component(unique_component_name(target, "ucb"), block := pyo.Block())
    variables = write_model(block, model, x)
    objective.expr = expressions(model.objective * program.sense, variables)[0]
    objective.sense = pyo.minimize if program.sense == 1 else pyo.maximize
    program.cache.clear()
    return target


@keywords_checked
def to_pyomo(problem: Problem, formulation: Formulation | None = None) -> pyo.ConcreteModel:
    """Write a formulation as a plain Pyomo model, which any Pyomo solver can take.

    Args:
        problem: the model with its observations, and any constraints that are marked to hold across scenarios.
        formulation: by default `SAA()`.

    Returns:
        A new model. The first-stage variables keep their names, and the rest is in the block `ucb`.

    Raises:
        OptionError: if the formulation takes several solves, or its worst case has no closed form.
        ModelError: if the formulation does not suit the model.

    Example:
        >>> import pyomo_ucb as ucb
        >>> from pyomo_ucb.datasets import newsvendor
        >>> model = ucb.to_pyomo(newsvendor(), ucb.SAA())
        >>> model.order.name, model.ucb.name
        ('order', 'ucb')
    """
    return reformulate(problem, checked_formulations([SAA() if formulation is None else formulation])[0])
