"""What a decision may cost on the row not yet seen. The cost is known everywhere, and not only on the data."""

from dataclasses import dataclass

import numpy as np

from pyomo_ucb.arrays import Floats
from pyomo_ucb.certificates.copies import row_labels
from pyomo_ucb.certificates.sample import Cost, Sample
from pyomo_ucb.checks import listing

_COSTLIEST, _CHEAPEST, _EXTREME = 12, 3, 15  # how many rows of each kind are stretched
_FAR = 5.0  # times the usual reach: how far out the recourse must still be feasible


@dataclass(frozen=True)
class Unseen:
    """The range of the finite costs, on the data and on stretched rows."""

    lowest: float
    highest: float
    infeasible_at: str | None  # a plausible row that has no feasible recourse
    assumptions: tuple[str, ...]


def unseen_costs(rows: Sample, cost: Cost) -> Unseen:
    costs, few = cost.observed, rows.is_slow
    tails, order, share = rows.tails, np.argsort(-costs, kind="stable"), 4 if few else 2 if len(costs) >= 1000 else 1
    groups = order[: _COSTLIEST // share], tails.extreme_rows(_EXTREME // share), order[-_CHEAPEST // share :]
    chosen = np.unique(np.concatenate(groups))
    near, far, ends = tails.stretched(chosen), tails.stretched(chosen, _FAR), tails.at_the_ends(chosen)
    points, origins = np.vstack([near, far, ends]), np.tile(chosen, 3)[: 2 * len(chosen) + len(ends)]
    _, distinct, slot = np.unique(row_labels(np.c_[points, origins * (rows.signless is not None)]), True, True)
    found = cost.at(origins[distinct], points[distinct])[slot]
    finite = np.concatenate([found[: len(near)], costs])
    finite = finite[np.isfinite(finite)]
    lowest, highest = (float(finite.min()), float(finite.max())) if len(finite) else (np.inf, np.inf)
    failing = np.flatnonzero(found == np.inf)
    where = _described(rows, points[failing[0]], origins[failing[0]]) if len(failing) else None
    return Unseen(lowest, highest, where, _assumptions(rows))


def _described(rows: Sample, point: Floats, origin: int) -> str:
    """The point by its entries that have moved most."""
    moved = np.abs(point - rows.data[origin]) / np.maximum(np.ptp(rows.data, axis=0), 1e-300)
    return listing((f"{rows.names[at]} = {point[at]:.4g}" for at in np.argsort(-moved, kind="stable")), 3)


def _assumptions(rows: Sample) -> tuple[str, ...]:
    tails, names = rows.tails, np.array(rows.names)
    found = ["outcomes far beyond those observed are about as rare as the data's own tails suggest"]
    if rows.signless is not None:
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
