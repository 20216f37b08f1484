"""What kind of numbers a column holds: its bounds, its step, and the values that have a probability of their own."""

from dataclasses import dataclass

import numpy as np
from scipy.special import pdtrc

from pyomo_ucb.arrays import Bools, Floats

_DECIMALS = 4  # up to which values are taken to be rounded
_FEWEST_FOR_PACKS = 6  # distinct values, from which a common divisor is no accident
_CHANCE = 0.02  # that a column shows a point mass which it does not have


@dataclass(frozen=True)
class Column:
    """`step` divides all the values, or is 0. `atoms` are its point masses, such as zero or a capacity."""

    name: str
    lower: float
    upper: float
    step: float
    atoms: Floats

    @staticmethod
    def of(name: str, values: Floats, lower: float, upper: float, is_exact: Bools | None = None) -> "Column":
        """A column keeps the sign that it always had, and one that was always a fraction stays one.

        A value that is not exact is a guess at a censored one. It may repeat another, but makes no point mass.
        """
        distinct, which = np.unique(values, return_inverse=True)
        counts = np.maximum(np.bincount(which, is_exact), 1)
        lower = max(lower, 0.0) if distinct[0] >= 0 else lower
        upper = min(upper, 0.0) if distinct[-1] <= 0 else upper
        upper = 1.0 if distinct[0] >= 0 and 0.5 < distinct[-1] <= 1 and upper == np.inf else upper
        lower, upper, step = min(lower, distinct[0]), max(upper, distinct[-1]), _step(distinct)
        is_atom = _are_atoms(distinct, counts, step, (distinct == lower) | (distinct == upper))
        # A point mass at an extreme is a floor or a cap.
        if not is_atom.all():
            lower = distinct[0] if is_atom[0] and counts[0] > 2 else lower
            upper = distinct[-1] if is_atom[-1] and counts[-1] > 2 else upper
        return Column(name, float(lower), float(upper), step, distinct[is_atom])

    @property
    def open_bounds(self) -> tuple[float, float]:
        """Those of the values before they were rounded."""
        return self.lower - self.step / 2, self.upper + self.step / 2

    def unrounded(self, ordered: Floats) -> Floats:
        """Sorted values, with those that are equal spread evenly over their step."""
        _, starts, which, counts = np.unique(ordered, return_index=True, return_inverse=True, return_counts=True)
        return ordered + self.step * ((np.arange(len(ordered)) - starts[which] + 0.5) / counts[which] - 0.5)

    def rounded(self, values: Floats) -> Floats:
        if not self.step:
            return np.clip(values, self.lower, self.upper)
        first, last = np.ceil(self.lower / self.step - 1e-9), np.floor(self.upper / self.step + 1e-9)
        multiples = np.clip(np.round(values / self.step), first, last) * self.step + 0.0
        return multiples if self.step % 1 == 0 else np.round(multiples, _DECIMALS)


def _step(distinct: Floats) -> float:
    for decimals in range(_DECIMALS + 1):
        scaled = distinct * 10**decimals
        if np.abs(scaled).max() < 2**52 and (np.round(distinct, decimals) == distinct).all():
            divisor = np.gcd.reduce(np.round(scaled).astype(np.int64)) if len(distinct) >= _FEWEST_FOR_PACKS else 1
            return float(divisor / 10**decimals)
    return 0.0


def _are_atoms(distinct: Floats, counts: Floats, step: float, is_at_bound: Bools) -> Bools:
    """Values that recur more often than rounding explains, and those that stand alone at a bound."""
    if len(distinct) <= 2:
        return np.ones(len(distinct), dtype=bool)
    if step == 0:
        is_atom = (counts > 1) | is_at_bound
    else:
        totals = np.r_[0, np.cumsum(counts)]
        starts, ends = (np.searchsorted(distinct, distinct + side * 2.5 * step) for side in (-1, 1))
        nearby = totals[ends] - totals[starts] - counts
        neighbours = np.where(np.diff(distinct) < 1.5 * step, counts[1:], 0)
        previous = np.where(np.diff(distinct) < 1.5 * step, counts[:-1], 0)
        busiest = np.maximum(np.r_[neighbours, 0], np.r_[0, previous])
        # Counts with a low mean fall steeply from zero, and that is no point mass.
        rate = np.maximum(busiest * np.where(is_at_bound, 2, 1), counts.sum() * step / (distinct[-1] - distinct[0]))
        is_atom = (counts > 2) & (len(distinct) * pdtrc(np.maximum(counts - 2, 0), rate) < _CHANCE)
        is_atom |= is_at_bound & (nearby == 0)
    return is_atom if (~is_atom).sum() > 2 else np.ones(len(distinct), dtype=bool)
