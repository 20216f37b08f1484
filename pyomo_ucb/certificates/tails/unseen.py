"""What a decision may cost on the observation not yet seen. Its cost is known everywhere, and not only on the data.

The constants were chosen on simulated planning models and newsvendors; docs/evidence.md says which figures are free of
that choice.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from pyomo_ucb import tolerances
from pyomo_ucb.arrays import Floats, Ints
from pyomo_ucb.certificates.order.copies import row_labels
from pyomo_ucb.certificates.order.series import FEWEST
from pyomo_ucb.certificates.sample import Cost, Sample
from pyomo_ucb.certificates.tails.events import unseen_events
from pyomo_ucb.checks import listing

_COSTLIEST, _CHEAPEST, _EXTREME = 12, 3, 15  # how many observations of each kind are stretched
_FAR = 5.0  # times the usual reach: how far out the recourse must still be feasible
_MOST_FITTED = 400  # observations; with more, the unseen one weighs too little to be worth a simulation
_WIDE = 100  # columns; with more, a fit takes longer than most solves
_MOST_PROBES, _MOST_IF_SLOW = 200, 24  # points that each differ from a typical observation in one column


@dataclass(frozen=True)
class Unseen:
    """The range of the finite costs, on the data and at plausible points beyond them."""

    lowest: float
    highest: float
    infeasible_at: str | None  # a plausible point that has no feasible recourse
    assumptions: tuple[str, ...]
    fitted_mean: float | None = None  # the expected cost under the fitted distribution, if there is one


def unseen_costs(rows: Sample, cost: Cost, is_fitted: bool = False, is_hurried: bool = False) -> Unseen:
    """The range is that of a fitted distribution's tails, as far as the stretched observations reach too.

    Those move every column outward at once, and so tend to reach too far. They serve alone where nothing is simulated.
    `is_fitted` says that the decision came from a fitted distribution, which is then at hand. A run that
    `is_hurried` by its time limit has no time to simulate.
    """
    quick = cost if rows.stand_in is None else replace(cost, rows=rows.stand_in)
    simulates = rows.suits_fit and not is_hurried and _suits_simulation(quick.rows, is_fitted)
    simulated = _simulated(quick) if simulates else None
    stretched, infeasible_at = _stretched(rows, cost)
    mean, beyond = simulated or (None, stretched)
    if np.isfinite(stretched).all():
        beyond = np.clip(beyond, stretched.min(), stretched.max())
    costs = np.concatenate([cost.observed, beyond, _at_unseen_events(quick, is_simulated=simulated is not None)])
    costs = costs[np.isfinite(costs)]
    lowest, highest = (float(costs.min()), float(costs.max())) if len(costs) else (np.inf, np.inf)
    return Unseen(lowest, highest, infeasible_at, _assumptions(rows), mean)


def _suits_simulation(rows: Sample, is_fitted: bool) -> bool:
    """A single quantity does not: its fit can borrow from no other column, and stretching it overshoots nothing."""
    count, width = rows.data.shape
    if not (FEWEST <= count <= _MOST_FITTED and (is_fitted or width <= _WIDE)):
        return False
    varied = rows.data[:, np.ptp(rows.data, axis=0) > 0]
    return varied.shape[1] > 1 and bool(np.abs(np.corrcoef(varied.T)).min() < 1 - tolerances.EXACT_RELATION)


def _simulated(cost: Cost) -> tuple[float, Floats] | None:
    """The mean cost under the fitted distribution, and costs in its tails; None if some draw has no finite cost.

    Where many columns make the cost, its tails are the worst and the best 1/N of the simulated costs. Where one column
    makes it, the fit is less sure, so each column is also taken further out by itself.
    """
    fitted, (count, width) = cost.rows.fitted, cost.rows.data.shape
    origins, probes = _probes(cost, np.array(fitted.extremes) if width <= _WIDE else np.empty((0, width)))
    drawn = len(fitted.draws)
    origins = np.concatenate([np.arange(drawn) % count, origins])
    costs = cost.at(origins, np.vstack([fitted.draws, fitted.consistent(probes)]))
    simulated = np.sort(costs[:drawn])
    if not np.isfinite(simulated).all():
        return None
    in_tail = math.ceil(drawn / count)
    return float(simulated.mean()), np.r_[simulated[:in_tail].mean(), simulated[-in_tail:].mean(), costs[drawn:]]


def _at_unseen_events(cost: Cost, is_simulated: bool) -> Floats:
    rows = cost.rows
    values = np.array([unseen_events(rows.data, rows.names, sign) for sign in (-1, 1)])
    origins, points = _probes(cost, rows.tails.admissible(values))
    if not len(points):
        return np.empty(0)
    return cost.at(origins, rows.fitted.consistent(points) if is_simulated else points)


def _probes(cost: Cost, values: Floats) -> tuple[Ints, Floats]:
    """The observation of median cost, with one column at a time set to each of its `values` that is not NaN."""
    rows, typical = cost.rows, np.argsort(cost.observed, kind="stable")[len(cost.observed) // 2]
    sides, columns = np.nonzero(~np.isnan(values) & (values != rows.data[typical]))
    step = -(-len(columns) // (_MOST_IF_SLOW if rows.is_slow else _MOST_PROBES)) or 1
    sides, columns = sides[::step], columns[::step]
    origins = np.full(len(columns), typical)
    points = rows.data[origins]
    points[np.arange(len(columns)), columns] = values[sides, columns]
    return origins, points


def _stretched(rows: Sample, cost: Cost) -> tuple[Floats, str | None]:
    """The costs of extreme observations that are moved outward; and a point further out that is infeasible, if any."""
    tails, order = rows.tails, np.argsort(-cost.observed, kind="stable")
    share = 4 if rows.is_slow else 2 if len(order) >= 1000 else 1
    groups = order[: _COSTLIEST // share], tails.extreme_rows(_EXTREME // share), order[-_CHEAPEST // share :]
    chosen = np.unique(np.concatenate(groups))
    near, far, ends = tails.stretched(chosen), tails.stretched(chosen, _FAR), tails.at_the_ends(chosen)
    points, origins = np.vstack([near, far, ends]), np.tile(chosen, 3)[: 2 * len(chosen) + len(ends)]
    _, distinct, slot = np.unique(row_labels(np.c_[points, origins * (not rows.is_observed)]), True, True)
    costs = cost.at(origins[distinct], points[distinct])[slot]
    failing = np.flatnonzero(costs == np.inf)
    return costs[: len(near)], _described(rows, points[failing[0]], origins[failing[0]]) if len(failing) else None


def _described(rows: Sample, point: Floats, origin: int) -> str:
    """The point by its entries that have moved most."""
    moved = np.abs(point - rows.data[origin]) / np.maximum(np.ptp(rows.data, axis=0), 1e-300)
    return listing((f"{rows.names[at]} = {point[at]:.4g}" for at in np.argsort(-moved, kind="stable")), 3)


def _assumptions(rows: Sample) -> tuple[str, ...]:
    tails, names = rows.tails, np.array(rows.names)
    found = ["outcomes far beyond those observed are about as rare as the data's own tails suggest"]
    if not rows.is_observed:
        return (*found, "a number that has one sign in every scenario keeps it")
    kinds = (
        (tails.never_negative & ~tails.yes_or_no, "never negative"),
        (tails.never_positive & ~tails.never_negative, "never positive"),
        (tails.yes_or_no, "always 0 or 1"),
    )
    found += [f"{listing(names[columns])} stays as in the data, {what}" for columns, what in kinds if columns.any()]
    if np.isfinite(rows.support).any():
        found.append("no outcome lies outside the support")
    return tuple(found)
