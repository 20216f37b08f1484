"""Each column of a group as a mixture of point masses and clusters."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from pyomo_ucb.arrays import Floats
from pyomo_ucb.fitting.marginals.clusters import further_clusters, main_clusters
from pyomo_ucb.fitting.marginals.columns import Column
from pyomo_ucb.fitting.marginals.curve import Curve
from pyomo_ucb.fitting.marginals.posterior import Posterior, Sample
from pyomo_ucb.fitting.marginals.splits import accepted, best_split
from pyomo_ucb.fitting.pooling import Pool, pooled_rates

_NEGLIGIBLE = 0.005  # probability
_SHARED = 0.4  # of a group's columns, and at least two: from so many, an event is taken to be possible in all


@dataclass
class Marginal:
    """`shares[key]` is the probability of a component. A key is a point mass's value, or "main", "low" or "high"."""

    column: Column
    shares: dict[float | str, float] = field(default_factory=dict)
    curves: dict[str, Curve] = field(default_factory=dict)
    family: str = ""  # of the main cluster

    def _components(self) -> tuple[list[Curve], Floats]:
        """From the lowest up, and the probability below each of them and above the last."""
        curves = [self.curves[key] if isinstance(key, str) else Curve.point(key) for key in self.shares]
        order = np.argsort([curve.mean for curve in curves], kind="stable")
        shares = np.array(list(self.shares.values()))[order]
        return [curves[at] for at in order], np.r_[0, np.cumsum(shares) / shares.sum()]

    def stratified(self, count: int) -> Floats:
        """So many values in order, each of which stands for an equal share of the probability."""
        curves, edges = self._components()
        sizes = np.diff(np.round(edges * count)).astype(int)
        parts = []
        for curve, size in zip(curves, sizes, strict=True):
            values = curve.at((np.arange(size) + 0.5) / max(size, 1))
            parts.append(values if curve.quantiles[0] == curve.quantiles[-1] else self.column.rounded(values))
        return np.sort(np.concatenate(parts))


class _Group:
    """The work on one group: each column's values that are no point mass, and what has been fitted so far."""

    def __init__(self, rows: Floats, at_least: Floats, columns: Sequence[Column], correlation: Floats) -> None:
        self.count, self._correlation = len(rows), correlation
        self.marginals = [Marginal(column) for column in columns]
        self.samples: dict[int, Sample] = {}
        for at, (column, marginal) in enumerate(zip(columns, self.marginals, strict=True)):
            order = np.argsort(rows[:, at], kind="stable")
            values, limits = rows[order, at], at_least[order, at]
            is_atom = np.isin(values, column.atoms)
            atoms, counts = np.unique(values[is_atom], return_counts=True)
            marginal.shares = dict(zip(atoms.tolist(), (counts / self.count).tolist(), strict=True))
            if not is_atom.all():
                unrounded = column.unrounded(values[~is_atom])
                self.samples[at] = Sample(
                    unrounded, limits[~is_atom] - column.step / 2, *column.open_bounds, column.step
                )

    def pool(self, members: Sequence[int]) -> Pool:
        return Pool([self.marginals[at].column.name for at in members], self._correlation[np.ix_(members, members)])

    def fit_main(self) -> dict[str, dict[int, Sample]]:
        """Fit each column's largest cluster. Returns the values that were split off, below it and above it."""
        others: dict[str, dict[int, Sample]] = {"low": {}, "high": {}}
        for at, sample in list(self.samples.items()):
            if len(sample) < 3 or np.ptp(sample.values) == 0:
                self.keep_as_observed(at)
        posteriors = {at: Posterior(sample) for at, sample in self.samples.items()}
        if not posteriors:
            return others
        splits = [best_split(posterior) for posterior in posteriors.values()]
        for at, split, is_split in zip(list(posteriors), splits, accepted(splits), strict=True):
            if is_split:
                low, high = self.samples[at].part(slice(split.cut)), self.samples[at].part(slice(split.cut, None))
                side, other, main = ("low", low, high) if len(low) < len(high) else ("high", high, low)
                others[side][at], posteriors[at] = other, Posterior(main)
        fitted = main_clusters(list(posteriors.values()), self.pool(list(posteriors)))
        for at, curve, family in zip(posteriors, *fitted, strict=True):
            marginal = self.marginals[at]
            marginal.curves["main"], marginal.family = curve, family
            marginal.shares["main"] = len(posteriors[at].sample) / self.count
        return others

    def keep_as_observed(self, at: int) -> None:
        marginal = self.marginals[at]
        for value in marginal.column.rounded(self.samples.pop(at).values).tolist():
            marginal.shares[value] = marginal.shares.get(value, 0.0) + 1 / self.count

    def fit_further(self, key: str, samples: dict[int, Sample], mains: dict[int, Curve]) -> None:
        if not samples:
            return
        members = list(samples)
        curves = further_clusters(list(samples.values()), [mains[at] for at in members], self.pool(members))
        for at, curve in zip(members, curves, strict=True):
            self.marginals[at].curves[key] = curve
            self.marginals[at].shares[key] = len(samples[at]) / self.count

    def pool_events(self) -> None:
        """Pool the probability of each event that several columns have, also for those in which it was not seen."""
        usual = _usual_components(self.marginals)
        keys = [key for each, common in zip(self.marginals, usual, strict=True) for key in each.shares if key != common]
        for key in dict.fromkeys(keys):
            is_shared = _is_shared(keys.count(key), len(self.marginals))
            members = [
                (marginal, common)
                for marginal, common in zip(self.marginals, usual, strict=True)
                if common in marginal.shares and (key in marginal.shares or (is_shared and _allows(marginal, key)))
            ]
            if len(members) < 2:
                continue
            events = np.array([marginal.shares.get(key, 0.0) for marginal, _ in members])
            trials = events + [marginal.shares[common] for marginal, common in members]
            rates = pooled_rates(events * self.count, trials * self.count)
            for (marginal, common), rate, total in zip(members, rates, trials, strict=True):
                marginal.shares[key], marginal.shares[common] = rate * total, (1 - rate) * total


