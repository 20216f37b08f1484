"""A box trust region around the best decision, after Linderoth and Wright (2003)."""

from dataclasses import dataclass

import numpy as np

from pyomo_ucb.arrays import Floats
from pyomo_ucb.backends.model import Solved
from pyomo_ucb.errors import SolverError
from pyomo_ucb.methods.lshaped.master import Master


def scale_of(x: Floats) -> Floats:
    """A typical size for each variable."""
    sizes = np.abs(x)
    return np.maximum(sizes, sizes.mean() if sizes.mean() > 1e-6 else 1.0)


@dataclass(frozen=True)
class Step:
    """The next decision to try, if any, and what the master proved on the way to it."""

    x: Floats | None
    bound: float = -np.inf
    infeasible: bool = False
    predicted: float = -np.inf  # the master's value at x


class TrustRegion:
    """The box is `centre ± radius·scale`. A bound is claimed only from a master that the box does not bind."""

    def __init__(self, centre: Floats, radius: float) -> None:
        self.centre, self.value, self.radius = centre, np.inf, radius
        self.scale = scale_of(centre)
        self.moved = False
        self._predicted, self._at_edge = -np.inf, False

    def observe(self, x: Floats, value: float) -> None:
        """Take in the true objective at the last proposal."""
        promised = self.value - self._predicted
        ratio = (self.value - value) / promised if np.isfinite(promised) and promised > 0 else 0.0
        self.moved = value < self.value
        if self.moved:
            self.centre, self.value = x, value
            if self._at_edge and ratio > 0.25:
                self.radius *= 4 if ratio > 0.9 else 2
        elif np.isfinite(value):
            self.radius = max(self.radius / float(np.clip(1 - ratio, 1.5, 10)), 1e-7)

    def propose(self, master: Master, tolerance: float, prove: bool) -> Step:
        """No decision means that the centre is within `tolerance` of the bound, or that nothing is feasible.

        With `prove`, find the bound even where it cannot end the search.
        """
        whole: Solved | None = None
        while self.radius < 1e14:
            solved = master.solve(self.centre, self.radius * self.scale)
            x = solved.values
            if x is not None:
                self._at_edge = bool((np.abs(x - self.centre) >= 0.999 * self.radius * self.scale).any())
                if not self._at_edge:
                    whole = solved
            promising = x is not None and solved.objective < self.value - tolerance
            if whole is None and (prove or not promising):
                whole = master.solve()
            bound = -np.inf if whole is None else whole.bound
            if whole is not None and whole.status == "infeasible":
                return Step(None, infeasible=True)
            if bound >= self.value - tolerance:
                return Step(None, bound)
            if x is not None and (solved.objective < self.value - tolerance / 2 or not self._at_edge):
                self._predicted = solved.objective
                return Step(x, bound, predicted=solved.objective)
            self.radius *= 4
        raise SolverError("The decision grows past 1e14 without a proof that it is unbounded. Bound or rescale it.")
