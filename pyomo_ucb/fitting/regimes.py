"""Kinds of observation, such as promotions or outages, that move many columns at once."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pyomo_ucb.arrays import Bools, Floats, Ints
from pyomo_ucb.fitting.copula import Copula, NestedCopula, ranks
from pyomo_ucb.fitting.marginals.columns import Column
from pyomo_ucb.fitting.marginals.mixture import Marginal
from pyomo_ucb.fitting.marginals.posterior import Posterior, Sample
from pyomo_ucb.fitting.marginals.splits import FEWEST_TO_SPLIT, best_split

_MOST = 4
_DIRECTIONS = 3  # the principal components along which clusters are sought
_LOG_ODDS = 0.0  # that a split must have
_SHIFT = 3.0  # the t statistic from which a column counts as moved


@dataclass(frozen=True)
class Regime:
    """`share` is its probability."""

    share: float
    marginals: list[Marginal]
    copula: Copula | NestedCopula

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        values = np.column_stack([marginal.stratified(count) for marginal in self.marginals])
        return np.take_along_axis(values, ranks(self.copula.draw(count, rng)), axis=0)


def regimes_of(rows: Floats, columns: Sequence[Column]) -> list[Ints]:
    """The rows of each regime, the largest first. Most data have one."""
    varied = [at for at, column in enumerate(columns) if len(np.unique(rows[:, at])) > 2]
    waiting: list[Ints] = [np.arange(len(rows))]
    found: list[Ints] = []
    if len(varied) < 2:
        return waiting
    values = np.column_stack([_less_skewed(rows[:, at], columns[at]) for at in varied])
    while waiting:
        members = waiting.pop(0)
        side = _parted(values[members]) if len(found) + len(waiting) + 1 < _MOST else None
        if side is None:
            found.append(members)
        else:
            waiting += [members[side], members[~side]]
    return sorted(found, key=len, reverse=True)


def _less_skewed(values: Floats, column: Column) -> Floats:
    is_one_sided = np.isfinite(column.lower) and column.upper == np.inf
    return np.sqrt(values - column.lower) if is_one_sided else values


def _parted(values: Floats) -> Bools | None:
    """The rows of one of two clusters, if a leading principal component shows them."""
    values = values[:, np.ptp(values, axis=0) > 0]
    count, width = values.shape
    if count < FEWEST_TO_SPLIT or width < 2:
        return None
    standard = (values - values.mean(axis=0)) / values.std(axis=0)
    components = np.linalg.svd(standard, full_matrices=False)[0].T[: min(_DIRECTIONS, width - 1)]
    best, most = None, _LOG_ODDS
    for number, scores in enumerate(components):
        order = np.argsort(scores, kind="stable")
        split = best_split(Posterior(Sample(scores[order], np.full(count, np.nan), -np.inf, np.inf)))
        side = np.isin(np.arange(count), order[: split.cut])
        log_odds = split.log_odds - 1.5 * number
        if log_odds > most and _moved_columns(standard, side) >= min(width, max(3, width / 4)):
            best, most = side, log_odds
    return best


def _moved_columns(values: Floats, side: Bools) -> int:
    one, other = values[side], values[~side]
    within = (len(one) * one.var(axis=0) + len(other) * other.var(axis=0)) / (len(values) - 2)
    error = np.sqrt(within * (1 / len(one) + 1 / len(other)))
    return int((np.abs(np.median(one, axis=0) - np.median(other, axis=0)) > _SHIFT * error).sum())
