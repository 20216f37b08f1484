"""The error for a coupled task that has no optimum. It names the constraint, and the best level that can be met."""

from dataclasses import replace

import numpy as np

from pyomo_ucb import tolerances
from pyomo_ucb.arrays import Floats
from pyomo_ucb.backends.model import SolverResult
from pyomo_ucb.checks import listing
from pyomo_ucb.errors import Error, InfeasibleError, ModelError, SolverError, UnboundedError
from pyomo_ucb.methods.coupled.extensive import CuttingSolver
from pyomo_ucb.methods.coupled.form import CoupledForm, coupled_form, gathered
from pyomo_ucb.methods.coupled.search import CoupledTask, Search
from pyomo_ucb.methods.recourse.diagnose import feasible_decision
from pyomo_ucb.methods.recourse.marked.levels import level_at
from pyomo_ucb.methods.run.context import Run
from pyomo_ucb.program.batch import Batch
from pyomo_ucb.tolerances import Tolerances

_ACCURACY = Tolerances(tolerances.LENIENCY, 1.0)


class UnmetError(InfeasibleError):
    """`shortfalls` say by how much each requirement is missed, at best, in the units of its margin."""

    shortfalls: Floats | None = None


def why_unmet(search: Search) -> Error | None:
    """The error for an infeasible task; None if it is feasible after all. Collective."""
    task = search.task
    feasible_decision(task.marked.relaxed)  # it names the ordinary constraints, if those are at fault
    batch = gathered(task)
    return task.comm.broadcast(_explained(task, batch, search.run) if task.comm.rank == 0 else None)


def unbounded(search: Search) -> UnboundedError:
    names = listing(each.label for each in search.task.requirements)
    return UnboundedError(
        f"The problem is unbounded: the objective improves without limit while {names} still holds across the "
        "scenarios. Bound the variables, or check the signs of the costs."
    )


def _explained(task: CoupledTask, batch: Batch, run: Run) -> Error | None:
    labels = [each.label for each in task.requirements]
    try:
        form, least = _least_shortfalls(task, batch, run, np.ones(len(labels)))
    except (ModelError, SolverError):  # a chance constraint has no big-M unless it is met, or the time is up
        return InfeasibleError(f"No decision meets {listing(labels)} across the scenarios. Ask for a lower level.")
    shortfalls = form.shortfalls.value(least.values)  # type: ignore[arg-type]
    if shortfalls.max() <= tolerances.VIOLATION:
        return None
    worst, others = int(shortfalls.argmax()), ""
    if len(labels) > 1:
        alone, best = _least_shortfalls(task, batch, run, np.eye(len(labels))[worst])
        if alone.shortfalls.value(best.values)[worst] > tolerances.VIOLATION:  # type: ignore[arg-type]
            form, least = alone, best
        else:
            others = f" together with {listing(np.delete(labels, worst))}"
    error = UnmetError(_message(task, form, least.values, worst, others))  # type: ignore[arg-type]
    error.shortfalls = np.maximum(shortfalls, 0.0) * task.sizes
    return error


def _least_shortfalls(task: CoupledTask, batch: Batch, run: Run, weights: Floats) -> tuple[CoupledForm, SolverResult]:
    form = coupled_form(task, batch, imposed=False)
    short = form.model.variables("shortfall", len(weights), lower=0.0)
    form.model.constrain("marked", form.shortfalls - short, upper=0.0)
    form.model.objective = weights @ short
    *_, (solved, _) = CuttingSolver(form, run, _ACCURACY).solutions()
    if solved.values is None or solved.status != "optimal":
        raise SolverError("The least shortfall was not found.")
    return form, solved


def _message(task: CoupledTask, form: CoupledForm, values: Floats, at: int, others: str) -> str:
    requirement, outcomes = task.requirements[at], form.outcomes(values)
    value = task.shortfalls(outcomes)[at] - requirement.margin
    level = level_at(task.marked, requirement, outcomes, task.program.probabilities, float(value))
    level = replace(level, target_rate=level.target_rate if task.relaxed.has_fixed_weights else None)
    measure = level.measure if task.relaxed.has_fixed_weights else f"worst-case {level.measure}"
    side = "at most" if level.sense == "<=" else "at least"
    remedy = "Ask for less" if task.relaxed.has_fixed_weights else "Ask for less, use a less cautious formulation"
    return (
        f"{requirement.label} cannot be met{others}. Its {measure} should be {side} {level.shown(level.target)}, "
        f"and the best that can be attained is {level.shown(level.achieved)}. {remedy}, or loosen the constraints "
        "that stand in its way."
    )
