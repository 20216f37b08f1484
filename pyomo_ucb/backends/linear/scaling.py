"""Units for a program's rows, variables and costs in which a solver's absolute tolerances mean what they should.

All factors are powers of two, so that scaling changes no digit. A program that is well scaled is left as it is.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from pyomo_ucb.arrays import Bools, Floats, Ints
from pyomo_ucb.backends.model import Linear

_USUAL_ENTRIES = 2.0**-10, 2.0**13
_USUAL_SIZES = 2.0**-6, 2.0**20  # of a typical side or bound
_TARGET = 3.0  # the binary logarithm of a typical side, once scaled
_LOOSE = 8.0  # binary orders by which a limit may exceed the rest and still say how large its variables are
_WIDE = 2.0**17  # the ratio of largest to smallest cost from which every answer needs checking
_EXTREME = 2.0**26  # the same, from which a sum that holds the largest loses the smallest


@dataclass(frozen=True)
class Outline:
    """The sizes of a program's numbers. A `held` column keeps its unit, as an integer must."""

    rows: Ints
    columns: Ints
    entries: Floats
    row_lower: Floats
    row_upper: Floats
    lower: Floats
    upper: Floats
    held: Bools

    @staticmethod
    def of(program: Linear) -> "Outline":
        matrix = program.matrix if isinstance(program.matrix, sp.csr_array) else sp.csr_array(program.matrix)
        rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
        bounds = program.row_lower, program.row_upper, program.lower, program.upper
        return Outline(rows, matrix.indices, matrix.data, *bounds, program.integer_mask)


@dataclass(frozen=True)
class Scaling:
    """Row i is multiplied by `rows[i]`, and variable j is counted in units of `columns[j]`."""

    rows: Floats
    columns: Floats

    def matrix(self, matrix: object) -> sp.csr_array:
        return sp.csr_array(sp.diags_array(self.rows) @ sp.csr_array(matrix) @ sp.diags_array(self.columns))

    def applied(self, program: Linear) -> Linear:
        return replace(
            program,
            cost=program.cost * self.columns,
            lower=program.lower / self.columns,
            upper=program.upper / self.columns,
            matrix=self.matrix(program.matrix),
            row_lower=program.row_lower * self.rows,
            row_upper=program.row_upper * self.rows,
        )


def power_of_two(size: float) -> float:
    """The largest that is at most `size`."""
    return float(2.0 ** np.floor(np.log2(size)))


def row_factors(matrix: Any, units: Floats) -> Floats:
    """Powers of two that bring rows of extreme size near 1. A column whose unit is given as 0 is not counted."""
    if sp.issparse(matrix):
        largest = np.zeros(matrix.shape[0])
        rows = np.repeat(np.arange(len(largest)), np.diff(matrix.indptr))
        np.maximum.at(largest, rows, np.abs(matrix.data) * units[matrix.indices])
    else:
        largest = np.abs(matrix * units).max(axis=1)
    largest[largest == 0] = 1.0
    return 2.0 ** np.round(np.log2(np.clip(largest, 2.0**-4, 2.0**12) / largest))


def _reach(lower: Floats, upper: Floats) -> Floats:
    """The larger finite end of each interval, in size; 0 if there is none."""
    ends = np.abs(np.array([lower, upper]))
    ends[ends == np.inf] = 0.0
    return ends.max(axis=0)


