"""Progressive hedging for coupled scenarios.

Each batch of scenarios minimises its Lagrangian, `cost + Σ λ·g` under the worst-case weights so far, with the usual
multipliers and proximal term on its own copy of x. The multipliers λ of the requirements come from an outer
cutting-plane step. The average decision need not meet the requirements, so it is repaired: the cuts choose the best
point that is no farther from it than the batches are.
"""

from dataclasses import dataclass

import numpy as np

from pyomo_ucb import tolerances
from pyomo_ucb.arrays import Floats
from pyomo_ucb.backends.model import Affine, Model
from pyomo_ucb.methods.coupled.decomposition.explorer import Explorer, Point, explore
from pyomo_ucb.methods.coupled.risk import Mean
from pyomo_ucb.methods.coupled.search import CoupledTask, Search
from pyomo_ucb.methods.hedging.bundles import Bundle, Pull
from pyomo_ucb.program.batch import Batch

_BATCH_SIZE = 3000  # rows and columns
_FEWEST_BATCHES = 4
_FIRST_RADIUS = 0.3  # in the sizes of the variables
_PATIENCE = 25  # iterations in which the gap must fall by a third
_MOST_REPAIRS = 3  # in one iteration


def solve_hedging(search: Search) -> None:
    """Collective."""
    explore(search, _hedge)


@dataclass(frozen=True)
class _Scenarios:
    """As `Copies` whose costs are followed by each scenario's g."""

    task: CoupledTask
    batch: Batch

    def add_to(self, model: Model, x: Affine) -> Affine:
        return Affine.stack(self.task.requirements.add_to(model, x, self.batch))


def _bundles(search: Search) -> list[Bundle]:
    task, relaxed = search.task, search.task.marked.relaxed
    owned, size = relaxed.owned, search.run.options.batch_size
    size = size or int(np.clip(_BATCH_SIZE // max(relaxed.scenario_size, 1), 1, -(-len(relaxed) // _FEWEST_BATCHES)))
    bundles = []
    for start in range(owned.start, owned.stop, size):
        span = slice(start, min(start + size, owned.stop))
        scenarios = _Scenarios(task, task.marked.batch.take(slice(start - owned.start, span.stop - owned.start)))
        bundles.append(Bundle(relaxed, search.run, scenarios, span, (span.stop - start) / len(relaxed), moving=False))
    return bundles


def _hedge(search: Search, explorer: Explorer) -> None:
    task, units = search.task, search.task.marked.units
    bundles, point, width = _bundles(search), explorer.first, len(task.first)
    masses = task.comm.concatenate(np.array([bundle.mass for bundle in bundles]))
    sizes = explorer.sizes(point.values)
    scale, average = sizes[:width] * units, explorer.source.decision(point.values)
    spread = (float(point.outcomes.costs.std()) if point.outcomes else 0.0) or task.unit
    strength = search.run.options.rho or spread / (width * scale**2)
    duals, radius = np.zeros((len(bundles), width)), _FIRST_RADIUS
    gaps: list[float] = []
    weights = np.tile(task.program.probabilities, (1 + len(task.sizes), 1)).T
    while not search.is_finished:
        point = _repaired(explorer, point, average / units, radius, sizes)
        weights += (_worst_weights(task, point, weights) - weights) * 2 / (len(gaps) + 2)
        pull = Pull(average, strength * np.ones(width), max(radius, tolerances.LENIENCY) * scale / 8)
        mine = [_pulled(search, bundle, own, weights, pull) for bundle, own in zip(bundles, duals, strict=True)]
        decisions = task.comm.concatenate(np.reshape(mine, (len(bundles), width)))
        before, average = average, masses @ decisions
        duals += strength * (np.reshape(mine, duals.shape) - average)
        radius = max(float((np.abs(decisions - before) / scale).max()), tolerances.LENIENCY)
        explorer.prove(is_relaxed=False)
        explorer.find_any_decision(point)
        search.end_iteration()
        gaps.append(search.gap)
        if len(gaps) > _PATIENCE and not gaps[-1] < 2 / 3 * gaps[-1 - _PATIENCE]:
            search.run.note(f"Progressive hedging stalled at a gap of {search.gap:.2g}.")
            return


def _repaired(explorer: Explorer, last: Point, average: Floats, radius: float, sizes: Floats) -> Point:
    """The best point near the average decision that the cuts know of."""
    centre, widths = np.append(average, last.values[len(average) :]), radius * sizes
    widths[len(average) :] = sizes[len(average) :]
    if explorer.source.task.first.integer.any():
        explorer.near(centre, widths)  # for the multipliers, which an integer program does not give
    for _ in range(_MOST_REPAIRS):
        values = explorer.near(centre, widths, is_relaxed=False)[0].values
        assert values is not None
        if (point := explorer.evaluate(values)).is_modelled:
            break
    return point


def _worst_weights(task: CoupledTask, point: Point, otherwise: Floats) -> Floats:
    """Scenarios × outcomes: the weights of the cost and of each g at this point."""
    if (outcomes := point.outcomes) is None:
        return otherwise
    of_excess = (
        risk.weights_at(outcomes.excess[:, each.side]) for each, risk in zip(task.requirements, task.risks, strict=True)
    )
    return np.column_stack([Mean(task.relaxed.sets).worst_case(outcomes.costs), *of_excess])


def _pulled(search: Search, bundle: Bundle, duals: Floats, weights: Floats, pull: Pull) -> Floats:
    """The batch's decision; the average where its Lagrangian has no optimum."""
    own = weights[bundle.span] / bundle.mass
    on_outcomes = np.append(own[:, 0], (own[:, 1:] * search.multipliers).ravel())
    reply = bundle.pulled(search.task.first.cost + duals, on_outcomes, pull, pull)
    return pull.centre if reply.x is None else reply.x
