"""The dual of a recourse problem at one decision, and the range of the cost's slope in each uncertain Param."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from pyomo_ucb.arrays import Floats, Ints
from pyomo_ucb.backends.linear.solver import CheckedSolver
from pyomo_ucb.backends.model import Linear
from pyomo_ucb.program.data.observations import Support
from pyomo_ucb.program.structure.pieces import Inequalities


@dataclass(frozen=True)
class Dual:
    """Up to a constant, the cost at ξ is the maximum of `π·intercepts + (π·slopes + direct)·ξ` over the duals π."""

    feasible_set: Linear  # π >= 0 with matrixᵀπ = cost
    intercepts: Floats
    slopes: Any  # inequalities × Params
    direct: Floats

    @staticmethod
    def of(system: Inequalities, x: Floats) -> "Dual":
        count, with_one = system.sides.shape[0], np.concatenate([[1.0], x])
        sides = sp.csc_array(system.sides @ sp.kron(sp.eye_array(system.shape[0]), with_one[:, None]))
        direct = system.direct.reshape(system.shape) @ with_one
        zeros = np.zeros(count)
        feasible_set = Linear(zeros, zeros, np.full(count, np.inf), system.matrix.T, system.cost, system.cost)
        return Dual(feasible_set, sides[:, [0]].toarray().ravel(), sides[:, 1:], direct[1:])


def slope_ranges(system: Inequalities, dual: Dual, box: Support) -> tuple[Floats, Floats]:
    """For each Param, the least and the greatest slope that an optimal dual solution needs anywhere in the box."""
    solver = CheckedSolver(dual.feasible_set)
    everything = np.arange(len(dual.intercepts))
    ranges = np.zeros((2, len(dual.direct)))
    for param in range(len(dual.direct)):
        slope = dual.slopes[:, [param]].toarray().ravel()
        for side, sign in enumerate((1.0, -1.0)):
            solver.set_costs(everything, sign * slope)
            least = solver.solve().bound
            if least == -np.inf:
                least = _least_without_ray(solver, system, np.flatnonzero(sign * slope < 0), box)
            ranges[side, param] = sign * least + dual.direct[param]
    return ranges[0], ranges[1]


def _least_without_ray(solver: CheckedSolver, system: Inequalities, suspects: Ints, box: Support) -> float:
    """The least of an unbounded dual objective, over the solutions that an optimum can be moved to.

    Take `sales <= demand` with `sales >= 0`. The duals of the two can rise together without limit, but that never
    pays while the demand is not negative. So some optimum has one of them at 0, and each such face is searched.
    """
    for inequality in suspects:
        signs = _sign_constraints(system, inequality)
        if signs is not None and _never_pays(system, inequality, box):
            least = min(_least_on_face(solver, each) for each in (inequality, *signs))
            if least > -np.inf:
                return least
    return -np.inf


def _sign_constraints(system: Inequalities, inequality: int) -> Ints | None:
    """If the inequality caps a positive sum of variables that are all at least 0, those variables' bounds."""
    matrix, row = system.matrix, system.matrix[[inequality]]
    if not (row.data < 0).all():
        return None
    singles = np.flatnonzero((np.diff(matrix.indptr) == 1) & (np.diff(system.sides.indptr) == 0))
    singles = singles[matrix.data[matrix.indptr[singles]] > 0]
    bound_of = np.full(matrix.shape[1], -1)
    bound_of[matrix.indices[matrix.indptr[singles]]] = singles
    return bound_of[row.indices] if (bound_of[row.indices] >= 0).all() else None


def _never_pays(system: Inequalities, inequality: int, box: Support) -> bool:
    """Whether its right-hand side is at most 0 all over the box, at every decision."""
    side = system.sides[[inequality]].toarray().reshape(system.shape)
    used = np.flatnonzero(side[1:, 0])
    slopes = side[1 + used, 0]
    highest = side[0, 0] + slopes @ np.where(slopes > 0, box[1][used], box[0][used])
    return not side[:, 1:].any() and bool(highest <= 0)


def _least_on_face(solver: CheckedSolver, inequality: int) -> float:
    place, zero = np.array([inequality]), np.zeros(1)
    solver.set_bounds(place, zero, zero)
    solved = solver.solve()
    solver.set_bounds(place, zero, np.full(1, np.inf))
    return np.inf if solved.status == "infeasible" else solved.bound