def _is_usual(outline: Outline) -> bool:
    """A small entry does no harm while its row and its column each have a larger one."""
    entries = np.abs(outline.entries) * ~outline.held[outline.columns]
    for owners in (outline.rows, outline.columns) if len(entries) else ():
        largest = np.zeros(owners.max() + 1)
        np.maximum.at(largest, owners, entries)
        if largest.max() > _USUAL_ENTRIES[1] or (largest[largest > 0] < _USUAL_ENTRIES[0]).any():
            return False
    bounds = _reach(outline.lower, outline.upper)[~outline.held]
    sizes = np.concatenate([_reach(outline.row_lower, outline.row_upper), bounds])
    sizes = np.sort(sizes[sizes > 0])
    if not len(sizes):
        sizes = np.sort(np.abs(outline.entries[outline.entries != 0]))
    return not len(sizes) or (sizes[len(sizes) // 8] >= _USUAL_SIZES[0] and sizes[len(sizes) // 2] <= _USUAL_SIZES[1])


def equilibrate(outline: Outline) -> Scaling | None:
    """Units that bring the entries near 1 and the sides near 8, by least squares on their logarithms.

    This is Curtis and Reid's (1972) scaling, with sides and bounds as further evidence. One that is far above the
    rest, and that 0 satisfies, is a big-M or stands for infinity: it is left out. None if no scaling is needed.
    """
    from scipy.sparse.csgraph import connected_components

    if _is_usual(outline):
        return None
    idle = (outline.lower == 0) & (outline.upper == 0)
    outline = replace(outline, entries=outline.entries * ~idle[outline.columns])
    height = len(outline.row_lower)
    # Each row and each column is a node, whose unknown is the logarithm of its unit.
    moving = (outline.entries != 0) & ~outline.held[outline.columns]
    edges = np.arange(moving.sum())
    ends = np.concatenate([outline.rows[moving], height + outline.columns[moving]])
    shape = len(edges), height + len(outline.lower)
    incidence = sp.csr_array((np.repeat([1.0, -1.0], len(edges)), (np.tile(edges, 2), ends)), shape)
    laplacian = sp.csr_array(incidence.T @ incidence)
    pull = incidence.T @ np.log2(np.abs(outline.entries[moving]))
    sizes, ranks = _evidence(outline)
    known, wanted = sizes > 0, np.log2(np.where(sizes > 0, sizes, 1.0)) - _TARGET

    def fitted(weights: Floats, targets: Floats, start: Floats) -> Floats:
        from scipy.sparse.linalg import cg

        system = laplacian + sp.diags_array(weights)
        jacobi = sp.diags_array(1 / system.diagonal())
        return cg(system, pull + weights * targets, start, rtol=1e-6, maxiter=300, M=jacobi)[0]

    zeros = np.zeros(shape[1])
    logs = fitted(zeros + 1e-6, zeros, zeros)
    logs += _levels(connected_components(laplacian, directed=False)[1], wanted - logs, np.where(known, ranks, -1))
    for _ in range(2):
        trusted = known & ((ranks == 0) | (wanted - logs < _LOOSE))
        logs = fitted(np.where(trusted, 0.5, 1e-6), np.where(trusted, wanted, logs), logs)
    units = 2.0 ** np.round(logs)
    return Scaling(1 / units[:height], np.where(outline.held, 1.0, units[height:]))


def _evidence(outline: Outline) -> tuple[Floats, Ints]:
    """For each row and then each column, a size that its values may have, and the rank of that evidence.

    Rank 0 is a side that forces such values, rank 1 a side that allows them, and rank 2 anything else.
    """
    sides = _reach(outline.row_lower, outline.row_upper)
    forced = np.maximum(np.maximum(outline.row_lower, -outline.row_upper), 0.0)
    beside = (outline.entries != 0) & outline.held[outline.columns]
    least = np.full(len(sides), np.inf)  # of the row's held entries
    np.minimum.at(least, outline.rows[beside], np.abs(outline.entries[beside]))
    alone = np.bincount(outline.rows[(outline.entries != 0) & ~beside], minlength=len(sides)) == 0
    has_held = least < np.inf
    forces = (forced > 0) & (forced < np.inf) & ~has_held
    sizes = np.where(forces, forced, sides)
    sizes = np.where(has_held & ((sizes == 0) | alone), least * 2**_TARGET, sizes)
    ranks = np.where(forces, 0, np.where(sides > 0, 1, 2))
    bounds = np.where(outline.held, 0.0, _reach(outline.lower, outline.upper))
    return np.concatenate([sizes, bounds]), np.concatenate([ranks, np.full(len(bounds), 2)])


def _levels(labels: Ints, offsets: Floats, ranks: Ints) -> Floats:
    """For each node, the lower median of the best-ranked offsets in its component. Rank -1 is no evidence."""
    count = labels.max() + 1
    ranks = np.where(ranks < 0, 9, ranks)
    best = np.full(count, 9)
    np.minimum.at(best, labels, ranks)
    used = np.flatnonzero((ranks == best[labels]) & (ranks < 9))
    used = used[np.lexsort((offsets[used], labels[used]))]
    present, starts, lengths = np.unique(labels[used], return_index=True, return_counts=True)
    levels = np.zeros(count)
    levels[present] = offsets[used[starts + (lengths - 1) // 2]]
    return levels[labels]


@dataclass(frozen=True)
class CostRange:
    """The smallest and the largest size of the costs that are not 0."""

    smallest: float = 1.0
    largest: float = 1.0

    @staticmethod
    def of(costs: Floats) -> "CostRange":
        sizes = np.abs(costs[costs != 0])
        if not len(sizes):
            return CostRange()
        largest = float(sizes.max())
        return CostRange(max(float(sizes.min()), largest * 2.0**-60), largest)

    @property
    def is_wide(self) -> bool:
        return self.largest > _WIDE * self.smallest

    @property
    def is_extreme(self) -> bool:
        return self.largest > _EXTREME * self.smallest

    @property
    def is_usual(self) -> bool:
        """Whether the largest cost alone decides the unit."""
        return self.unit() == self._by_largest

    @property
    def _by_largest(self) -> float:
        return power_of_two(self.largest if self.largest < 1 else max(1.0, self.largest / 1e6))

    def unit(self, ceiling: float = 2.0**44) -> float:
        """What to divide the costs by: the smallest is then seen by a solver, unless the largest passes `ceiling`."""
        return max(min(self._by_largest, power_of_two(self.smallest * 2**7)), power_of_two(self.largest / ceiling))
