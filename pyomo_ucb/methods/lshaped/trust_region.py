"""A box trust region around the best decision, after Linderoth and Wright (2003)."""

from dataclasses import dataclass

import numpy as np

from pyomo_ucb.arrays import Floats
from pyomo_ucb.backends.model import SolverResult
from pyomo_ucb.errors import SolverError
from pyomo_ucb.methods.lshaped.master import Master
from pyomo_ucb.tolerances import Tolerances


def scale_of(x: Floats, units: Floats) -> Floats:
    """A typical size for each variable."""
    sizes = np.abs(x) / units
    return units * np.maximum(sizes, sizes.mean() if sizes.mean() > 1e-6 else 1.0)


@dataclass(frozen=True)
class Step:
    """The next decision to try, if any, and what the master proved on the way to it."""

    x: Floats | None
    bound: float = -np.inf
    infeasible: bool = False
    predicted: float = -np.inf  # the master's value at x


class TrustRegion:
    """The box is `centre ± radius·scale`."""

    def __init__(self, centre: Floats, radius: float, units: Floats) -> None:
        self.centre, self.value, self.radius = centre, np.inf, radius
        self.scale = scale_of(centre, units)
        self.moved = False
        self._predicted, self._at_edge = -np.inf, False

    def observe(self, x: Floats, value: float) -> None:
        """Take in the true objective at the last proposal."""
        predicted_gain = self.value - self._predicted
        ratio = (self.value - value) / predicted_gain if np.isfinite(predicted_gain) and predicted_gain > 0 else 0.0
        self.moved = value < self.value
        if self.moved:
            self.centre, self.value = x, value
            if self._at_edge and ratio > 0.25:
                self.radius *= 4 if ratio > 0.9 else 2
        elif np.isfinite(value):
            self.shrink(float(np.clip(1 - ratio, 1.5, 10)))

    def shrink(self, factor: float) -> None:
        self.radius = max(self.radius / factor, 1e-7)

    def propose(self, master: Master, accuracy: Tolerances, prove: bool, brief: bool) -> Step:
        """No decision means that the centre is as near to the bound as asked, or that nothing is feasible.

        With `prove`, find the bound even where it cannot end the search. With `brief`, do not check one
        otherwise, even where the master has it for nothing.
        """
        slack, unboxed = accuracy.slack(self.value), None
        while self.radius < 1e14:
            box = self.radius * self.scale
            inside = master.solve(self.centre, box)
            x = inside.values
            self._at_edge = x is None or bool((np.abs(x - self.centre) >= 0.999 * box).any())
            is_promising = x is not None and inside.objective < self.value - slack
            if unboxed is None and (prove or not is_promising or not (self._at_edge or brief)):
                unboxed = self._unboxed(master, master.solve() if self._at_edge else inside, accuracy)
            bound = -np.inf if unboxed is None else unboxed.bound
            if unboxed is not None and unboxed.status == "infeasible":
                return Step(None, infeasible=True)
            if bound >= self.value - slack:
                return Step(None, bound)
            if not is_promising and not self._at_edge and unboxed is not None and unboxed.values is not None:
                x, inside = unboxed.values, unboxed
            if x is not None and (inside.objective < self.value - slack / 2 or not self._at_edge):
                self._predicted = inside.objective
                return Step(x, bound, predicted=inside.objective)
            self.radius *= 4
        raise SolverError("The decision grows past 1e14 without a proof that it is unbounded. Bound or rescale it.")

    def _unboxed(self, master: Master, solved: SolverResult, accuracy: Tolerances) -> SolverResult:
        """The master's last answer, which no box binds, with its proof. A failed proof that matters is tried again."""
        bound, enough = master.bound(), self.value - accuracy.slack(self.value)
        if master.has_costs and solved.status == "optimal" and bound < enough <= solved.objective:
            return master.solve_checked(accuracy.share(0.1), integer=False)
        return SolverResult(solved.status, solved.values, solved.objective, bound)
