"""Factor every scenario's normal matrix `W D Wᵀ` at once, as `L P Lᵀ`.

Rows that share no entry are eliminated together, so that a chain of a thousand hours takes some ten rounds of array
operations. The first-stage variables are further rows that are never eliminated: their entries become `L⁻¹ T`.
"""

from collections import defaultdict
from dataclasses import dataclass
from itertools import count
from typing import Any

import numpy as np
import scipy.sparse as sp

from pyomo_ucb.arrays import Floats, Ints
from pyomo_ucb.methods.recourse.interior.matrices import Matrices, adder, times

# Added to the diagonal, since rows may depend on each other, and near the optimum many nearly do.
_ROUNDING, _TINY = 1e-13, 1e-14


class TooDense(Exception):
    """The factors would take more work than was allowed."""


class _Subtraction:
    """`array[targets] -= amounts`, where targets repeat."""

    def __init__(self, targets: Any) -> None:
        self._distinct, slots = np.unique(np.array(targets, dtype=int), return_inverse=True)
        self._adder = adder(slots, len(self._distinct))

    def __call__(self, array: Floats, amounts: Floats) -> None:
        array[self._distinct] -= self._adder @ amounts


@dataclass(frozen=True)
class _Round:
    """Some rows that are eliminated together. A cell is where an entry of the matrix is stored."""

    pivots: Ints
    cells: Ints  # of the entries below the pivots
    rows: Ints  # of those entries
    columns: Ints
    from_rows: _Subtraction
    from_columns: _Subtraction
    # Each update takes the multiplier at `left`, times the cell at `right`, from a cell.
    left: Ints
    right: Ints
    from_cells: _Subtraction


