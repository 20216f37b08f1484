"""Coefficients that depend on an observation, and their evaluation on many observations at once."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from pyomo_ucb.arrays import Floats


@dataclass(frozen=True, eq=False)
class Call:
    """A NumPy function of coefficients: the part of a coefficient that is not affine in the observation."""

    function: Any
    arguments: tuple["Number", ...]


class Coefficient:
    """`constant + Σ slope·atom`, an atom being a data column's index or a Call. It computes like a float."""

    __slots__ = ("constant", "slopes")
    __array_ufunc__ = None

    def __init__(self, constant: float, slopes: dict[int | Call, float]) -> None:
        self.constant = constant
        self.slopes = slopes

    @staticmethod
    def column(index: int) -> "Coefficient":
        return Coefficient(0.0, {index: 1.0})

    def __add__(self, other: "Number") -> "Number":
        if not isinstance(other, Coefficient):
            return Coefficient(self.constant + other, self.slopes)
        slopes = dict(self.slopes)
        for atom, slope in other.slopes.items():
            slopes[atom] = slopes.get(atom, 0.0) + slope
            if not slopes[atom]:
                del slopes[atom]
        return Coefficient(self.constant + other.constant, slopes) if slopes else self.constant + other.constant

    def __mul__(self, other: "Number") -> "Number":
        if isinstance(other, Coefficient):
            return call(np.multiply, self, other)
        if other == 0:
            return 0.0
        if other == 1:
            return self
        return Coefficient(self.constant * other, {atom: slope * other for atom, slope in self.slopes.items()})

    __radd__ = __add__
    __rmul__ = __mul__

    def __neg__(self) -> "Number":
        return self * -1.0

    def __sub__(self, other: "Number") -> "Number":
        return self + -other

    def __rsub__(self, other: "Number") -> "Number":
        return -self + other

    @property
    def is_affine(self) -> bool:
        return not any(isinstance(atom, Call) for atom in self.slopes)

    def columns(self) -> set[int]:
        """The data columns that it depends on."""
        found: set[int] = set()
        for atom in self.slopes:
            if isinstance(atom, Call):
                found.update(*(part.columns() for part in atom.arguments if isinstance(part, Coefficient)))
            else:
                found.add(atom)
        return found

    def formula(self) -> list[Any]:
        """Plain values that determine it, for a hash."""
        parts: list[Any] = [self.constant]
        for atom, slope in self.slopes.items():
            if isinstance(atom, Call):
                arguments = [each.formula() if isinstance(each, Coefficient) else each for each in atom.arguments]
                parts.append((slope, atom.function.__name__, arguments))
            else:
                parts.append((slope, atom))
        return parts

    def at(self, data: Floats, known: dict[Call, Any]) -> Floats:
        """Its value on each row of `data`. `known` keeps the Calls that were already evaluated."""
        total = np.full(len(data), self.constant)
        for atom, slope in self.slopes.items():
            if not isinstance(atom, Call):
                total += slope * data[:, atom]
                continue
            if atom not in known:
                parts = (p.at(data, known) if isinstance(p, Coefficient) else p for p in atom.arguments)
                known[atom] = np.asarray(atom.function(*parts), dtype=float)
            total += slope * known[atom]
        return total


Number = float | Coefficient


def call(function: Any, *arguments: Number) -> Number:
    """`function(*arguments)`, postponed if an argument depends on the observation."""
    if any(isinstance(argument, Coefficient) for argument in arguments):
        return Coefficient(0.0, {Call(function, arguments): 1.0})
    with np.errstate(all="ignore"):
        return float(function(*arguments))


class CoefficientMap:
    """The map from observations to k coefficients: `offset + data @ slope.T` for all but the `curved` ones."""

    def __init__(self, coefficients: Sequence[Coefficient], columns: int) -> None:
        self.coefficients = list(coefficients)
        self.curved = [at for at, coefficient in enumerate(coefficients) if not coefficient.is_affine]
        self.offset: Floats = np.array([coefficient.constant for coefficient in coefficients], dtype=float)
        entries = [
            (at, atom, slope)
            for at, coefficient in enumerate(coefficients)
            for atom, slope in coefficient.slopes.items()
            if not isinstance(atom, Call)
        ]
        rows, atoms, self.slopes = np.array(entries, dtype=float).reshape(-1, 3).T
        self.rows, self.atoms, self._shape = rows.astype(int), atoms.astype(int), (len(coefficients), columns)

    @cached_property
    def slope(self) -> Any:
        """The matrix with `slopes` at (`rows`, `atoms`). Sparse, so that a row's result depends on no other row."""
        starts = np.searchsorted(self.rows, np.arange(self._shape[0] + 1))
        return sp.csr_array((self.slopes, self.atoms, starts), shape=self._shape)

    def __call__(self, data: Floats) -> Floats:
        if not self.coefficients:
            return np.empty((len(data), 0))
        values = np.ascontiguousarray((self.slope @ data.T).T)
        values += self.offset
        known: dict[Call, Any] = {}
        with np.errstate(all="ignore"):
            for at in self.curved:
                values[:, at] = self.coefficients[at].at(data, known)
        return values
