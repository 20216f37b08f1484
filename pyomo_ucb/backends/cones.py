"""Solve a continuous conic model with Clarabel."""

from collections.abc import Callable
from typing import Any

import clarabel
import numpy as np
import scipy.sparse as sp

from ..arrays import Floats
from ..errors import SolverError
from .model import Cones, Linear, Model, Solved

_ATTEMPTS: tuple[dict[str, Any], ...] = (
    {},
    {"max_step_fraction": 0.9, "equilibrate_max_iter": 50},
    {"max_step_fraction": 0.8, "equilibrate_enable": False},
)


def _cone_rows(cones: Cones, columns: int) -> tuple[Any, Floats, list[Any]]:
    body, count = cones.body, len(cones.body) // cones.size
    if cones.kind == "semidefinite":
        order = int(np.sqrt(2 * cones.size))
        row, column = np.tril_indices(order)
        body = body * np.tile(np.where(row == column, 1.0, np.sqrt(2)), count)
        cone = clarabel.PSDTriangleConeT(order)
    elif cones.kind == "exponential":
        cone = clarabel.ExponentialConeT()
    else:
        cone = clarabel.SecondOrderConeT(cones.size)
    return -body.coefficients(columns), body.offset, [cone] * count


def _linear_rows(program: Linear) -> tuple[Any, Floats, list[Any]]:
    matrix = sp.vstack([program.matrix, sp.eye_array(len(program.cost))], format="csr")
    lower = np.concatenate([program.row_lower, program.lower])
    upper = np.concatenate([program.row_upper, program.upper])
    equal = np.flatnonzero(lower == upper)
    above, below = (np.flatnonzero(np.isfinite(side) & (lower != upper)) for side in (upper, lower))
    return (
        sp.vstack([matrix[equal], matrix[above], -matrix[below]]),
        np.concatenate([upper[equal], upper[above], -lower[below]]),
        [clarabel.ZeroConeT(len(equal)), clarabel.NonnegativeConeT(len(above) + len(below))],
    )


def solve_conic(
    model: Model, stop: Callable[[], bool] | None = None, *, hessian: Any = None, tolerance: float = 1e-9
) -> Solved:
    """Minimise the model's objective, plus ½ v'·hessian·v if given.

    An answer of reduced accuracy is "stopped", with its point and no bound.
    """
    if model.integer.any():
        raise SolverError("Clarabel takes no integer variables. Use method='lshaped'.")
    program = model.linear()
    parts = [_linear_rows(program), *(_cone_rows(cones, model.size) for cones in model.cones)]
    matrix = sp.csc_matrix(sp.vstack([part[0] for part in parts]))
    offset, cones = np.concatenate([part[1] for part in parts]), [c for part in parts for c in part[2]]
    quadratic = sp.csc_matrix((model.size, model.size) if hessian is None else sp.triu(hessian))
    rough = Solved("stopped")
    for attempt in _ATTEMPTS:
        settings = clarabel.DefaultSettings()
        settings.verbose = False
        settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tolerance
        # "AlmostSolved" then means within a hundred times the tolerance, not Clarabel's 5e-5.
        settings.reduced_tol_gap_abs = settings.reduced_tol_gap_rel = 100 * tolerance
        settings.reduced_tol_feas = 100 * tolerance
        for name, value in attempt.items():
            setattr(settings, name, value)
        solver = clarabel.DefaultSolver(quadratic, program.cost, matrix, offset, cones, settings)
        if stop is not None:
            solver.set_termination_callback(lambda _: stop())
        answer = solver.solve()
        status, values = str(answer.status), np.array(answer.x)
        objective = answer.obj_val + program.constant
        if status in ("Solved", "AlmostSolved"):
            return Solved("optimal", values, objective, min(objective, answer.obj_val_dual + program.constant))
        if status in ("PrimalInfeasible", "DualInfeasible"):
            return Solved("infeasible" if status == "PrimalInfeasible" else "unbounded")
        if np.isfinite(values).all() and answer.r_prim < 1e-6 and objective < rough.objective:
            rough = Solved("stopped", values, objective)
        if stop is not None and stop():
            break
    return rough
