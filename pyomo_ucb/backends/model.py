"""A linear, integer or conic program, written with vectors of affine expressions and held as matrices."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import scipy.sparse as sp

from pyomo_ucb import tolerances
from pyomo_ucb.arrays import Bools, Floats, Ints, edited, stacked_rows

ConeKind = Literal["second_order", "exponential", "semidefinite"]


def _widened(matrix: Any, columns: int) -> Any:
    if matrix.shape[1] == columns:
        return matrix
    return sp.csr_array((matrix.data, matrix.indices, matrix.indptr), shape=(matrix.shape[0], columns))


class Affine:
    """The vector `matrix @ v + offset` of a model's variables v. A vector of length one broadcasts.

    Multiply by a sparse matrix with `e.premultiplied(m)`; a dense one also works as `m @ e`.
    """

    __array_ufunc__ = None

    def __init__(self, matrix: Any, offset: Any = 0.0) -> None:
        self.matrix = matrix if isinstance(matrix, sp.csr_array) else sp.csr_array(matrix)
        self.offset: Floats = np.zeros(self.matrix.shape[0]) + offset

    @staticmethod
    def of(value: Any) -> "Affine":
        if isinstance(value, Affine):
            return value
        offset = np.atleast_1d(np.asarray(value, dtype=float))
        return Affine(sp.csr_array((len(offset), 0)), offset)

    @staticmethod
    def stack(parts: Sequence[Any]) -> "Affine":
        """The parts end to end."""
        vectors = [Affine.of(part) for part in parts]
        columns = max(vector.matrix.shape[1] for vector in vectors)
        matrix = sp.vstack([_widened(vector.matrix, columns) for vector in vectors], format="csr")
        return Affine(matrix, np.concatenate([vector.offset for vector in vectors]))

    def __len__(self) -> int:
        return len(self.offset)

    def __getitem__(self, key: Any) -> "Affine":
        rows = np.atleast_1d(np.arange(len(self))[key])
        return Affine(self.matrix[rows], self.offset[rows])

    def _spread(self, length: int) -> "Affine":
        return self[np.zeros(length, dtype=int)] if len(self) == 1 and length != 1 else self

    def __add__(self, other: Any) -> "Affine":
        if not isinstance(other, Affine):
            spread = self._spread(np.size(other))
            return Affine(spread.matrix, spread.offset + other)
        left, right = self._spread(len(other)), other._spread(len(self))
        columns = max(left.matrix.shape[1], right.matrix.shape[1])
        matrix = _widened(left.matrix, columns) + _widened(right.matrix, columns)
        return Affine(matrix, left.offset + right.offset)

    def __mul__(self, factor: Any) -> "Affine":
        spread = self._spread(np.size(factor))
        factors = np.zeros(len(spread)) + factor
        matrix = spread.matrix.copy()
        matrix.data = matrix.data * np.repeat(factors, np.diff(matrix.indptr))
        return Affine(matrix, spread.offset * factors)

    __radd__ = __add__
    __rmul__ = __mul__

    def __neg__(self) -> "Affine":
        return self * -1.0

    def __sub__(self, other: Any) -> "Affine":
        return self + -other

    def __rsub__(self, other: Any) -> "Affine":
        return -self + other

    def __truediv__(self, divisor: Any) -> "Affine":
        return self * (1.0 / divisor)

    def premultiplied(self, matrix: Any) -> "Affine":
        left = sp.csr_array(matrix if sp.issparse(matrix) else np.atleast_2d(matrix).astype(float))
        return Affine(left @ self.matrix, left @ self.offset)

    __rmatmul__ = premultiplied

    def sum(self) -> "Affine":
        return self.premultiplied(np.ones(len(self)))

    def value(self, values: Floats) -> Floats:
        """This vector at a solution of its model."""
        return self.matrix @ values[: self.matrix.shape[1]] + self.offset

    def coefficients(self, columns: int) -> Any:
        """The matrix, padded to `columns` variables."""
        return _widened(self.matrix, columns)


@dataclass(frozen=True)
class Linear:
    """Minimise `cost @ v + constant` over `row_lower <= matrix @ v <= row_upper`, `lower <= v <= upper`."""

    cost: Floats
    lower: Floats
    upper: Floats
    matrix: Any
    row_lower: Floats
    row_upper: Floats
    integer: Bools | None = None
    constant: float = 0.0
    start: Floats | None = None  # a guess at the first variables, of which a search tries the integers

    @property
    def integer_mask(self) -> Bools:
        """Which variables are integer."""
        return np.zeros(len(self.cost), dtype=bool) if self.integer is None else self.integer

    def value(self, values: Floats) -> float:
        return float(self.cost @ values) + self.constant

    def with_bounds(self, columns: Any, lower: Any, upper: Any) -> "Linear":
        return replace(self, lower=edited(self.lower, columns, lower), upper=edited(self.upper, columns, upper))

    def with_integer_bounds(self) -> "Linear":
        """The integers' bounds, rounded inward."""
        lower = np.where(self.integer_mask, np.ceil(self.lower - tolerances.FEASIBILITY), self.lower)
        upper = np.where(self.integer_mask, np.floor(self.upper + tolerances.FEASIBILITY), self.upper)
        return replace(self, lower=lower, upper=upper)

    def with_sides(self, rows: Any, lower: Any, upper: Any) -> "Linear":
        row_lower, row_upper = edited(self.row_lower, rows, lower), edited(self.row_upper, rows, upper)
        return replace(self, row_lower=row_lower, row_upper=row_upper)

    def with_rows(self, matrix: Any, lower: Any = -np.inf, upper: Any = np.inf) -> "Linear":
        zeros = np.zeros(matrix.shape[0])
        return replace(
            self,
            matrix=stacked_rows(self.matrix, matrix),
            row_lower=np.concatenate([self.row_lower, zeros + lower]),
            row_upper=np.concatenate([self.row_upper, zeros + upper]),
        )

    def only_rows(self, rows: Any) -> "Linear":
        matrix = sp.csr_array(self.matrix)[rows]
        return replace(self, matrix=matrix, row_lower=self.row_lower[rows], row_upper=self.row_upper[rows])

    def elastic(self) -> "Linear":
        """The LP that minimises the rows' total violation."""
        count = len(self.row_lower)
        identity = sp.eye_array(count)
        return Linear(
            np.concatenate([np.zeros(len(self.cost)), np.ones(2 * count)]),
            np.concatenate([self.lower, np.zeros(2 * count)]),
            np.concatenate([self.upper, np.full(2 * count, np.inf)]),
            sp.hstack([sp.csr_array(self.matrix), identity, -identity], format="csr"),
            self.row_lower,
            self.row_upper,
        )

    def in_units(self, unit: float) -> "Linear":
        """The same program with its objective divided by `unit`."""
        return replace(self, cost=self.cost / unit, constant=self.constant / unit)


