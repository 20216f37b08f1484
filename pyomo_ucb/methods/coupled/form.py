"""The extensive form with a row for each requirement."""

from dataclasses import dataclass

import numpy as np

from pyomo_ucb import limits
from pyomo_ucb.arrays import Floats
from pyomo_ucb.backends.model import Affine, Model
from pyomo_ucb.errors import OptionError
from pyomo_ucb.methods.coupled.big_m import big_ms
from pyomo_ucb.methods.coupled.quantiles import ImpliedBounds
from pyomo_ucb.methods.coupled.risk import WorstCases
from pyomo_ucb.methods.coupled.search import CoupledTask
from pyomo_ucb.methods.recourse.marked.outcomes import Outcomes
from pyomo_ucb.program.batch import Batch, stack


@dataclass(frozen=True)
class CoupledForm:
    """Its objective is in `task.unit`. The requirements' rows, which are named "marked", are the model's last."""

    task: CoupledTask
    model: Model
    x: Affine
    costs: Affine
    excess: Affine
    shortfalls: Affine  # of each requirement, divided by its size
    worst_cases: WorstCases

    @property
    def marked_rows(self) -> slice:
        count = sum(len(rows.body) for rows in self.model.rows)
        return slice(count - len(self.shortfalls), count)

    def outcomes(self, values: Floats) -> Outcomes:
        return self.task.outcomes(self.x.value(values), self.costs.value(values), self.excess.value(values))


def gathered(task: CoupledTask) -> Batch:
    """On rank 0, all the scenarios. Collective."""
    if task.marked.relaxed.nonzeros > limits.EXTENSIVE_NONZEROS:
        raise OptionError(
            f"The extensive form would have over {limits.EXTENSIVE_NONZEROS:,} entries. Use method='lshaped'."
        )
    return stack(task.comm.gather(task.marked.batch) or [task.marked.batch])


def coupled_form(
    task: CoupledTask,
    batch: Batch,
    compact: tuple[str, ...] = ("linear",),
    imposed: bool = True,
    is_strengthened: bool = False,
) -> CoupledForm:
    """`batch` holds all the scenarios. Unless `imposed`, the requirements get no rows, and need not be met.

    If it `is_strengthened`, it has further rows that speed the search over a chance constraint's scenarios.
    """
    model, first, requirements = Model(), task.first, task.requirements
    x = first.add_to(model)
    costs, excess = requirements.add_to(model, x, batch)
    implied = {at: ImpliedBounds(task, batch, at, model) for at in requirements.places("chance") if imposed}
    highest = big_ms(task, batch, model, costs, excess) if requirements.places("chance") else np.empty(0)
    worst_cases = WorstCases(model, task.relaxed.sets, compact)
    model.objective = (first.cost @ x + first.constant) / task.unit + worst_cases.of("cost", costs / task.unit)
    shortfalls, sides = [], len(task.marked.sizes)
    for at, (requirement, size) in enumerate(zip(requirements, task.sizes, strict=True)):
        if requirement.kind == "chance":
            broken = model.variables("broken", len(batch), 0.0, 1.0, integer=True)
            for side in requirement.sides:
                model.constrain("chance", excess[side::sides] - broken * highest[side::sides], upper=0.0)
            if is_strengthened:
                implied[at].add_mixing_rows(model, x, broken)
            value = worst_cases.of("broken", broken) - requirement.tail
        elif requirement.kind == "cvar":
            threshold, beyond = model.variables("threshold"), model.variables("beyond", len(batch), lower=0.0)
            model.constrain("cvar", excess[requirement.side :: sides] / size - threshold - beyond, upper=0.0)
            value = threshold + worst_cases.of("beyond", beyond) / requirement.tail
        else:
            value = worst_cases.of("excess", excess[requirement.side :: sides] / size)
        shortfalls.append(value + requirement.margin / size)
    form = CoupledForm(task, model, x, costs, excess, Affine.stack([np.empty(0), *shortfalls]), worst_cases)
    if imposed:
        model.constrain("marked", form.shortfalls, upper=0.0)
    return form
