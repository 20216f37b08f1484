"""A joint distribution fitted to a matrix of observations."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pyomo_ucb import tolerances
from pyomo_ucb.arrays import Floats, Ints
from pyomo_ucb.fitting.copula import fit_copula, normal_scores
from pyomo_ucb.fitting.description import describe
from pyomo_ucb.fitting.marginals.columns import Column
from pyomo_ucb.fitting.marginals.mixture import Marginal, fit_group
from pyomo_ucb.fitting.pooling import groups_of
from pyomo_ucb.fitting.regimes import Regime, regimes_of
from pyomo_ucb.fitting.relations import Relation, relations_in
from pyomo_ucb.fitting.totals import Total, steady_totals
from pyomo_ucb.program.data.observations import Support

FEWEST_ROWS = 5
_USUAL_MISFIT = 0.2  # a Cramér-von Mises statistic that a right fit seldom passes
_FEWEST_FOR_COPULA = 10  # a regime with fewer rows takes that of the largest
_FEWEST_EVENTS = 3  # that must coincide to show a relation
MOST_ROWS = 2000  # of more, so many are used


@dataclass(frozen=True, eq=False)
class Distribution:
    """A mixture of regimes, each of which is a distribution of the `free` columns.

    The other columns are constant, or follow from the `relations`.
    """

    rows: Floats
    columns: list[Column]
    free: Ints
    regimes: list[Regime]  # the largest first; none if no column is free
    relations: list[Relation]
    totals: list[Total]

    @property
    def description(self) -> str:
        """What was fitted, as a phrase."""
        return describe(self.regimes, len(self.relations), len(self.columns))

    def draw(self, count: int, seed: int = 0) -> Floats:
        """So many equally likely rows. They are stratified, and so stand for it better than random ones would."""
        rng, draws = np.random.default_rng(seed), np.tile(self.rows[0], (count, 1))
        edges = np.round(np.cumsum([0, *(regime.share for regime in self.regimes)]) * count).astype(int)
        for regime, start, end in zip(self.regimes, edges[:-1], edges[1:], strict=True):
            if end > start:
                draws[start:end, self.free] = regime.draw(end - start, rng)
        for total in self.totals:
            total.impose(draws)
        return self.completed(draws[rng.permutation(count)])

    def doubt(self, draws: Floats) -> float:
        """The share of the distance from the draws to the data that chance does not explain.

        It is measured on each Param's total, by the Cramér-von Mises statistic, and the largest counts.
        """
        groups, misfits = groups_of([column.name for column in self.columns]), []
        for members in groups:
            observed, drawn = (np.sort(rows[:, members].sum(axis=1)) for rows in (self.rows, draws))
            points = observed + tolerances.EXACT_RELATION * np.ptp(self.rows[:, members], axis=0).sum()
            apart = np.searchsorted(drawn, points, "right") / len(drawn)
            apart -= np.searchsorted(observed, points, "right") / len(observed)
            misfits.append(apart @ apart)
        usual = _USUAL_MISFIT * (1 + np.log(len(groups)) / 2)
        return float(1 - usual / max(*misfits, usual))

    def completed(self, draws: Floats) -> Floats:
        """With the columns that follow from others. A draw that this makes impossible gives way to an observation."""
        is_possible = np.ones(len(draws), dtype=bool)
        for relation in self.relations:
            column, values = self.columns[relation.column], relation.values(draws)
            allowed = np.clip(values, column.lower, column.upper)
            if column.step >= 1:
                allowed = np.round(allowed)
            with np.errstate(invalid="ignore"):
                error = np.abs(values - allowed)
            is_possible &= error <= tolerances.EXACT_RELATION * np.ptp(self.rows[:, relation.column])
            draws[:, relation.column] = allowed
        observed = self.rows[:, self.free]
        scale = np.maximum(observed.std(axis=0), 1e-300)
        for at in np.flatnonzero(~is_possible):
            draws[at] = self.rows[(((observed - draws[at, self.free]) / scale) ** 2).sum(axis=1).argmin()]
        return draws


def fit_distribution(
    rows: Floats,
    support: Support | None = None,
    names: Sequence[str] = (),
    at_least: Floats | None = None,
    has_copies: bool = False,
) -> Distribution:
    """Fit equally likely rows, of which there are at least `FEWEST_ROWS`.

    Args:
        support: the lowest and the highest value that each column can take.
        names: of the columns. Those that are entries of one Param, such as `demand[1]` and `demand[2]`, are pooled.
        at_least: for censored values, the limit that was recorded; NaN for the others. `rows` has a guess at each.
        has_copies: whether one quantity may stand in several columns, as in a model's coefficients. If not, two rare
            events that coincided once or twice are not taken to be one.
    """
    count, width = rows.shape
    names = list(names) or [f"column[{at}]" for at in range(width)]
    lower, upper = (np.broadcast_to(end, width) for end in support or (-np.inf, np.inf))
    used = np.sort(np.random.default_rng(0).permutation(count)[:MOST_ROWS])
    at_least = np.broadcast_to(np.nan, rows.shape) if at_least is None else at_least
    columns = [
        Column.of(names[at], rows[:, at], lower[at], upper[at], np.isnan(at_least[:, at])) for at in range(width)
    ]
    rows, at_least = rows[used], at_least[used]
    groups = groups_of(names)
    relations = relations_in(rows, groups, 1 if has_copies else _FEWEST_EVENTS)
    free = np.setdiff1d(_uncertain(rows, groups), [relation.column for relation in relations])
    regimes = _fit_free(rows[:, free], at_least[:, free], [columns[at] for at in free]) if len(free) else []
    totals = steady_totals(rows, columns, [np.intersect1d(group, free) for group in groups])
    return Distribution(rows, columns, free, regimes, relations, totals)


def _uncertain(rows: Floats, groups: Sequence[Ints]) -> Ints:
    """The columns that vary, and those in which a failure that most other entries of their Param have was not seen."""
    low, high = rows.min(axis=0), rows.max(axis=0)
    varies, is_two_valued = low < high, ((rows == low) | (rows == high)).all(axis=0)
    for members in groups:
        seen = members[varies[members]]
        if not is_two_valued[members].all() or len(seen) < max(2, len(members) / 2) or low[seen].any():
            continue
        if (rows[:, seen] == 0).mean() >= 0.5:  # the rare value is the higher one
            varies[members] |= (high[members] == 0) & (np.ptp(high[seen]) == 0)
        else:
            varies[members] |= (high[members] == high[seen[0]]) if np.ptp(high[seen]) == 0 else high[members] > 0
    return np.flatnonzero(varies)


def _fit_free(rows: Floats, at_least: Floats, columns: list[Column]) -> list[Regime]:
    groups = groups_of([column.name for column in columns])
    regimes: list[Regime] = []
    parts = regimes_of(rows, columns)
    for members in parts:
        has_own_copula = not regimes or len(members) >= _FEWEST_FOR_COPULA
        copula = fit_copula(normal_scores(rows[members]), groups) if has_own_copula else regimes[0].copula
        marginals: dict[int, Marginal] = {}
        for group in groups:
            cells, main = np.ix_(members, group), [regimes[0].marginals[at] for at in group] if regimes else None
            found = fit_group(rows[cells], at_least[cells], [columns[at] for at in group], copula.among(group), main)
            marginals |= dict(zip(group.tolist(), found, strict=True))
        share = (len(members) + 0.5) / (len(rows) + 0.5 * len(parts))  # under Jeffreys's prior
        regimes.append(Regime(share, [marginals[at] for at in range(len(columns))], copula))
    return regimes
