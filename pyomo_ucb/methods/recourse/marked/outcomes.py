"""What a recourse leads to in each scenario."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pyomo_ucb import tolerances
from pyomo_ucb.arrays import Bools, Floats
from pyomo_ucb.backends.mpi import Comm
from pyomo_ucb.program.constraints.requirements import Requirement


@dataclass(frozen=True)
class Outcomes:
    """A scenario without a feasible recourse has +inf for its cost and for each g."""

    costs: Floats  # total, in the minimising sense
    excess: Floats  # scenarios × sides: g, which is positive where the side is broken
    bounds: Floats  # scenarios × sides: the right-hand sides

    def table(self) -> Floats:
        """All of it as one matrix, with a row for each scenario."""
        return np.column_stack([self.costs, self.excess, self.bounds])

    @staticmethod
    def of(table: Floats) -> "Outcomes":
        excess, bounds = np.hsplit(table[:, 1:], 2)
        return Outcomes(table[:, 0], excess, bounds)

    @staticmethod
    def mixed(parts: Sequence["Outcomes"], shares: Sequence[float]) -> "Outcomes":
        """Of the weighted average of several recourses."""
        costs = np.tensordot(shares, [part.costs for part in parts], 1)
        return Outcomes(costs, np.tensordot(shares, [part.excess for part in parts], 1), parts[0].bounds)

    def gathered(self, comm: Comm) -> "Outcomes":
        """Those of all ranks. Collective."""
        return Outcomes.of(comm.concatenate(self.table()))

    def holds(self, requirement: Requirement, sizes: Floats) -> Bools:
        """The scenarios in which all of the requirement's sides hold, up to rounding."""
        sides = requirement.sides
        return np.asarray((self.excess[:, sides] <= tolerances.VIOLATION * sizes[sides]).all(axis=1))

    def losses(self, requirement: Requirement, sizes: Floats) -> Floats:
        """For each scenario, the number whose mean or CVaR must be at most 0."""
        if requirement.kind == "chance":
            return np.where(self.holds(requirement, sizes), 0.0, 1.0) - requirement.tail
        return self.excess[:, requirement.side]
