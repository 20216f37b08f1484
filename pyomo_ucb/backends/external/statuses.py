"""What a solver's ending means, and what bound it has proved. Where Pyomo and the manuals differ, the manuals hold."""

import re
from typing import Any, Literal, TypeGuard

import numpy as np
import pyomo.environ as pyo

from pyomo_ucb.backends.internals.interfaces import log_of

# "rough" is an optimum of reduced accuracy. "no optimum" is infeasible or unbounded: Gurobi and CPLEX say "unbounded"
# of any ray, whether or not a point is feasible, and Pyomo says it of some LPs that GLPK finds infeasible.
Ending = Literal["optimal", "rough", "stopped", "infeasible", "no optimum", "failed"]

_END = pyo.TerminationCondition
_SOLVED = (_END.optimal, _END.locallyOptimal, _END.globallyOptimal)
_LIMITED = (
    _END.maxTimeLimit, _END.maxIterations, _END.maxEvaluations, _END.userInterrupt, _END.feasible,
    _END.intermediateNonInteger, _END.resourceInterrupt, _END.minFunctionValue,
)  # fmt: skip

# The solvers' own codes, which Pyomo reports as errors.
_GUROBI: dict[Ending, tuple[int, ...]] = {
    "stopped": (10, 11, 15, 16, 17),  # solution limit, interrupted, objective limit, work limit, memory limit
    "rough": (13, 18),  # suboptimal, locally optimal
}
_CPLEX: dict[Ending, tuple[int, ...]] = {
    "stopped": (12, 13, 104, 105, 106, 108, 111, 112, 113, 114, 132),  # the ABORT and LIM codes
    "rough": (5, 6, 24, 115),  # OPTIMAL_INFEAS, NUM_BEST, FIRSTORDER
    "no optimum": (21, 22),  # the barrier's objective has run off, beyond 1e20
}
_XPRESS_STOPPED = 1  # by a limit or an interrupt

_GLPK_PROGRESS = re.compile(r"^\+ *\d+: .* >= +(-?\d\.\d+e[-+]\d+)", re.MULTILINE)
_COMPLAINT = re.compile(
    r"unknown (?:parameter|keyword)|^no match for|^\w+ match(?:es)? for|is illegal for|was provided for|invalid |"
    r"bad character|is not a valid",
    re.IGNORECASE,
)
_PRINTED = 1e-5  # relative: the rounding of a bound that a log shows to six digits


def message_of(results: Any) -> str:
    parts = (getattr(results.solver, name, None) for name in ("message", "termination_message"))
    return " ".join(part for part in parts if isinstance(part, str))


def complaint_in_log(interface: Any) -> str | None:
    """What a solver's program has said against an option. CBC and SCIP say it, and then go on without the option."""
    lines = log_of(interface).splitlines()
    return next((line.strip() for line in lines if _COMPLAINT.search(line)), None)


def ending_of(results: Any, interface: Any, held: Any) -> Ending:
    """`held` is the model inside a solver that is a library."""
    if (native := _native_ending(held)) is not None:
        return native
    end, message = results.solver.termination_condition, message_of(results).lower()
    if end in (_END.infeasibleOrUnbounded, _END.unbounded) or "infeasible or unbounded" in message:
        return "no optimum"
    if end == _END.infeasible:
        return "infeasible"
    if "gap limit" in message:  # SCIP
        return "optimal"
    if end in _SOLVED:
        is_rough = "acceptable" in message or results.solver.status == pyo.SolverStatus.warning  # Ipopt
        return "rough" if is_rough else "optimal"
    if end in _LIMITED or "limit" in message or "maxsolutions" in message:
        return "stopped"
    if end == _END.other and _name(interface) == "glpk":  # its presolver has ended it
        return "no optimum"
    return "failed"


def _native_ending(held: Any) -> Ending | None:
    if hasattr(held, "interruptSolve"):  # SCIP
        status = held.getStatus()
        return "optimal" if status == "gaplimit" else "stopped" if status.endswith(("limit", "interrupt")) else None
    if hasattr(held, "mipoptimize") or hasattr(held, "mipOptimize"):  # Xpress
        return "stopped" if int(held.attributes.solvestatus) == _XPRESS_STOPPED else None
    if hasattr(held, "use_aborter"):
        code, table = held.solution.get_status(), _CPLEX
    elif hasattr(held, "computeIIS"):
        code, table = held.Status, _GUROBI
    else:
        return None
    return next((ending for ending, codes in table.items() if code in codes), None)


def reported_bound(results: Any, interface: Any) -> float | None:
    """The solver's lower bound, less what printing it may have added; None if it gives none."""
    bound = getattr(results.solver, "dual_bound", None)  # SCIP's
    if not _is_number(bound):
        bound = results.problem[0].lower_bound
    if _name(interface) == "glpk" and not _is_number(bound):
        lines = _GLPK_PROGRESS.findall(log_of(interface))
        return float(lines[-1]) - 1e-9 * abs(float(lines[-1])) if lines else None
    if not _is_number(bound):
        return None
    if _name(interface) == "cbc" and bound != results.problem[0].upper_bound:
        return bound - _PRINTED * abs(bound)
    return float(bound)


def _is_number(bound: Any) -> TypeGuard[float]:
    return isinstance(bound, int | float | np.floating) and abs(float(bound)) < 1e20


def _name(interface: Any) -> str | None:
    return getattr(interface, "name", None)
