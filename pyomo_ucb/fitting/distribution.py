"""A joint distribution fitted to a matrix of observations."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pyomo_ucb import tolerances
from pyomo_ucb.arrays import Floats, Ints
from pyomo_ucb.fitting.copula import Copula, fit_copula, normal_scores
from pyomo_ucb.fitting.description import describe
from pyomo_ucb.fitting.marginals.columns import Column
from pyomo_ucb.fitting.marginals.mixture import Marginal, fit_group
from pyomo_ucb.fitting.pooling import groups_of
from pyomo_ucb.fitting.regimes import regimes_of
from pyomo_ucb.fitting.relations import Relation, relations_in
from pyomo_ucb.fitting.totals import Total, steady_totals
from pyomo_ucb.program.observations import Support

FEWEST_ROWS = 5
_USUAL_MISFIT = 0.2  # a Cramér-von Mises statistic that a right fit seldom passes
MOST_ROWS = 2000  # of more, so many are used


@dataclass(frozen=True, eq=False)
class Distribution:
    """A mixture of regimes, each with its own marginals for the `free` columns, joined by one copula.

    The other columns are constant, or follow from the `relations`.
    """

    rows: Floats
    columns: list[Column]
    free: Ints
    shares: Floats  # of the regimes
    marginals: list[list[Marginal]]
    copula: Copula
    relations: list[Relation]
    totals: list[Total]

    @property
    def description(self) -> str:
        """What was fitted, as a phrase."""
        return describe(self.marginals, self.shares, self.copula, len(self.relations), len(self.columns))

    def draw(self, count: int, seed: int = 0) -> Floats:
        """So many equally likely rows. They are stratified, and so stand for it better than random ones would."""
        rng, draws = np.random.default_rng(seed), np.tile(self.rows[0], (count, 1))
        edges = np.round(np.r_[0, np.cumsum(self.shares)] * count).astype(int)
        for marginals, start, end in zip(self.marginals, edges, edges[1:], strict=False):
            if end > start and marginals:
                values = np.column_stack([marginal.stratified(end - start) for marginal in marginals])
                draws[start:end, self.free] = np.take_along_axis(values, self.copula.ranks(end - start, rng), axis=0)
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

    _completed = completed


def fit_distribution(
    rows: Floats,
    support: Support | None = None,
    names: Sequence[str] = (),
    at_least: Floats | None = None,
) -> Distribution:
    """Fit equally likely rows, of which there are at least `FEWEST_ROWS`.

    Args:
        support: the lowest and the highest value that each column can take.
        names: of the columns. Those that are entries of one Param, such as `demand[1]` and `demand[2]`, are pooled.
        at_least: for censored values, the limit that was recorded; NaN for the others. `rows` has a guess at each.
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
    relations = relations_in(rows, groups)
    free = np.setdiff1d(_uncertain(rows, groups), [relation.column for relation in relations])
    if not len(free):
        return Distribution(rows, columns, free, np.ones(1), [[]], Copula(np.eye(0), np.inf, ""), relations, [])
    shares, marginals, copula = _fit_free(rows[:, free], at_least[:, free], [columns[at] for at in free])
    totals = steady_totals(rows, columns, [np.intersect1d(group, free) for group in groups])
    return Distribution(rows, columns, free, shares, marginals, copula, relations, totals)


def _uncertain(rows: Floats, groups: Sequence[Ints]) -> Ints:
    """The columns that vary; and among yes-or-no entries of a Param, those in which a rare event was not yet seen."""
    varies = np.ptp(rows, axis=0) > 0
    for members in groups:
        values = rows[:, members]
        if np.isin(values, (0, 1)).all() and varies[members].sum() >= max(2, len(members) / 2):
            varies[members] |= values[0] == np.round(values.mean())
    return np.flatnonzero(varies)


def _fit_free(rows: Floats, at_least: Floats, columns: list[Column]) -> tuple[Floats, list[list[Marginal]], Copula]:
    groups, regimes = groups_of([column.name for column in columns]), regimes_of(rows, columns)
    scores = [normal_scores(rows[members]) for members in regimes if len(members) >= FEWEST_ROWS]
    copula = fit_copula(np.vstack(scores or [normal_scores(rows)]), groups)
    fitted: list[dict[int, Marginal]] = []
    for members in regimes:
        marginals = {}
        for group in groups:
            cells, main = np.ix_(members, group), [fitted[0][at] for at in group] if fitted else None
            correlation = copula.correlation[np.ix_(group, group)]
            found = fit_group(rows[cells], at_least[cells], [columns[at] for at in group], correlation, main)
            marginals |= dict(zip(group.tolist(), found, strict=True))
        fitted.append(marginals)
    shares = np.array([len(members) for members in regimes]) / len(rows)
    return shares, [[marginals[at] for at in range(len(columns))] for marginals in fitted], copula
