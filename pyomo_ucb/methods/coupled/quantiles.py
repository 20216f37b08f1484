"""What a chance constraint implies for the first-stage variables.

Each scenario in which it holds puts bounds on them, and only a few scenarios may break it. So a quantile of those
bounds always holds. Beyond that quantile, the mixing inequalities tie a variable to the scenarios that it fails; they
are written in the extended form of Luedtke, Ahmed and Nemhauser.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from pyomo_ucb import tolerances
from pyomo_ucb.ambiguity.base import WeightSet
from pyomo_ucb.arrays import Floats
from pyomo_ucb.backends.model import Affine, Linear, Model
from pyomo_ucb.methods.coupled.big_m import ROUNDS, propagated
from pyomo_ucb.methods.coupled.search import CoupledTask
from pyomo_ucb.program.batch import Batch
from pyomo_ucb.program.constraints.requirements import Requirement


class ImpliedBounds:
    """For the requirement at place `at`. Making one tightens the bounds of x, the first variables of `model`."""

    def __init__(self, task: CoupledTask, batch: Batch, at: int, model: Model) -> None:
        requirement, width = task.requirements[at], len(task.first)
        allowed = requirement.tail - requirement.margin + tolerances.FEASIBILITY
        # Rows for the lower bounds of x, and then for those of -x.
        self._by_scenario = _scenario_bounds(task, batch, requirement, model)
        self._kept = np.array([_kept_highest(each, task.risks[at], allowed) for each in self._by_scenario])
        model.lower[:width] = np.minimum(self._kept[:width], model.upper[:width])
        model.upper[:width] = np.maximum(-self._kept[width:], model.lower[:width])

    def add_mixing_rows(self, model: Model, x: Affine, broken: Affine) -> None:
        """`broken` has a binary variable for each scenario."""
        signed = Affine.stack([x, -x])
        for at, (bounds, kept) in enumerate(zip(self._by_scenario, self._kept, strict=True)):
            order = np.argsort(-bounds, kind="stable")[: np.count_nonzero(bounds > kept)]
            if not len(order) or not np.isfinite([kept, *bounds[order]]).all():
                continue
            below = model.variables("below", len(order), 0.0, 1.0)  # whether x is below each of those bounds
            steps = -np.diff(bounds[order], append=kept)
            model.constrain("mixing", signed[at] + steps @ below, lower=bounds[order[0]])
            model.constrain("mixing", Affine.stack([below - broken[order], below[1:] - below[:-1]]), upper=0.0)


def _scenario_bounds(task: CoupledTask, batch: Batch, requirement: Requirement, model: Model) -> Floats:
    """For x and then -x, the lower bound that each scenario implies if the requirement holds in it."""
    first, count, width = task.first, len(batch), len(task.first)
    rows = np.union1d(task.requirements.ordinary, task.requirements.rows[requirement.sides])
    own = batch.select(rows)
    technology = sp.coo_array(own.stacked_technology())
    columns = technology.col + width * (technology.row // own.rows)
    copies = sp.csr_array((technology.data, (technology.row, columns)), shape=(count * own.rows, count * width))
    shared = propagated(replace(first.linear(), lower=model.lower[:width], upper=model.upper[:width]))
    apart = Linear(  # every scenario with its own copy of x
        np.empty(0),
        np.concatenate([np.tile(shared.lower, count), own.lower.dense().ravel()]),
        np.concatenate([np.tile(shared.upper, count), own.upper.dense().ravel()]),
        sp.hstack([copies, own.stacked_recourse()], format="csr"),
        own.row_lower.dense().ravel(),
        own.row_upper.dense().ravel(),
    )
    for _ in range(ROUNDS):
        apart = propagated(apart)
    lower, upper = (ends[: count * width].reshape(count, width).T for ends in (apart.lower, apart.upper))
    return np.vstack([lower, -upper])


def _kept_highest(values: Floats, risk: WeightSet, allowed: float) -> float:
    """The highest of the values that is left, after as many of the highest as `allowed` have been left out."""
    order, few, many = np.argsort(-values, kind="stable"), 0, len(values)
    while many - few > 1 and values[order[few]] > values[order[many - 1]]:
        middle = (few + many) // 2
        left_out = np.isin(np.arange(len(values)), order[:middle]).astype(float)
        few, many = (middle, many) if risk.value(left_out) <= allowed else (few, middle)
    return float(values[order[few]])
