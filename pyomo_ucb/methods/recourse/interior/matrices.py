"""A sparse matrix for each scenario, all with one pattern."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from pyomo_ucb.arrays import Floats, Ints
from pyomo_ucb.program.batch import Varying


def adder(targets: Ints, size: int) -> Any:
    """The matrix that adds each row of an array to its target."""
    count = len(targets)
    return sp.csr_array((np.ones(count), (targets, np.arange(count))), (size, count))


@dataclass(frozen=True)
class Matrices:
    """The `entries` lie at (`rows`, `columns`), and those in one place add up."""

    rows: Ints
    columns: Ints
    entries: Varying
    shape: tuple[int, int]

    @cached_property
    def transposed(self) -> "Matrices":
        return Matrices(self.columns, self.rows, self.entries, (self.shape[1], self.shape[0]))

    @cached_property
    def sizes(self) -> "Matrices":
        return replace(self, entries=self.entries.mapped(np.abs))

    @cached_property
    def _fixed(self) -> Any:
        values = np.where(self.entries.mask(), 0.0, self.entries.base)
        return sp.csr_array((values, (self.rows, self.columns)), self.shape)

    @cached_property
    def _varying(self) -> tuple[Any, Floats, Ints]:
        index = self.entries.index
        return adder(self.rows[index], self.shape[0]), self.entries.values.T.copy(), self.columns[index]

    def __matmul__(self, vectors: Floats) -> Floats:
        """Each scenario's matrix times its own vector."""
        products = self._fixed @ vectors
        if self.entries.varies:
            into_rows, values, columns = self._varying
            products += into_rows @ (values * vectors[columns])
        return products

    def take(self, scenarios: slice) -> "Matrices":
        return replace(self, entries=self.entries.take(scenarios))

    def signed_columns(self, chosen: Ints, signs: Floats) -> "Matrices":
        """These columns, repeats allowed, each times its sign."""
        places = adder(self.columns, self.shape[1])[chosen].tocoo()
        entries = times(self.entries, places.col, Varying.fixed(signs, len(self.entries.values)), places.row)
        return Matrices(self.rows[places.col], places.row, entries, (self.shape[0], len(chosen)))


def times(left: Varying, at_left: Ints, right: Varying, at_right: Ints) -> Varying:
    """The products of the entries at these positions, which may repeat."""
    index = np.flatnonzero(left.mask()[at_left] | right.mask()[at_right])
    values = _at(left, at_left[index]) * _at(right, at_right[index])
    return Varying(left.base[at_left] * right.base[at_right], index, values)


def _at(part: Varying, positions: Ints) -> Floats:
    distinct, slots = np.unique(positions, return_inverse=True)
    return part.select(distinct).dense()[:, slots]
