"""Round an LP's point without moving its continuous variables, where the rows allow it."""

import numpy as np
import scipy.sparse as sp

from pyomo_ucb import tolerances
from pyomo_ucb.arrays import Bools, Floats
from pyomo_ucb.backends.linear.proofs import broken_rows, rounded
from pyomo_ucb.backends.model import Linear

_ALLOWANCE = 10 * tolerances.FEASIBILITY


def rounded_costs(program: Linear, values: Floats, scenarios: int) -> Floats:
    """Each scenario's cost once its integers alone are moved to integer values; +inf where that breaks a row."""
    costs, sizes = np.full(scenarios, np.inf), abs(program.matrix)
    is_fractional = program.integer_mask & (np.abs(values - np.round(values)) > tolerances.FEASIBILITY)
    candidates = [values]
    if is_fractional.any():
        below, above = (np.where(is_fractional, end(values), values) for end in (np.floor, np.ceil))
        may_fall, may_rise = (_may_move(program, values, end - values) for end in (below, above))
        prefers_above = np.where(program.cost == 0, values - below > 0.5, program.cost < 0)
        rises = np.where(may_fall == may_rise, prefers_above, may_rise)
        candidates = [np.where(rises, above, below), below, above]
    for candidate in candidates:
        point = rounded(program, candidate)
        is_broken = broken_rows(program, point, tolerances.FEASIBILITY, sizes=sizes).reshape(scenarios, -1).any(axis=1)
        paid = (program.cost * point).reshape(scenarios, -1).sum(axis=1)
        costs = np.minimum(costs, np.where(is_broken, np.inf, paid))
    return costs


def _may_move(program: Linear, values: Floats, steps: Floats) -> Bools:
    """Which variables can take their step, each on its own, without breaking a row."""
    entries = sp.coo_array(program.matrix)
    moved = (program.matrix @ values)[entries.row] + entries.data * steps[entries.col]
    breaks = (moved < program.row_lower[entries.row] - _ALLOWANCE) | (
        moved > program.row_upper[entries.row] + _ALLOWANCE
    )
    return np.bincount(entries.col, breaks, len(values)) == 0
