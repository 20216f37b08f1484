"""The extensive form as a model: the first stage, a copy of the recourse for each scenario, and the worst case."""

from dataclasses import dataclass

from pyomo_ucb.ambiguity.base import Term, WeightSet
from pyomo_ucb.backends.model import Affine, Model
from pyomo_ucb.methods.recourse.scenarios import Copies
from pyomo_ucb.methods.run.task import Task


@dataclass(frozen=True)
class Form:
    """The model, with costs in `unit`, and an epigraph variable for each part that is left to cuts."""

    model: Model
    x: Affine
    costs: Affine
    epigraphs: list[tuple[WeightSet | Term, Affine]]
    unit: float


def build_form(task: Task, batch: Copies, forms: tuple[str, ...], unit: float = 1.0) -> Form:
    """The extensive form of `batch`, which holds all scenarios. Parts whose form is in `forms` need no cuts."""
    model = Model()
    x = task.program.first.add_to(model)
    return with_objective(task, model, x, batch.add_to(model, x) / unit, forms, unit)


def with_objective(
    task: Task, model: Model, x: Affine, costs: Affine, forms: tuple[str, ...], unit: float, names_costs: bool = True
) -> Form:
    """Complete a model that has the scenarios' `costs`. With `names_costs`, a set of weights sees them as variables."""
    first = task.program.first
    if names_costs and not task.has_fixed_weights:
        named = model.variables("cost", len(costs))
        model.constrain("cost", named - costs, 0.0, 0.0)
        costs = named
    objective, epigraphs = (first.cost @ x + first.constant) / unit, []
    for share, part in task.parts:
        if part.form not in forms:
            epigraphs.append((part, value := model.variables("worst_case")))
        else:
            value = part.bound(model, costs) if isinstance(part, WeightSet) else part.bound(model, x) / unit
        objective = objective + share * value
    model.objective = objective
    return Form(model, x, costs, epigraphs, unit)
