"""Some scenarios' share in each Newton step, and the cuts that their duals give at the end."""

import numpy as np

from pyomo_ucb import tolerances
from pyomo_ucb.arrays import Floats
from pyomo_ucb.methods.recourse.interior.elimination import Elimination, Factors
from pyomo_ucb.methods.recourse.interior.iterate import Iterate, Sizes
from pyomo_ucb.methods.recourse.interior.matrices import Matrices
from pyomo_ucb.methods.recourse.interior.standard import Bounded, Columns, Standard
from pyomo_ucb.program.batch import Batch


def technology_of(batch: Batch) -> Matrices:
    return Matrices(batch.t_rows, batch.t_columns, batch.technology, (batch.rows, batch.first_columns))


class Chunk:
    """The scenarios `span` of a program, which are `batch`."""

    def __init__(self, batch: Batch, span: slice, columns: Columns, order: Elimination, sizes: Sizes) -> None:
        self.span, self._order = span, order
        self._program, self._technology = Bounded.of_recourse(batch), technology_of(batch)
        self._columns = columns
        self.point = Iterate(Standard.of(self._program, columns), sizes)
        self._assembly = order.assembly(self.point.form.matrix, self._technology)
        self._direct, self._constants = batch.first_cost.dense().T, batch.constant.dense()[:, 0]

    def _activity(self, x: Floats) -> Floats:
        return self._technology @ np.repeat(x[:, None], len(self._constants), axis=1)

    def costs(self, x: Floats) -> Floats:
        return self.point.costs() + x @ self._direct + self._constants

    def slopes(self) -> Floats:
        return self._direct - self._technology.transposed @ self.point.row_duals

    def linearise(self, x: Floats, weights: Floats) -> Floats:
        """Factor the scenarios' Newton matrices; returns the curvature that they give the first stage."""
        self.point.linearise(self._activity(x), 0.0)
        softness = np.ones((self._assembly.shape[1], len(weights)))
        self._softness = np.divide(1.0, self.point.stiffness, out=softness[:-1])
        self._factors = Factors(self._order, self._assembly @ softness)
        return self._factors.curvature(weights)

    def force(self, aims: Floats | None) -> Floats:
        """Begin a direction, as if x stayed; returns each scenario's force on x."""
        self._aims, self._moves = aims, self._softness * self.point.force(aims)
        self._row_moves = self._factors.solve(self.point.row_errors - self.point.form.matrix @ self._moves)
        return self._technology.transposed @ self._row_moves

    def direct(self, move: Floats) -> None:
        """Complete it, given the move of x."""
        self._row_moves -= self._factors.solve(self._activity(move))
        self._moves += self._softness * (self.point.form.matrix.transposed @ self._row_moves)
        self.point.direct(self._moves, self._row_moves, self._aims)

    def cuts(self, least_cost: float) -> tuple[Floats, Floats]:
        """What the duals prove of each scenario's cost, as its height at x = 0 and its slope.

        It is `dual_bound`, for many programs at once: a height is -inf where the duals prove nothing.
        """
        program, duals = self._program, self.point.row_duals
        cost, lower, upper = (part.dense().T for part in (program.cost, program.lower, program.upper))
        values = self.point.form.origin.copy()
        np.add.at(values, self._columns.chosen, self._columns.signs[:, None] * self.point.values)
        reduced = cost - program.matrix.transposed @ duals
        terms = np.abs(cost) + program.matrix.transposed.sizes @ np.abs(duals)
        is_noise = np.abs(reduced) <= tolerances.DUAL_NOISE * (terms + least_cost)
        cheapest = np.where(reduced > 0, lower, upper)
        cheapest = np.where(is_noise & np.isinf(cheapest), values, cheapest)
        rounding = tolerances.EPSILON * (terms * np.abs(cheapest)).sum(axis=0)
        return (reduced * cheapest).sum(axis=0) - rounding + self._constants, self.slopes()
