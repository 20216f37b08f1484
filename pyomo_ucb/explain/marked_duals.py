"""Duals from the extensive form of a problem that has constraints across scenarios."""

from dataclasses import replace

import numpy as np

from pyomo_ucb import tolerances
from pyomo_ucb.arrays import Floats, edited
from pyomo_ucb.backends.model import SolverResult
from pyomo_ucb.errors import SolverError, StoppedError
from pyomo_ucb.explain.duals import by_block, by_constraint
from pyomo_ucb.methods.coupled.extensive import CuttingSolver
from pyomo_ucb.methods.coupled.form import CoupledForm, coupled_form
from pyomo_ucb.methods.coupled.search import CoupledTask
from pyomo_ucb.methods.run.context import Run
from pyomo_ucb.methods.run.task import Task
from pyomo_ucb.program.units import units_of


def marked_duals(task: Task, x: Floats, run: Run) -> dict[str, float]:
    """As `extensive_duals`. The scenarios that may break a chance constraint are held fixed, as the integers are."""
    coupled = CoupledTask(task)
    batch, requirements = coupled.marked.batch, coupled.requirements
    form = coupled_form(coupled, batch)
    if form.model.integer.any():
        values = _solved(_near(coupled_form(coupled, batch), x), run).values
        assert values is not None
        form = _with_integers_at(form, values)
    solved = _solved(form, run)
    assert solved.duals is not None

    blocks = by_block(form.model, solved.duals * coupled.unit)
    duals = by_constraint(blocks, coupled.first.row_names, batch.select(requirements.ordinary).row_names)
    chances = iter(blocks["chance"])
    for requirement, dual, size in zip(requirements, blocks["marked"][0], coupled.sizes, strict=True):
        for side in requirement.sides:
            name = batch.row_names[requirements.rows[side]]
            rate = next(chances).sum() if requirement.kind == "chance" else dual / size
            duals[name] = duals.get(name, 0.0) + float(requirements.signs[side] * rate)
    return duals


def _near(form: CoupledForm, x: Floats) -> CoupledForm:
    """The form with its first stage at x, give or take the rounding that an accepted decision may have."""
    model, places = form.model.copy(), np.arange(len(x))
    slack = tolerances.LENIENCY * (np.abs(x) + form.task.marked.units) * ~form.task.first.integer
    model.lower = edited(model.lower, places, np.maximum(model.lower[places], x - slack))
    model.upper = edited(model.upper, places, np.minimum(model.upper[places], x + slack))
    return replace(form, model=model)


def _with_integers_at(form: CoupledForm, values: Floats) -> CoupledForm:
    """An LP. Where a chance constraint may be broken its row is freed, so that a big-M earns no dual."""
    model, is_integer = form.model.copy(), form.model.integer
    model.lower = np.where(is_integer, values.round(), model.lower)
    model.upper = np.where(is_integer, values.round(), model.upper)
    model.integer = np.zeros(model.size, dtype=bool)
    is_broken = np.zeros(model.size)
    for name, places in model.blocks:
        if name == "broken":
            is_broken[places] = values[places].round()
    for at, rows in enumerate(model.rows):
        if rows.name == "chance":
            is_freed = abs(rows.body.coefficients(model.size)) @ is_broken > 0
            model.rows[at] = replace(rows, upper=np.where(is_freed, np.inf, rows.upper))
    return replace(form, model=model)


def _solved(form: CoupledForm, run: Run) -> SolverResult:
    gap = tolerances.LENIENCY if form.model.integer.any() else tolerances.EVALUATION_GAP
    accuracy = units_of(form.task.marked.relaxed).tolerances(gap).in_units(form.task.unit)
    solved = SolverResult("unbounded")
    for solved, _ in CuttingSolver(form, run, accuracy).solutions():
        if solved.status == "stopped":
            raise StoppedError("Stopped before the duals were found.")
    if solved.status != "optimal":
        raise SolverError(f"There are no duals: with its integers fixed, the LP is {solved.status}. Rescale the model.")
    return solved
