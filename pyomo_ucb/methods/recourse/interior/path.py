"""Mehrotra's (1992) predictor and corrector on the extensive form, by its Schur complement (Birge and Qi, 1988).

Each scenario's duals are its own, unweighted. The weights enter only the first stage's equations, and so may change
on the way.
"""

from collections.abc import Callable, Sequence

import numpy as np

from pyomo_ucb.arrays import Floats, matrix_of
from pyomo_ucb.backends.model import Linear
from pyomo_ucb.backends.mpi import Comm
from pyomo_ucb.methods.recourse.interior.chunk import Chunk
from pyomo_ucb.methods.recourse.interior.iterate import Iterate, Sizes
from pyomo_ucb.methods.recourse.interior.standard import Bounded, Columns, Standard

_TO_THE_EDGE = 0.995  # the share of the way to the nearest bound that a step goes
_GIVE = 1e-12  # in the first stage's rows, which may depend on each other


class Path:
    """The first stage, on every rank, and this rank's scenarios. Every method is collective."""

    def __init__(self, first: Linear, chunks: list[Chunk], comm: Comm, sizes: Sizes) -> None:
        program, width = Bounded.of_linear(first), len(first.cost)
        columns = Columns.of(program)
        form = Standard.of(program, columns)
        self._first, self._chunks, self._comm = Iterate(form, sizes), chunks, comm
        self._points = [self._first, *(chunk.point for chunk in chunks)]
        self._origin = form.origin[:width, 0]
        own = np.flatnonzero(columns.chosen < width)
        self._to_x = matrix_of(columns.signs[own], columns.chosen[own], own, (width, len(columns.chosen)))
        self._rules = form.matrix @ np.eye(len(columns.chosen))
        self.gap = np.inf  # between the primal and dual objectives, were both points feasible
        self.errors = np.ones(2)  # the shares of the first primal and dual infeasibilities that remain

    def decision(self, on_bounds: bool = False) -> Floats:
        """Not collective."""
        values = self._first.values_on_bounds() if on_bounds else self._first.values
        return self._origin + self._to_x @ values[:, 0]

    def costs(self) -> Floats:
        """Of every scenario, at the present point."""
        x = self.decision()
        return self._comm.concatenate(np.concatenate([np.empty(0), *(chunk.costs(x) for chunk in self._chunks)]))

    def cut(self, weights: Floats, least_cost: float) -> tuple[float, Floats]:
        """The height at x = 0 and the slope of a plane below the scenarios' weighted cost."""
        self._weights = weights
        plane = self._weighted(lambda chunk: np.vstack(chunk.cuts(least_cost)), 1 + len(self._origin))
        return float(plane[0]), plane[1:]

    def advance(self, weights: Floats) -> None:
        """Take one step towards the least weighted cost."""
        self._weights = weights
        self._linearise()
        self._direct([None] * len(self._points))
        product = self._product_to_aim_at()
        self._direct([point.corrected_aims(product) for point in self._points])
        lengths = self._lengths(_TO_THE_EDGE)
        for point in self._points:
            point.step(*lengths)
        self.errors *= 1 - lengths

    def _weighted(self, vectors: Callable[[Chunk], Floats], length: int) -> Floats:
        total = np.zeros(length)
        for chunk in self._chunks:
            total += vectors(chunk) @ self._weights[chunk.span]
        return self._comm.sum(total)

    def _linearise(self) -> None:
        x, rules = self.decision(), self._rules
        curvature = np.zeros((len(x), len(x)))
        for chunk in self._chunks:
            self._comm.poll()
            curvature += chunk.linearise(x, self._weights[chunk.span])
        slope = self._weighted(Chunk.slopes, len(x))
        self._first.linearise(0.0, (slope @ self._to_x)[:, None])
        hessian = self._to_x.T @ self._comm.sum(curvature) @ self._to_x + np.diag(self._first.stiffness[:, 0])
        self._newton = np.block([[hessian, -rules.T], [rules, _GIVE * np.eye(len(rules))]])

    def _direct(self, aims: Sequence[Floats | None]) -> None:
        first, own_aims = self._first, dict(zip(self._chunks, aims[1:], strict=True))
        force = self._weighted(lambda chunk: chunk.force(own_aims[chunk]), len(self._origin))
        sides = np.concatenate([first.force(aims[0]) + (force @ self._to_x)[:, None], first.row_errors])
        # By one rank, so that all keep the very same decision.
        solution = self._comm.broadcast(_solved(self._newton, sides) if self._comm.rank == 0 else None)
        moves, row_moves = np.split(solution, [len(first.values)])
        first.direct(moves, row_moves, aims[0])
        for chunk in self._chunks:
            self._comm.poll()
            chunk.direct(self._to_x @ moves[:, 0])

    def _product_to_aim_at(self) -> float:
        """The less, the more the present direction would shrink the gap."""
        primal, dual = self._lengths(1.0)
        terms = self._first.gap_terms()[:, 0] + self._weighted(lambda chunk: chunk.point.gap_terms(), 5)
        count, self.gap = terms[:2]
        shrinkage = terms[1:] @ [1, primal, dual, primal * dual] / self.gap
        return shrinkage**3 * self.gap / count

    def _lengths(self, share: float) -> Floats:
        """Of the primal and the dual step."""
        mine = np.max([point.steepest_falls() for point in self._points], axis=0)
        return share / np.maximum(np.max(self._comm.allgather(mine), axis=0), share)


def _solved(matrix: Floats, sides: Floats) -> Floats:
    try:
        return np.linalg.solve(matrix, sides).astype(float)
    except np.linalg.LinAlgError:
        return np.full(sides.shape, np.nan)
