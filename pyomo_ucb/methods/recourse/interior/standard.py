"""Linear programs in the form that an interior-point method takes."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from pyomo_ucb.arrays import Floats, Ints
from pyomo_ucb.backends.model import Linear
from pyomo_ucb.methods.recourse.interior.matrices import Matrices
from pyomo_ucb.program.batch import Batch, Varying


@dataclass(frozen=True)
class Bounded:
    """Minimise `cost·y` where `matrix y = 0` and `lower <= y <= upper`: each row has a column for its activity."""

    matrix: Matrices
    cost: Varying
    lower: Varying
    upper: Varying

    @staticmethod
    def of_recourse(batch: Batch) -> "Bounded":
        matrix = Matrices(batch.w_rows, batch.w_columns, batch.recourse, (batch.rows, batch.columns))
        cost = batch.cost.then(Varying.fixed(np.zeros(batch.rows), len(batch)))
        lower, upper = batch.lower.then(batch.row_lower), batch.upper.then(batch.row_upper)
        return Bounded(_with_activities(matrix), cost, lower, upper)

    @staticmethod
    def of_linear(program: Linear) -> "Bounded":
        entries = sp.coo_array(program.matrix)
        matrix = Matrices(entries.row, entries.col, Varying.fixed(entries.data, 1), entries.shape)
        cost = np.concatenate([program.cost, np.zeros(len(program.row_lower))])
        lower = np.concatenate([program.lower, program.row_lower])
        upper = np.concatenate([program.upper, program.row_upper])
        return Bounded(_with_activities(matrix), *(Varying.fixed(part, 1) for part in (cost, lower, upper)))

    def take(self, scenarios: slice) -> "Bounded":
        vectors = (part.take(scenarios) for part in (self.cost, self.lower, self.upper))
        return Bounded(self.matrix.take(scenarios), *vectors)

    @property
    def has_one_shape(self) -> bool:
        """Whether each bound is finite in all scenarios or in none."""
        finite = np.isfinite(np.hstack([self.lower.values, self.upper.values]))
        return bool((finite == finite[0]).all())


def _with_activities(matrix: Matrices) -> Matrices:
    height, width = matrix.shape
    rows = np.concatenate([matrix.rows, np.arange(height)])
    columns = np.concatenate([matrix.columns, width + np.arange(height)])
    entries = matrix.entries.then(Varying.fixed(-np.ones(height), len(matrix.entries.values)))
    return Matrices(rows, columns, entries, (height, width + height))


@dataclass(frozen=True)
class Columns:
    """Which of a `Bounded` program's columns stand in its standard form, and with which sign.

    The first `boxed` have two bounds. A free column comes twice, and a fixed one not at all.
    """

    chosen: Ints
    signs: Floats
    boxed: int

    @staticmethod
    def of(program: Bounded) -> "Columns":
        lower, upper = program.lower.dense(slice(1))[0], program.upper.dense(slice(1))[0]
        is_fixed = lower == upper
        varying = np.flatnonzero(program.lower.mask() | program.upper.mask())
        is_fixed[varying] = (program.lower.select(varying).dense() == program.upper.select(varying).dense()).all(axis=0)
        boxed = np.flatnonzero(np.isfinite(lower) & np.isfinite(upper) & ~is_fixed)
        rising, falling = np.flatnonzero(np.isinf(upper)), np.flatnonzero(np.isinf(lower))
        signs = np.repeat([1.0, -1.0], [len(boxed) + len(rising), len(falling)])
        return Columns(np.concatenate([boxed, rising, falling]), signs, len(boxed))


@dataclass(frozen=True)
class Standard:
    """Minimise `cost·v + constant` where `matrix v = sides`, `v >= 0`, and the first few of v are at most `widths`."""

    matrix: Matrices
    cost: Floats
    constant: Floats
    sides: Floats
    widths: Floats
    origin: Floats  # the `Bounded` program's variables where v is 0

    @staticmethod
    def of(program: Bounded, columns: Columns) -> "Standard":
        cost, lower, upper = (part.dense().T.copy() for part in (program.cost, program.lower, program.upper))
        origin = np.where(np.isfinite(lower), lower, np.where(np.isfinite(upper), upper, 0.0))
        boxed = columns.chosen[: columns.boxed]
        return Standard(
            matrix=program.matrix.signed_columns(columns.chosen, columns.signs),
            cost=cost[columns.chosen] * columns.signs[:, None],
            constant=(cost * origin).sum(axis=0),
            sides=-(program.matrix @ origin),
            widths=upper[boxed] - lower[boxed],
            origin=origin,
        )
