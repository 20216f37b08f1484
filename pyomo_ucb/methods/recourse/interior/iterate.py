"""One stage's variables inside their bounds, and the parts of a Newton step that are the same for both stages."""

from typing import NamedTuple

import numpy as np

from pyomo_ucb.arrays import Floats
from pyomo_ucb.methods.recourse.interior.standard import Standard

_AT_BOUND = 1e-6  # of a usual value: the furthest that a variable is moved onto its bound


class Sizes(NamedTuple):
    """A usual value and a usual dual value, at which every variable and every dual starts."""

    value: float
    dual: float


class Iterate:
    """`primal` holds the variables, and then the slack below each width. `dual` has an entry for each of those.

    A step changes each of them by a share of itself: `primal_rates` and `dual_rates`.
    """

    def __init__(self, form: Standard, sizes: Sizes) -> None:
        self.form, self._sizes = form, sizes
        self._columns, self._boxed = len(form.cost), len(form.widths)
        self.primal = np.full((self._columns + self._boxed, form.cost.shape[1]), sizes.value)
        self.dual = np.full_like(self.primal, sizes.dual)
        self.row_duals = np.zeros_like(form.sides)

    @property
    def values(self) -> Floats:
        return self.primal[: self._columns]

    def values_on_bounds(self) -> Floats:
        """The values, with those that are pressed against a bound put on it."""
        nearness = np.minimum(self.dual / self._sizes.dual, _AT_BOUND)
        is_pressed = self.primal < nearness * self._sizes.value
        values = np.where(is_pressed[: self._columns], 0.0, self.values)
        values[: self._boxed] = np.where(is_pressed[self._columns :], self.form.widths, values[: self._boxed])
        return values

    def costs(self) -> Floats:
        return np.einsum("ij,ij->j", self.form.cost, self.values) + self.form.constant

    def linearise(self, activity: Floats | float, more_cost: Floats | float) -> None:
        """Find what the point misses, given the other stage's `activity` in its rows and its part in the costs."""
        form, columns, boxed = self.form, self._columns, self._boxed
        self.products = self.primal * self.dual
        self.row_errors = form.sides - activity - form.matrix @ self.values
        self._width_errors = form.widths - self.primal[:boxed] - self.primal[columns:]
        stiffness = self.dual / self.primal
        self._pull = form.matrix.transposed @ self.row_duals
        self._pull -= form.cost
        self._pull -= more_cost
        self._pull[:boxed] += stiffness[columns:] * self._width_errors
        stiffness[:boxed] += stiffness[columns:]
        self.stiffness = stiffness[:columns]

    def force(self, aims: Floats | None) -> Floats:
        """What moves the variables, if each product is to become `aims` times itself; None for 0."""
        if aims is None:
            return self._pull
        pushes = aims * self.dual
        force = self._pull + pushes[: self._columns]
        force[: self._boxed] -= pushes[self._columns :]
        return force

    def direct(self, moves: Floats, row_moves: Floats, aims: Floats | None) -> None:
        """Complete a direction from its moves of the variables and of the rows' duals."""
        self.primal_rates = np.concatenate([moves, self._width_errors - moves[: self._boxed]])
        self.primal_rates /= self.primal
        self.dual_rates = -1 - self.primal_rates
        if aims is not None:
            self.dual_rates += aims
        self._row_moves = row_moves

    def steepest_falls(self) -> Floats:
        return -np.array([self.primal_rates.min(initial=0), self.dual_rates.min(initial=0)])

    def gap_terms(self) -> Floats:
        """Each scenario's number of products, their sum, and the sums that say how a step changes it."""
        primal = self.products * self.primal_rates
        dual = np.einsum("ij,ij->j", self.products, self.dual_rates)
        both = np.einsum("ij,ij->j", primal, self.dual_rates)
        return np.array([np.full(len(both), len(primal)), self.products.sum(axis=0), primal.sum(axis=0), dual, both])

    def corrected_aims(self, product: float) -> Floats:
        """Aim at this product everywhere, allowing for the second-order term of the last direction."""
        aims = product / self.products
        aims -= self.primal_rates * self.dual_rates
        return aims

    def step(self, primal: float, dual: float) -> None:
        """Go these fractions of the way."""
        self.primal *= 1 + primal * self.primal_rates
        self.dual *= 1 + dual * self.dual_rates
        self.row_duals += dual * self._row_moves
