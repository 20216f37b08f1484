"""Turn the scenarios' costs and subgradients at one decision into a few cuts, on all ranks together.

Scenarios are split into groups, and θ_g models the mean cost of group g. That is independent of any weights.
Worst-case weights w are split as `floor_g·(the group's own shares) + residual`, the residual non-negative, so

    η >= Σ floor_g·θ_g + Σ residual_n·(Q_n(x̂) + slope_n·(x - x̂))

is valid for the set's value η. An expectation has no residual, and neither has a group of one.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from pyomo_ucb import tolerances
from pyomo_ucb.ambiguity.base import FixedWeights, Term, WeightSet
from pyomo_ucb.arrays import Floats
from pyomo_ucb.methods.recourse.continuous import Costs
from pyomo_ucb.methods.run.task import Task
from pyomo_ucb.program.program import Program
from pyomo_ucb.program.units import units_of

_MOST_FEASIBILITY_CUTS = 30  # from one rank at one decision


@dataclass(frozen=True)
class Coupling:
    """`η >= floors·θ + value + slope·(x - x̂)` for one set or term."""

    part: WeightSet | Term
    floors: Floats
    value: float
    slope: Floats


@dataclass(frozen=True)
class OptimalityCuts:
    x: Floats
    values: Floats  # groups × clusters
    slopes: Floats  # groups × first-stage variables
    couplings: list[Coupling]


@dataclass(frozen=True)
class FeasibilityCuts:
    """`violations + slopes·(x - x̂) <= 0`."""

    x: Floats
    violations: Floats
    slopes: Floats


class Groups:
    """A split of the scenarios into `count` runs, the same for any number of ranks."""

    def __init__(self, program: Program, count: int) -> None:
        self._program, self.count = program, count
        size, owned = len(program), program.owned
        self._starts = -(-np.arange(count) * size // count)
        self._sizes = np.diff([*self._starts, size])
        self._mass = np.add.reduceat(program.probabilities, self._starts)
        mass = np.repeat(self._mass, self._sizes)
        even = np.repeat(1 / self._sizes, self._sizes)
        self._shares = np.divide(program.probabilities, mass, out=even, where=mass > 0)
        self._owned = slice(owned.start, owned.stop)
        bounds = np.clip([*self._starts, size], owned.start, owned.stop) - owned.start
        self._means = sp.csr_array((self._shares[self._owned], np.arange(len(owned)), bounds), (count, len(owned)))

    def split(self, weights: Floats) -> tuple[Floats, Floats | None]:
        """The floors, and the residual unless there is none."""
        if weights is self._program.probabilities:
            return self._mass, None
        if self.count == len(weights):
            return weights, None
        ratios = np.divide(weights, self._shares, out=np.full(len(weights), np.inf), where=self._shares > 0)
        floors = np.maximum(np.minimum.reduceat(ratios, self._starts), 0.0)
        return floors, weights - np.repeat(floors, self._sizes) * self._shares

    def optimality_cuts(self, task: Task, x: Floats, costs: Costs, values: Floats) -> OptimalityCuts:
        """The cuts at x. `costs` is this rank's, and `values` everyone's Q. Collective."""
        splits, residual_slopes = [], np.zeros((len(task.sets), len(x)))
        for at, (_, weight_set) in enumerate(task.sets):
            weights = weight_set.weights_at(values)
            floors, residual = self.split(weights)
            splits.append((floors, 0.0 if residual is None else float(residual @ values)))
            if residual is not None:
                residual_slopes[at] = residual[self._owned] @ costs.slopes
        comm = self._program.comm
        means, slopes = self._means @ costs.parts, self._means @ costs.slopes
        if comm.size > 1:
            mine = means, slopes, residual_slopes
            total = np.split(
                comm.sum(np.concatenate([part.ravel() for part in mine])), [means.size, means.size + slopes.size]
            )
            means, slopes, residual_slopes = (flat.reshape(part.shape) for flat, part in zip(total, mine, strict=True))
        couplings = [
            Coupling(weight_set, floors, value, slope)
            for (_, weight_set), (floors, value), slope in zip(task.sets, splits, residual_slopes, strict=True)
        ]
        for _, term in task.terms:
            value, slope = term.at(x)
            couplings.append(Coupling(term, np.zeros(self.count), value, slope))
        return OptimalityCuts(x, means, slopes, couplings)

    def is_constant(self, coupling: Coupling) -> bool:
        """Whether this coupling row is the same at every decision."""
        is_groups_alone = coupling.floors.any() and not coupling.value and not coupling.slope.any()
        return isinstance(coupling.part, FixedWeights) and bool(is_groups_alone)


def feasibility_cuts(program: Program, x: Floats, costs: Costs) -> FeasibilityCuts:
    """The deepest cut in each direction, from all ranks. Collective."""
    at = np.flatnonzero(costs.violations > 0)
    sizes = np.abs(costs.slopes[at] * units_of(program).decision).max(axis=1, initial=0)
    sizes[sizes < tolerances.ROUNDING] = 1.0
    # Scaled up only: a cut that is scaled down could hide its violation within the master's tolerance.
    depth = costs.violations[at] / sizes
    order = np.argsort(-depth, kind="stable")[:5000]
    directions = np.round(costs.slopes[at[order]] * units_of(program).decision / sizes[order, None], 9)
    chosen = order[np.sort(np.unique(directions, axis=0, return_index=True)[1])[:_MOST_FEASIBILITY_CUTS]]
    factors = 1 / np.minimum(sizes[chosen], 1.0)
    mine = costs.violations[at[chosen]] * factors, costs.slopes[at[chosen]] * factors[:, None]
    violations, slopes = zip(*program.comm.allgather(mine), strict=True)
    return FeasibilityCuts(x, np.concatenate(violations), np.concatenate(slopes))
