"""Columns that are exact functions of others: totals, shares that sum to 1, multiples, products and ratios."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from graphlib import TopologicalSorter

import numpy as np

from pyomo_ucb import tolerances
from pyomo_ucb.arrays import Floats, Ints

_SPARE = 4  # distinct rows beyond a relation's coefficients, from which it is no accident


@dataclass(frozen=True)
class Relation:
    """`column = constant + Σ coefficient·source`, or the same between their logarithms."""

    column: int
    sources: Ints
    coefficients: Floats
    constant: float
    signs: Floats | None = None  # of all the columns, where the relation is between logarithms

    def values(self, rows: Floats) -> Floats:
        if self.signs is None:
            return self.constant + rows[:, self.sources] @ self.coefficients
        with np.errstate(all="ignore"):
            logs = self.constant + np.log(np.abs(rows[:, self.sources])) @ self.coefficients
            return self.signs[self.column] * np.exp(logs)


def relations_in(rows: Floats, groups: Sequence[Ints], fewest_events: int) -> list[Relation]:
    """Each relation uses only columns that are free, or that an earlier one gives.

    It gives a column that leaves its commonest value in at least `fewest_events` rows.
    """
    found: dict[int, Relation] = {}
    varied = np.flatnonzero(np.ptp(rows, axis=0) > 0)
    # The first columns stay free. The largest share is the one least likely to be pushed out of its bounds.
    order = varied[np.argsort(np.abs(rows[:, varied]).mean(axis=0), kind="stable")]
    signs = np.sign(rows[0]) * (np.sign(rows) == np.sign(rows[0])).all(axis=0)
    for used_signs in (None, signs):
        values = rows if used_signs is None else np.log(np.where(signs != 0, np.abs(rows), 1.0))
        usable = order[np.ptp(values, axis=0)[order] > 0]
        searches = [(_multiples, usable), *((_combinations, members) for members in groups)]
        for search, members in searches + [(_combinations, usable)] * (len(groups) > 1):
            for column, sources in search(values, usable[np.isin(usable, members)]):
                events = len(rows) - np.unique(rows[:, column], return_counts=True)[1].max()
                if column in found or events < fewest_events:
                    continue
                relation = _solved(values, column, sources, used_signs)
                if relation is not None and not _leads_to(column, relation, found):
                    found[column] = relation
                    usable = usable[usable != column]
    sorter = TopologicalSorter({column: relation.sources.tolist() for column, relation in found.items()})
    return [found[column] for column in sorter.static_order() if column in found]


def _leads_to(column: int, relation: Relation, found: dict[int, Relation]) -> bool:
    """Whether the relation uses the column, directly or through those that were found."""
    return any(at == column or (at in found and _leads_to(column, found[at], found)) for at in relation.sources)


def _unit_columns(values: Floats) -> Floats:
    centred = values - values.mean(axis=0)
    centred /= np.abs(centred).max(axis=0)
    return centred / np.linalg.norm(centred, axis=0)


def _multiples(values: Floats, columns: Ints) -> Iterator[tuple[int, Ints]]:
    """Pairs, which show even where there are more columns than rows."""
    unit = _unit_columns(values[:, columns])
    for start in range(0, len(columns), 1000):
        is_parallel = np.abs(unit[:, start : start + 1000].T @ unit) > 1 - tolerances.EXACT_RELATION**2
        for at, first in enumerate(is_parallel.argmax(axis=1), start):
            if first < at:
                yield int(columns[at]), columns[[first]]


def _combinations(values: Floats, columns: Ints) -> Iterator[tuple[int, Ints]]:
    """By Gram-Schmidt, as long as the rows outnumber the free columns. Past that, only a constant total shows."""
    unit = _unit_columns(values[:, columns])
    basis = np.empty((len(values), 0))
    free: list[int] = []
    for at, vector in enumerate(unit.T):
        if len(free) + _SPARE >= len(values):
            rest = np.r_[free, np.arange(at, len(columns))].astype(int)
            if len(rest) > 2:
                yield int(columns[rest[-1]]), columns[rest[:-1]]
            return
        for _ in range(2):
            vector = vector - basis @ (basis.T @ vector)
        if (length := np.linalg.norm(vector)) < tolerances.EXACT_RELATION:
            yield int(columns[at]), columns[free]
        else:
            basis = np.column_stack([basis, vector / length])
            free.append(at)


def _solved(values: Floats, column: int, sources: Ints, signs: Floats | None) -> Relation | None:
    """The relation, if it holds and the rows are varied enough to rule out an accident."""
    target, given = values[:, column], values[:, sources]
    if len(sources) + _SPARE >= len(values):
        coefficients = -np.ones(len(sources))
    else:
        scale = given.std(axis=0)
        standard = np.linalg.lstsq((given - given.mean(axis=0)) / scale, target - target.mean())[0]
        is_used = np.abs(standard) > 100 * tolerances.EXACT_RELATION * target.std()
        sources, given, coefficients = sources[is_used], given[:, is_used], (standard / scale)[is_used]
        is_whole = np.abs(coefficients - np.round(coefficients)) < tolerances.EXACT_RELATION * np.abs(coefficients)
        coefficients = np.where(is_whole, np.round(coefficients), coefficients)
    rest = target - given @ coefficients
    if not len(sources) or rest.std() > 10 * tolerances.EXACT_RELATION * target.std():
        return None
    return Relation(column, sources, coefficients, float(np.median(rest)), signs)