class Elimination:
    """The order of the work, which depends only on the patterns of W and T. `most` limits the updates."""

    def __init__(self, recourse: Matrices, technology: Matrices, most: int) -> None:
        self.height, self.width = technology.shape
        self.updates = 0
        self._most = most
        self._count(int((np.bincount(recourse.columns) ** 2).sum()) // 2)
        # Row i's diagonal is in cell i, and first-stage variable j counts as row `height + j`.
        self._cells: dict[tuple[int, int], int] = defaultdict(count(self.height).__next__)
        self._neighbours: list[set[int]] = [set() for _ in range(self.height)]
        self._held: list[set[int]] = [set() for _ in range(self.height)]
        self._pairs = _pairs_in_a_column(recourse)
        ends = (recourse.rows[at].tolist() for at in self._pairs)
        self._pair_cells = np.array([self._cell(*pair) for pair in zip(*ends, strict=True)], dtype=int)
        links = zip(technology.rows.tolist(), (self.height + technology.columns).tolist(), strict=True)
        self._link_cells = np.array([self._cell(*pair) for pair in links], dtype=int)
        self.rounds: list[_Round] = []
        left = set(range(self.height))
        while left:
            pivots = self._independent(left)
            left.difference_update(pivots)
            self.rounds.append(self._eliminate(pivots))
        self.links = self._links()
        self.cells = self.height + len(self._cells)

    def _count(self, updates: int) -> None:
        self.updates += updates
        if self.updates > self._most:
            raise TooDense

    def _cell(self, row: int, other: int) -> int:
        """Where that entry is stored, which makes it part of the pattern."""
        if row == other:
            return row
        if other >= self.height:
            self._held[row].add(other)
        else:
            self._neighbours[row].add(other)
            self._neighbours[other].add(row)
        return self._cells[min(row, other), max(row, other)]

    def _independent(self, left: set[int]) -> list[int]:
        """Rows with few neighbours, no two of them neighbours."""
        ordered = sorted(left, key=lambda row: (len(self._neighbours[row]), len(self._held[row]), row))
        most = 2 * len(self._neighbours[ordered[0]]) + 1
        pivots: list[int] = []
        barred: set[int] = set()
        for row in ordered:
            if row not in barred and len(self._neighbours[row]) <= most:
                pivots.append(row)
                barred |= self._neighbours[row]
        return pivots

    def _eliminate(self, pivots: list[int]) -> _Round:
        degrees = [(len(self._neighbours[pivot]), len(self._held[pivot])) for pivot in pivots]
        self._count(sum(degree * (degree + 1) // 2 + degree * held for degree, held in degrees))
        entries: list[tuple[int, int, int]] = []
        updates = []
        for pivot in pivots:
            below = sorted(self._neighbours[pivot]) + sorted(self._held[pivot])
            own = [self._cell(pivot, row) for row in below]
            for at, row in enumerate(below[: len(self._neighbours[pivot])]):
                self._neighbours[row].remove(pivot)
                for other, cell in zip(below[at:], own[at:], strict=True):
                    updates.append((len(entries), cell, self._cell(row, other)))
                entries.append((own[at], row, pivot))
        cells, rows, columns = np.array(entries, dtype=int).reshape(-1, 3).T
        left, right, targets = np.array(updates, dtype=int).reshape(-1, 3).T
        subtractions = _Subtraction(rows), _Subtraction(columns)
        return _Round(np.array(pivots), cells, rows, columns, *subtractions, left, right, _Subtraction(targets))

    def _links(self) -> list[tuple[Ints, Ints, Ints]]:
        """The rows of `L⁻¹ T`, by their length: the rows, their cells, and where their outer products belong."""
        by_length = defaultdict(list)
        for row, held in enumerate(self._held):
            by_length[len(held)].append(row)
        by_length.pop(0, None)
        links = []
        for length, rows in by_length.items():
            self._count(len(rows) * length**2 // 50)  # a dense product is that much quicker than an update
            cells = [[self._cells[row, other] for other in sorted(self._held[row])] for row in rows]
            variables = np.array([sorted(self._held[row]) for row in rows]) - self.height
            places = variables[:, :, None] * self.width + variables[:, None, :]
            links.append((np.array(rows), np.array(cells), places.ravel()))
        return links

    def assembly(self, recourse: Matrices, technology: Matrices) -> Matrices:
        """What takes the diagonal D, with a 1 below it, to the cells."""
        first, second = self._pairs
        width = recourse.shape[1]
        rows = np.concatenate([self._pair_cells, self._link_cells])
        columns = np.concatenate([recourse.columns[first], np.full(len(self._link_cells), width)])
        entries = times(recourse.entries, first, recourse.entries, second).then(technology.entries)
        return Matrices(rows, columns, entries, (self.cells, width + 1))


def _pairs_in_a_column(matrix: Matrices) -> tuple[Ints, Ints]:
    members = adder(matrix.columns, matrix.shape[1])
    pairs = sp.coo_array(members.T @ members)
    kept = matrix.rows[pairs.row] <= matrix.rows[pairs.col]
    return pairs.row[kept], pairs.col[kept]


class Factors:
    """Of some scenarios' normal matrices M. It overwrites their `cells`."""

    def __init__(self, order: Elimination, cells: Floats) -> None:
        self._order, self._cells = order, cells
        least = _ROUNDING * cells[: order.height] + _TINY
        cells[: order.height] += least
        self._inverses = np.zeros_like(least)  # of the pivots
        self._multipliers = []
        for step in order.rounds:
            pivots = cells[step.pivots]
            self._inverses[step.pivots] = 1 / np.maximum(pivots, least[step.pivots])
            multipliers = cells[step.cells] * self._inverses[step.columns]
            step.from_cells(cells, multipliers[step.left] * cells[step.right])
            self._multipliers.append(multipliers)

    def curvature(self, weights: Floats) -> Floats:
        """`Σ weight·Tᵀ M⁻¹ T`, the scenarios' part in the first stage's Newton matrix. It can be had once."""
        width, roots = self._order.width, np.sqrt(self._inverses * weights)
        total = np.zeros(width * width)
        for rows, cells, places in self._order.links:
            links = self._cells[cells]
            links *= roots[rows][:, None]
            np.add.at(total, places, (links @ links.transpose(0, 2, 1)).ravel())
        del self._cells
        return total.reshape(width, width)

    def solve(self, sides: Floats) -> Floats:
        """`M⁻¹ sides`, in the place of `sides`."""
        steps = list(zip(self._order.rounds, self._multipliers, strict=True))
        for step, multipliers in steps:
            step.from_rows(sides, multipliers * sides[step.columns])
        sides *= self._inverses
        for step, multipliers in reversed(steps):
            step.from_columns(sides, multipliers * sides[step.rows])
        return sides
