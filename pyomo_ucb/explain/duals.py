"""Duals from the extensive form, with every integer held at its value in the solution.

The duals of a decomposition's last master and subproblems do not add up to those of the problem. At an optimum some
scenario is nearly always at a kink, and only the extensive form says which of its many duals balances the first stage.
"""

from collections import defaultdict
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from pyomo_ucb import clock, tolerances
from pyomo_ucb.ambiguity.base import WeightSet
from pyomo_ucb.arrays import Floats
from pyomo_ucb.backends.linear.highs import Highs
from pyomo_ucb.backends.linear.solver import CheckedSolver
from pyomo_ucb.backends.model import Affine, Model, SolverResult
from pyomo_ucb.errors import SolverError
from pyomo_ucb.methods.extensive.form import Form, build_form
from pyomo_ucb.methods.recourse.continuous import Recourse
from pyomo_ucb.methods.recourse.integer import batch_costs, second_stage
from pyomo_ucb.methods.run.task import Task
from pyomo_ucb.program.batch import Batch, Varying
from pyomo_ucb.program.program import LinearProgram
from pyomo_ucb.program.units import cost_unit, units_of

_INTERIOR_FROM = 5000  # scenarios, from which the interior-point method is the faster
_MOST_CUTS = 1000
_STEPS = 0.01, 1.0  # from the best costs towards the LP's: the first that gives a violated cut is taken


def extensive_duals(task: Task, x: Floats) -> dict[str, float]:
    """Each constraint's dual in the minimising sense, summed over the scenarios. The task is on one rank."""
    program = with_integers_held(task.program.linear(), x)
    task = replace(task, program=program)
    form = build_form(task, program.batch, ("linear",), cost_unit(program))
    solved = _solve(task, form, x)
    assert solved.duals is not None
    blocks = by_block(form.model, solved.duals * form.unit)
    return by_constraint(blocks, program.first.row_names, program.batch.row_names)


def by_block(model: Model, duals: Floats) -> dict[str, list[Floats]]:
    """The duals of each block of the model's constraints, listed under the block's name."""
    blocks, start = defaultdict(list), 0
    for rows in model.rows:
        blocks[rows.name].append(duals[start : start + len(rows.body)])
        start += len(rows.body)
    return blocks


def by_constraint(
    blocks: dict[str, list[Floats]], first_stage: tuple[str, ...], second_stage: tuple[str, ...]
) -> dict[str, float]:
    """The duals of the constraints with these names. Those of the second stage are summed over the scenarios."""
    duals: dict[str, float] = {}
    for block, names in (("first_stage", first_stage), ("recourse", second_stage)):
        totals = _sums(blocks[block][0].reshape(-1, len(names))) if names else []
        for name, total in zip(names, totals, strict=True):
            duals[name] = duals.get(name, 0.0) + total
    return duals


def _sums(duals: Floats) -> list[float]:
    """Of each column; 0 where the terms cancel."""
    sums = duals.sum(axis=0)
    return np.where(np.abs(sums) > tolerances.DUAL_NOISE * np.abs(duals).sum(axis=0), sums, 0.0).tolist()


def with_integers_held(program: LinearProgram, x: Floats) -> LinearProgram:
    """The continuous program in which each integer is fixed at x, or at its scenario's best recourse to x."""
    first, batch = program.first, program.batch
    if program.has_integer_recourse:
        batch = _recourse_held(program, x)
    lower, upper = np.where(first.integer, x, first.lower), np.where(first.integer, x, first.upper)
    held = replace(first, lower=lower, upper=upper, integer=np.zeros(len(first), dtype=bool))
    return replace(program, first=held, arrays=batch, template=None, own_bounds=None)


def _recourse_held(program: LinearProgram, x: Floats) -> Batch:
    batch, units = program.batch, units_of(program).decision
    values = np.empty((len(batch), batch.columns))
    for scenario in range(len(batch)):
        clock.check()
        best = second_stage(batch.take([scenario]), program.first, units, x, program.name(scenario))
        values[scenario] = [best[name] for name in batch.column_names]
    is_integer = batch.integer.dense() != 0
    return replace(
        batch,
        lower=Varying.of(np.where(is_integer, values.round(), batch.lower.dense())),
        upper=Varying.of(np.where(is_integer, values.round(), batch.upper.dense())),
        integer=Varying.fixed(np.zeros(batch.columns), len(batch)),
    )


def _solve(task: Task, form: Form, x: Floats) -> SolverResult:
    """The form's optimum. A set of weights without a compact form gets cuts near the best costs known."""
    program = task.program.linear()
    accuracy = units_of(program).tolerances(tolerances.EVALUATION_GAP)
    options: dict[str, Any] = {"solver": "ipm"} if len(program) > _INTERIOR_FROM else {}
    solver = CheckedSolver(form.model.linear(), accuracy.in_units(form.unit), partial(Highs, **options))
    if not form.epigraphs:
        return _optimal(solver.solve())

    # The first cuts alone may leave the LP unbounded. The box is so wide that it takes no part in the duals.
    reach = tolerances.FAR * np.maximum(np.abs(x), units_of(program).decision)
    first = program.first
    solver.set_bounds(np.arange(len(x)), np.maximum(first.lower, x - reach), np.minimum(first.upper, x + reach))
    best = task.evaluate(x, batch_costs(Recourse.of(program, program.batch), x, tolerances.LENIENCY))
    cuts = _cuts(form, best.recourse_costs(first))
    for _ in range(_MOST_CUTS):
        solver.add_rows(cuts.coefficients(form.model.size), -cuts.offset)
        solved = _optimal(solver.solve())
        assert solved.values is not None
        bound, costs = solved.objective * form.unit, form.costs.value(solved.values) * form.unit
        best = min(best, task.evaluate(form.x.value(solved.values), costs), key=lambda each: each.objective)
        slack = accuracy.with_terms(best.size).slack(best.objective)
        if best.objective - bound <= slack:
            return solved
        centre = best.recourse_costs(first)
        for step in _STEPS:
            cuts = _cuts(form, centre + step * (costs - centre))
            if cuts.value(solved.values).min() * form.unit < -slack:
                break
        else:
            return solved
    if accuracy.at_least(tolerances.LENIENCY).closes(best.objective, bound):
        return solved
    raise SolverError("The duals did not converge. Compare solves with a changed right-hand side instead.")


def _cuts(form: Form, costs: Floats) -> Affine:
    """For each set that is left to cuts, an expression that must not be negative."""
    sets = [(part, value) for part, value in form.epigraphs if isinstance(part, WeightSet)]
    return Affine.stack([value - part.worst_case(costs) @ form.costs for part, value in sets])


def _optimal(solved: SolverResult) -> SolverResult:
    if solved.status != "optimal" or solved.duals is None:
        raise SolverError(f"There are no duals: with its integers fixed, the LP is {solved.status}. Rescale the model.")
    return solved
