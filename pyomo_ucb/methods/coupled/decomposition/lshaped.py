"""The L-shaped method for coupled scenarios, with a box trust region on an exact penalty function."""

import numpy as np

from pyomo_ucb import tolerances
from pyomo_ucb.methods.coupled.decomposition.explorer import Explorer, explore
from pyomo_ucb.methods.coupled.search import Search, Unsettled
from pyomo_ucb.methods.run.solvers import why_stopped

_FIRST_RADIUS = 0.3  # in the sizes of the variables
_PROVE_EVERY = 10  # iterations
_MOST_STALLS = 40  # iterations in a row that add no cut. Each one widens the box


def solve_lshaped(search: Search) -> None:
    """Collective."""
    explore(search, _descend)


def _descend(search: Search, explorer: Explorer) -> None:
    _descend_relaxed(search, explorer)
    if search.task.first.integer.any():
        _repeat_integer_master(search, explorer)


def _descend_relaxed(search: Search, explorer: Explorer) -> None:
    has_integers = bool(search.task.first.integer.any())
    centre, radius, stalls = explorer.first, _FIRST_RADIUS, 0
    sizes = explorer.sizes(centre.values)
    while not search.is_finished and stalls < _MOST_STALLS:
        proposal, factor = explorer.near(centre.values, radius * sizes)
        assert proposal.values is not None
        point, merit = explorer.evaluate(proposal.values), centre.merit(search.multipliers)
        predicted, achieved = merit - proposal.objective, merit - point.merit(search.multipliers)
        step = np.abs(point.values - centre.values)[: len(sizes)] / sizes
        radius *= factor
        if point.is_modelled or achieved > 0 or merit == np.inf:
            is_at_the_edge = step.max() > 0.99 * radius
            radius *= 2 if point.is_modelled or (is_at_the_edge and achieved >= 0.5 * predicted) else 1
            centre, sizes = point, np.maximum(sizes, explorer.sizes(point.values))
            explorer.master.prune()
        elif np.isfinite(achieved) and achieved < -predicted:
            radius /= 2
        stalls = stalls + 1 if point.is_modelled else 0
        accuracy = search.tolerances.at_least(tolerances.RELAXED_GAP if has_integers else 0.0)
        is_close = accuracy.closes(min(search.objective, centre.merit(search.multipliers)), proposal.objective)
        is_last = search.run.stop_reason(search.iterations + 1) is not None
        if is_close or is_last or search.iterations % _PROVE_EVERY == _PROVE_EVERY - 1:
            explorer.prove()
        if is_last or (search.run.options.time_limit and (search.iterations + 1).bit_count() == 1):
            explorer.find_any_decision(point)
        search.end_iteration()
        if has_integers and accuracy.closes(centre.merit(search.multipliers), search.bound):
            return


def _repeat_integer_master(search: Search, explorer: Explorer) -> None:
    while not search.is_finished:
        gap, proposal = search.gap, explorer.prove(is_relaxed=False)
        if proposal.status == "stopped":
            search.stop = why_stopped(search.run)
            return
        if proposal.values is None:
            raise Unsettled(proposal.status)
        point = explorer.evaluate(proposal.values)
        search.end_iteration()
        if point.is_modelled and not search.gap < gap:
            break
