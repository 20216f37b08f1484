"""Solve a continuous conic model with Clarabel."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import clarabel
import numpy as np
import scipy.sparse as sp

from pyomo_ucb import clock, tolerances
from pyomo_ucb.arrays import Floats
from pyomo_ucb.backends.model import Cones, Linear, Model, SolverResult
from pyomo_ucb.backends.watch import LeftBehind, watched
from pyomo_ucb.errors import SolverSetupError

_FEW_ENTRIES = 20_000  # up to which an iteration is too short to need watching
_UNBALANCED = 1e-3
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


@dataclass(frozen=True)
class ConicForm:
    """Minimise `cost·v + constant` with `offset - matrix·v` in the cones."""

    cost: Floats
    constant: float
    matrix: Any
    offset: Floats
    cones: list[Any]

    @staticmethod
    def of(model: Model) -> "ConicForm":
        if model.integer.any():
            raise SolverSetupError("Clarabel takes no integer variables. Use method='lshaped'.")
        program = model.linear()
        matrices, offsets, cones = zip(
            _linear_rows(program), *(_cone_rows(c, model.size) for c in model.cones), strict=True
        )
        matrix = sp.csc_matrix(sp.vstack(matrices))
        return ConicForm(
            program.cost, program.constant, matrix, np.concatenate(offsets), [c for part in cones for c in part]
        )


def solve_conic(model: Model | ConicForm, search: bool = False, tolerance: float = tolerances.CONIC) -> SolverResult:
    """An answer of reduced accuracy is "stopped", with its point and no bound. `search` is as for HiGHS."""
    program = ConicForm.of(model) if isinstance(model, Model) else model
    remaining = partial(clock.current().remaining, grace=not search)
    rough = SolverResult("stopped")
    for attempt in _ATTEMPTS:
        work = partial(_run, program, _settings(tolerance, attempt), remaining)
        try:
            answer = work() if program.matrix.nnz < _FEW_ENTRIES else watched(work, remaining, lambda: None)
        except LeftBehind:
            break
        status, values = str(answer.status), np.array(answer.x)
        objective = answer.obj_val + program.constant
        if status in ("Solved", "AlmostSolved"):
            return SolverResult("optimal", values, objective, _dual_bound(program, np.array(answer.z), values))
        if status in ("PrimalInfeasible", "DualInfeasible"):
            return SolverResult("infeasible" if status == "PrimalInfeasible" else "unbounded")
        if np.isfinite(values).all() and answer.r_prim < tolerances.LENIENCY and objective < rough.objective:
            rough = SolverResult("stopped", values, objective)
        if remaining() <= 0:
            break
    if not search:
        clock.check()
    return rough


def _settings(tolerance: float, changes: dict[str, Any]) -> Any:
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tolerance
    # "AlmostSolved" then means within a hundred times the tolerance, not Clarabel's 5e-5.
    settings.reduced_tol_gap_abs = settings.reduced_tol_gap_rel = settings.reduced_tol_feas = 100 * tolerance
    for name, value in changes.items():
        setattr(settings, name, value)
    return settings


def _run(program: ConicForm, settings: Any, remaining: Callable[[], float]) -> Any:
    quadratic = sp.csc_matrix((len(program.cost), len(program.cost)))
    solver = clarabel.DefaultSolver(quadratic, program.cost, program.matrix, program.offset, program.cones, settings)
    solver.set_termination_callback(lambda _: remaining() <= 0)
    return solver.solve()


def _dual_bound(program: ConicForm, duals: Floats, values: Floats) -> float:
    """The dual objective, less what the duals' residual is worth on variables of twice the present size.

    The duals lie inside their cones, but meet their equations only nearly. They prove nothing if a residual is large
    beside a cost that it should have balanced.
    """
    residual = np.abs(program.cost + program.matrix.T @ duals)
    if (residual > _UNBALANCED * np.abs(program.cost))[program.cost != 0].any():
        return -np.inf
    return float(program.constant - program.offset @ duals - 2 * residual @ np.abs(values))
