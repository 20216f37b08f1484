"""One scenario's integer program. Most yield to a light search; the few that do not would take most of the time."""

from dataclasses import replace
from functools import partial
from typing import Literal

from pyomo_ucb import clock, tolerances
from pyomo_ucb.arrays import Floats
from pyomo_ucb.backends.linear.branching import Branching
from pyomo_ucb.backends.linear.highs import SMALL_SEARCH, Highs
from pyomo_ucb.backends.linear.proofs import broken_rows, dual_bound
from pyomo_ucb.backends.model import Linear, SolverResult
from pyomo_ucb.errors import SolverError
from pyomo_ucb.methods.recourse.integer.exchanges import Choices, choices_of, exchanged, suits_exchanges
from pyomo_ucb.tolerances import Tolerances

Effort = Literal["light", "search", "evaluation"]
"""An evaluation goes on until the hard deadline. A search ends at the soft one, and a light one also if it is long."""

_FEW_INTEGERS = 40  # up to which the solver needs no start
_LIGHT_NODES = 200
_SHORT, _LONG = 25, 600  # steps of a tabu search without a better point


def searched(program: Linear, accuracy: Tolerances, unit: float, effort: Effort) -> SolverResult:
    """For usual numbers, with costs of about this `unit`."""
    search = effort != "evaluation"
    choices, bound = _relaxed(program, accuracy, unit)
    start = None
    if choices is not None:  # the more ties, the likelier that a point meets the LP's bound
        idle_steps = _SHORT + (choices.ties // 2 if effort == "light" else 3 * choices.ties // 2)
        start = exchanged(choices, bound + accuracy.slack(bound), idle_steps)
    if start is not None and accuracy.closes(program.value(start), bound) and _is_feasible(program, start):
        return SolverResult("optimal", start, program.value(start), bound)
    opener = partial(
        Highs, start=start, mip_max_nodes=_LIGHT_NODES, mip_heuristic_run_rens=start is None, **SMALL_SEARCH
    )
    light = Branching(program, accuracy, opener, search).solve()
    if light.status != "stopped" or effort == "light" or (search and clock.current().remaining() <= 0):
        return light
    start = light.values
    if choices is not None:
        point = exchanged(choices, light.bound + accuracy.slack(light.bound), _LONG)
        start = point if point is not None and program.value(point) < light.objective else start
    full = Branching(program, accuracy, partial(Highs, start=start), search).solve()
    if full.status == "unbounded" or (full.status == "infeasible" and light.values is None):
        return full
    better = min(full, light, key=lambda solved: solved.objective)
    return replace(
        better, status="optimal" if full.status == "optimal" else "stopped", bound=max(light.bound, full.bound)
    )


def _is_feasible(program: Linear, point: Floats) -> bool:
    return not broken_rows(program, point, tolerances.FEASIBILITY).any()


def _relaxed(program: Linear, accuracy: Tolerances, unit: float) -> tuple[Choices | None, float]:
    """What a tabu search needs, if one is worth making; and the LP's bound."""
    if not (program.integer_mask.sum() > _FEW_INTEGERS and suits_exchanges(program)):
        return None, 0.0
    try:
        solved = Highs(replace(program.in_units(unit), integer=None), presolve="off").solve().times(unit)
    except SolverError as error:
        if error.is_final:
            raise
        return None, 0.0
    if solved.values is None or solved.duals is None:
        return None, 0.0
    bound = dual_bound(program, solved.duals, solved.values, accuracy.floor)
    return choices_of(program, solved.values, program.cost - program.matrix.T @ solved.duals), bound
