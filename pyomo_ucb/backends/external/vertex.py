"""Complete an LP's answer where it proves too little.

SCIP gives no duals, CBC writes eight digits, and an interior point is only near the optimum. From such a point, the
simplex method has few pivots left to make.
"""

from dataclasses import replace

import highspy

from pyomo_ucb import tolerances
from pyomo_ucb.arrays import Floats
from pyomo_ucb.backends.linear.highs import Highs
from pyomo_ucb.backends.linear.proofs import broken_rows, dual_bound
from pyomo_ucb.backends.linear.scaling import CostRange
from pyomo_ucb.backends.model import Linear, SolverResult
from pyomo_ucb.tolerances import Tolerances

_EXACT = Tolerances(tolerances.ROUNDING, 1.0)


def is_proved(program: Linear, solved: SolverResult) -> bool:
    """Whether the point is feasible, and the duals prove it optimal, both to within rounding."""
    if solved.values is None or solved.duals is None:
        return False
    if broken_rows(program, solved.values, tolerances.ROUNDING, tolerances.ROUNDING).any():
        return False
    bound = dual_bound(program, solved.duals, solved.values, CostRange.of(program.cost).smallest)
    return _EXACT.closes(program.value(solved.values), bound)


def optimal_vertex(program: Linear, start: Floats, tolerance: float | None, search: bool) -> SolverResult:
    """The optimum with its duals, from a point at or near it."""
    solver, point = Highs(replace(program, integer=None)), highspy.HighsSolution()
    if tolerance is not None:
        solver.tighten(tolerance)
    point.col_value = start
    solver.raw.setSolution(point)
    solved = solver.solve(search)
    return SolverResult("stopped", start, program.value(start)) if solved.status == "stopped" else solved