@dataclass(frozen=True)
class Rows:
    name: str
    body: Affine
    lower: Floats
    upper: Floats


@dataclass(frozen=True)
class Cones:
    """Cones of one kind and size, end to end in `body`.

    second_order: the first entry is at least the norm of the rest. exponential: (a, b, c) with
    b·exp(a/b) <= c. semidefinite: the upper triangle of a symmetric matrix, column by column, unscaled.
    """

    name: str
    kind: ConeKind
    size: int
    body: Affine


Status = Literal["optimal", "infeasible", "unbounded", "stopped"]


@dataclass(frozen=True)
class SolverResult:
    """A solver's answer. `values` is None without a feasible point; `bound` is -inf without a proof."""

    status: Status
    values: Floats | None = None
    objective: float = np.inf
    bound: float = -np.inf
    duals: Floats | None = None  # the objective's rate of change in each row's active side
    earlier: tuple[Floats, ...] = ()  # the unchecked points that a search held before its last one

    def times(self, unit: float) -> "SolverResult":
        """The answer to a program whose objective was divided by `unit`, in the original's terms."""
        duals = None if self.duals is None else self.duals * unit
        return replace(self, objective=self.objective * unit, bound=self.bound * unit, duals=duals)


class Model:
    """A minimisation under construction."""

    def __init__(self) -> None:
        self.lower: Floats = np.empty(0)
        self.upper: Floats = np.empty(0)
        self.integer: Bools = np.empty(0, dtype=bool)
        self.blocks: list[tuple[str, range]] = []
        self.rows: list[Rows] = []
        self.cones: list[Cones] = []
        self.objective = Affine.of(0.0)
        # Functions that add what only Pyomo can hold, given a block and the list of variables.
        self.attachments: list[Callable[[Any, list[Any]], None]] = []

    @property
    def size(self) -> int:
        return len(self.lower)

    def copy(self) -> "Model":
        other = copy.copy(self)
        other.blocks, other.rows, other.cones = list(self.blocks), list(self.rows), list(self.cones)
        return other

    def variables(
        self, name: str, count: int = 1, lower: Any = -np.inf, upper: Any = np.inf, integer: Any = False
    ) -> Affine:
        start = self.size
        self.lower = np.concatenate([self.lower, np.broadcast_to(lower, count)])
        self.upper = np.concatenate([self.upper, np.broadcast_to(upper, count)])
        self.integer = np.concatenate([self.integer, np.broadcast_to(integer, count).astype(bool)])
        self.blocks.append((name, range(start, self.size)))
        identity = (np.ones(count), np.arange(start, self.size), np.arange(count + 1))
        return Affine(sp.csr_array(identity, shape=(count, self.size)))

    def constrain(self, name: str, body: Affine, lower: Any = -np.inf, upper: Any = np.inf) -> None:
        self.rows.append(Rows(name, body, lower - body.offset, upper - body.offset))

    def cone(self, name: str, kind: ConeKind, entries: Any) -> None:
        """One cone that holds the vector `entries`."""
        self.cones.append(Cones(name, kind, len(entries), entries))

    def each_in_cone(self, name: str, kind: ConeKind, coordinates: Sequence[Any]) -> None:
        """One cone for each i, holding entry i of every coordinate."""
        vectors = [Affine.of(coordinate) for coordinate in coordinates]
        count = max(len(vector) for vector in vectors)
        body = Affine.stack([vector + np.zeros(count) for vector in vectors])
        order: Ints = np.arange(len(body)).reshape(len(vectors), count).T.ravel()
        self.cones.append(Cones(name, kind, len(vectors), body[order]))

    def linear(self) -> Linear:
        """Everything but the cones."""
        blocks = [rows.body.coefficients(self.size) for rows in self.rows]
        return Linear(
            self.objective.coefficients(self.size).toarray().ravel(),
            self.lower,
            self.upper,
            sp.vstack(blocks, format="csr") if blocks else sp.csr_array((0, self.size)),
            np.concatenate([np.empty(0), *(rows.lower for rows in self.rows)]),
            np.concatenate([np.empty(0), *(rows.upper for rows in self.rows)]),
            self.integer,
            float(self.objective.offset[0]),
        )
