"""The total of columns that compete, such as the demands for substitutes.

It varies far less than its terms do, which a copula gets wrong. So it is fitted too, and draws are scaled to it.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pyomo_ucb.arrays import Floats, Ints
from pyomo_ucb.fitting.copula import ranks
from pyomo_ucb.fitting.marginals.columns import Column
from pyomo_ucb.fitting.marginals.mixture import Marginal, fit_group

_STEADY = 0.5  # of the sum of the columns' variances: a total with less is fitted


@dataclass(frozen=True)
class Total:
    members: Ints
    columns: list[Column]
    marginal: Marginal

    def impose(self, draws: Floats) -> None:
        """Scale each draw in place, so that the totals keep their order and get their fitted distribution."""
        values = draws[:, self.members]
        totals = values.sum(axis=1)
        wanted = self.marginal.stratified(len(draws))[ranks(totals)]
        values *= np.divide(wanted, totals, out=np.ones(len(draws)), where=totals > 0)[:, None]
        for at, column, scaled in zip(self.members, self.columns, values.T, strict=True):
            draws[:, at] = column.rounded(scaled)


def steady_totals(rows: Floats, columns: Sequence[Column], groups: Sequence[Ints]) -> list[Total]:
    found = []
    for members in groups:
        own, totals = [columns[at] for at in members], rows[:, members].sum(axis=1)
        can_be_scaled = all(column.lower >= 0 and not column.atoms.any() for column in own)
        if can_be_scaled and 0 < totals.var() < _STEADY * rows[:, members].var(axis=0).sum():
            column, nowhere = Column.of("total", totals, 0.0, np.inf), np.full((len(rows), 1), np.nan)
            found.append(Total(members, own, fit_group(totals[:, None], nowhere, [column], np.eye(1), None)[0]))
    return found