def _usual_components(marginals: Sequence[Marginal]) -> list[float | str]:
    """For each column, the key of the component from which an event takes its probability."""
    if any(marginal.curves for marginal in marginals):
        return ["main"] * len(marginals)
    modes = [max(marginal.shares, key=marginal.shares.__getitem__) for marginal in marginals]
    commonest = max(modes, key=modes.count)
    have_same_values = all(len({*marginal.shares, commonest} - {0.0}) <= 1 for marginal in marginals)
    return [commonest] * len(modes) if have_same_values else modes


def _is_shared(columns: int, among: int) -> bool:
    return columns >= max(2, _SHARED * among)


def _allows(marginal: Marginal, value: float | str) -> bool:
    """Whether a column may have a point mass at this value, though it showed none."""
    column = marginal.column
    if isinstance(value, str):
        return False
    if not marginal.curves:
        return len(marginal.shares) == 1 and column.lower <= value <= column.upper
    half = column.step / 2
    held = np.diff(marginal.curves["main"].level_of(np.array([value - half, value + half])))[0]
    return value in (column.lower, column.upper) and held < _NEGLIGIBLE


def fit_group(
    rows: Floats, at_least: Floats, columns: Sequence[Column], correlation: Floats, main: Sequence[Marginal] | None
) -> list[Marginal]:
    """The marginals of a group of columns. For the rows of a smaller regime, `main` are those of the largest."""
    group = _Group(rows, at_least, columns, correlation)
    if main is None:
        others = group.fit_main()
        mains = {at: group.marginals[at].curves["main"] for at in group.samples}
        for side, samples in others.items():
            if _is_shared(len(samples), len(mains)):
                samples = {at: samples.get(at, group.samples[at].part(slice(0))) for at in mains}
            group.fit_further(side, samples, mains)
    else:
        mains = {at: marginal.curves["main"] for at, marginal in enumerate(main) if marginal.curves}
        for at in group.samples.keys() - mains.keys():
            group.keep_as_observed(at)
        group.fit_further("main", group.samples, mains)
    group.pool_events()
    return group.marginals
