"""A finite bound for a run that is stopped before its cuts hem the optimum in."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from pyomo_ucb import tolerances
from pyomo_ucb.arrays import Floats
from pyomo_ucb.backends.linear.solver import CheckedSolver
from pyomo_ucb.backends.model import Linear
from pyomo_ucb.errors import SolverError
from pyomo_ucb.methods.lshaped.search import Search
from pyomo_ucb.methods.lshaped.trust_region import TrustRegion
from pyomo_ucb.methods.recourse.diagnose import joint_program
from pyomo_ucb.methods.run.task import Task
from pyomo_ucb.program.batch import Batch
from pyomo_ucb.program.program import LinearProgram
from pyomo_ucb.program.units import units_of

_REACHES = 1.0, 4.0, 16.0, 64.0, 256.0, 1024.0  # times a usual decision


def crude_bound(task: Task, x: Floats, costs: Floats | None) -> float:
    """The optimum of one small relaxation; -inf if it has none. Collective.

    It takes each term's cut at x, and the weights that are the worst for `costs`, the scenarios' costs there.
    """
    program = task.program.linear()
    weights = task.worst_case(np.zeros(len(program)) if costs is None else costs)
    relaxed = _with_mean_scenario(program, weights) or _without_recourse_rows(program, weights)
    if relaxed is None:
        return -np.inf
    cost, constant = relaxed.cost.copy(), relaxed.constant
    for share, term in task.terms:
        value, slope = term.at(x)
        cost[: len(x)] += share * slope
        constant += share * (value - float(slope @ x))
    relaxed = replace(relaxed, cost=cost, constant=constant, integer=None)
    return program.comm.broadcast(_proved(relaxed, program) if program.comm.rank == 0 else None)


def box_bound(task: Task) -> float:
    """With every variable at its cheaper bound. It needs no solver, and so no time. Collective."""
    program = task.program.linear()
    relaxed = None if task.terms else _without_recourse_rows(program, task.worst_case(np.zeros(len(program))))
    if relaxed is None:
        return -np.inf
    return relaxed.value(np.where(relaxed.cost > 0, relaxed.lower, np.where(relaxed.cost < 0, relaxed.upper, 0.0)))


def _proved(relaxed: Linear, program: LinearProgram) -> float:
    try:
        solved = CheckedSolver(relaxed, units_of(program).tolerances(tolerances.RELAXED_GAP)).solve()
    except SolverError:
        return -np.inf
    return solved.bound if solved.status == "optimal" else -np.inf


def _with_mean_scenario(program: LinearProgram, weights: Floats) -> Linear | None:
    """Jensen's inequality, which needs the same W and recourse costs in all scenarios."""
    if not weights.sum() > 0:
        return None
    mean = program.mean_scenario(weights)
    if mean.cost.varies or mean.recourse.varies:
        return None
    return joint_program(program.first, mean, np.array([weights.sum()]))


def _without_recourse_rows(program: LinearProgram, weights: Floats) -> Linear | None:
    comm, first, owned = program.comm, program.first, program.owned
    floors = comm.concatenate(_least_costs(program.batch))
    if not np.isfinite(floors).all():
        return None
    cost = first.cost + comm.sum(program.batch.first_cost.weighted(weights[owned.start : owned.stop]))
    return replace(first.linear(), cost=cost, constant=first.constant + float(weights @ floors))


def _least_costs(batch: Batch) -> Floats:
    """Each scenario's cost with every recourse variable at its cheaper bound."""
    varies = batch.cost.mask() | batch.lower.mask() | batch.upper.mask()
    total = batch.constant.dense()[:, 0]
    for columns, scenarios in ((np.flatnonzero(varies), slice(None)), (np.flatnonzero(~varies), slice(1))):
        cost, lower, upper = (part.select(columns).dense(scenarios) for part in (batch.cost, batch.lower, batch.upper))
        total += (cost * np.where(cost > 0, lower, np.where(cost < 0, upper, 0.0))).sum(axis=1)
    return total


def probed_bound(search: Search, region: TrustRegion) -> float:
    """Cut ever further out, where the master still falls without limit, for as long as the grace lasts. Collective."""
    comm, master, first = search.comm, search.master, search.program.first
    bound = -np.inf
    with suppress(SolverError), comm.guard():
        for reach in _REACHES:
            x = comm.broadcast(master.solve(region.centre, reach * region.scale).values if comm.rank == 0 else None)
            if x is None:
                break
            search.cuts.evaluate(np.clip(x, first.lower, first.upper))
            if comm.rank == 0:
                master.solve()
            bound = comm.broadcast(master.bound())
            if bound > -np.inf:
                break
    return comm.broadcast(bound)
