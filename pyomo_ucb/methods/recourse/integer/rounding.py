"""Bracket each scenario's integer cost by its LP relaxation from below, and by that LP's point, rounded, from above."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from pyomo_ucb import tolerances
from pyomo_ucb.arrays import Bools, Floats
from pyomo_ucb.backends.linear.highs import Highs
from pyomo_ucb.backends.linear.proofs import broken_rows, rounded
from pyomo_ucb.backends.model import Linear
from pyomo_ucb.errors import SolverError
from pyomo_ucb.methods.recourse.stacks import stacked_program
from pyomo_ucb.program.batch import Batch

_STACK_SIZE = 1200  # rows and columns in one LP
_ROOM = 10 * tolerances.FEASIBILITY  # by which an answer may miss a bound


def relaxed_and_rounded(batch: Batch, x: Floats, unit: float, poll: Callable[[], None]) -> tuple[Floats, Floats]:
    """The recourse's own cost from above and from below; infinite where nothing is learnt. `unit` suits the costs."""
    upper, lower = np.full(len(batch), np.inf), np.full(len(batch), -np.inf)
    activity, step = batch.activity(x), max(1, _STACK_SIZE // (batch.rows + batch.columns))
    relaxations = _Relaxations(unit)
    for start in range(0, len(batch), step):
        poll()
        span = slice(start, start + step)
        part = batch.take(span)
        program = stacked_program(part, activity.dense(span), integer=True).with_whole_bounds()
        values = relaxations.solve(program)
        if values is not None:
            lower[span] = (program.cost * values).reshape(len(part), -1).sum(axis=1)
            upper[span] = _rounded_costs(program, values, len(part))
    return upper, lower


class _Relaxations:
    """LPs of one shape, each of which starts from the basis of the one before."""

    def __init__(self, unit: float) -> None:
        self._unit = unit
        self._solver: Highs | None = None

    def solve(self, program: Linear) -> Floats | None:
        """The optimal point; None unless there is one that meets the tolerances."""
        relaxed, solver = replace(program.in_units(self._unit), integer=None), self._solver
        try:
            if solver is None or solver.columns != len(program.cost):
                solver = self._solver = Highs(relaxed, presolve="off", simplex_dual_edge_weight_strategy=1)
                solver.tighten(tolerances.FEASIBILITY)
            else:
                basis = solver.basis()
                solver.load(relaxed)
                solver.start_from(basis)
            is_solved = solver.run() == "optimal" and solver.infeasibility() <= _ROOM
        except SolverError as error:
            if error.is_final:
                raise
            return None
        return solver.values() if is_solved else None


def _rounded_costs(program: Linear, values: Floats, scenarios: int) -> Floats:
    """Each scenario's cost once its integers alone are moved to whole values; +inf where that breaks a row."""
    costs, sizes = np.full(scenarios, np.inf), abs(program.matrix)
    is_fractional = program.whole & (np.abs(values - np.round(values)) > tolerances.FEASIBILITY)
    candidates = [values]
    if is_fractional.any():
        below, above = (np.where(is_fractional, end(values), values) for end in (np.floor, np.ceil))
        may_fall, may_rise = (_has_room(program, values, end - values) for end in (below, above))
        prefers_above = np.where(program.cost == 0, values - below > 0.5, program.cost < 0)
        rises = np.where(may_fall == may_rise, prefers_above, may_rise)
        candidates = [np.where(rises, above, below), below, above]
    for candidate in candidates:
        point = rounded(program, candidate)
        is_broken = broken_rows(program, point, tolerances.FEASIBILITY, sizes=sizes).reshape(scenarios, -1).any(axis=1)
        paid = (program.cost * point).reshape(scenarios, -1).sum(axis=1)
        costs = np.minimum(costs, np.where(is_broken, np.inf, paid))
    return costs


def _has_room(program: Linear, values: Floats, steps: Floats) -> Bools:
    """Which variables can take their step, each on its own, without breaking a row."""
    entries = sp.coo_array(program.matrix)
    moved = (program.matrix @ values)[entries.row] + entries.data * steps[entries.col]
    breaks = (moved < program.row_lower[entries.row] - _ROOM) | (moved > program.row_upper[entries.row] + _ROOM)
    return np.bincount(entries.col, breaks, len(values)) == 0
