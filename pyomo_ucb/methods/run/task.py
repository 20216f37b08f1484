"""What a method is asked to minimise, and what it returns."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyomo_ucb.ambiguity.base import FixedWeights, Term, WeightSet
from pyomo_ucb.arrays import Floats
from pyomo_ucb.program.program import Program


@dataclass(frozen=True)
class Task:
    """Minimise `first-stage cost + Σ share·(worst case of Q over a set) + Σ share·term(x)`.

    Every scenario must have a feasible recourse, whatever its weight. Tasks on one program share cuts and
    bases, and most of all when they hold the very same set and term objects.
    """

    program: Program
    sets: tuple[tuple[float, WeightSet], ...]
    terms: tuple[tuple[float, Term], ...] = ()
    start: Floats | None = None  # a guess at the decision
    cutoff: float = np.inf  # a method may stop once it has proved that the optimum is no lower
    known_bound: float = -np.inf  # on the optimum, already proved

    @staticmethod
    def of(program: Program, weights: WeightSet | None = None) -> "Task":
        """The worst case over one set; by default the expectation."""
        return Task(program, ((1.0, weights or nominal(program)),))

    @property
    def parts(self) -> list[tuple[float, WeightSet | Term]]:
        return [*self.sets, *self.terms]

    @property
    def has_fixed_weights(self) -> bool:
        return all(isinstance(part, FixedWeights) for _, part in self.sets)

    def worst_case(self, costs: Floats) -> Floats:
        """The sets' worst-case weights, mixed by their shares."""
        return sum((share * each.weights_at(costs) for share, each in self.sets), np.zeros(len(costs)))

    def solution(self, x: Floats, recourse_costs: Floats, bound: float, method: str) -> "Solution":
        """The decision x with its objective, given every scenario's Q(x). Collective if there are terms."""
        first_cost = float(self.program.first.cost @ x) + self.program.first.constant
        weights = self.worst_case(recourse_costs)
        objective = first_cost + float(weights @ recourse_costs)
        objective += sum(share * term.at(x)[0] for share, term in self.terms)
        return Solution(x, objective, min(bound, objective), first_cost + recourse_costs, weights, method)


def nominal(program: Program) -> FixedWeights:
    """The program's own probabilities as a set: always the same object."""
    return program.memo("nominal", lambda: FixedWeights(program.probabilities))


@dataclass(frozen=True)
class Solution:
    """A decision that was evaluated on every scenario, in the minimising sense.

    A method sets `status` to its reason for stopping early, or leaves it. `judged` alone awards "optimal",
    and only where `objective` and the proved `bound` are within the gap.
    """

    x: Floats
    objective: float
    bound: float
    costs: Floats  # total, for each scenario
    weights: Floats
    method: str
    status: str = "feasible"
    gap: float = np.inf
    recourse: Any = None  # from a scenario's index to its second-stage values, where no arrays can give them


def cost_unit(program: Program) -> float:
    """A power of two to divide costs by, so that a solver's absolute tolerances suit them. Collective."""

    def compute() -> float:
        if program.nonlinear:
            return 1.0
        batch = program.batch
        parts = [program.first.cost, batch.cost.base, batch.cost.values, batch.first_cost.values]
        largest = max(program.comm.allgather(max(float(np.abs(part).max(initial=0)) for part in parts)))
        return unit_for(largest)

    return program.memo("unit", compute)


def unit_for(largest: float) -> float:
    unit = 1.0 if largest == 0 else largest if largest < 1 else max(1.0, largest / 1e6)
    return float(2.0 ** np.floor(np.log2(unit)))


def gap_floor(program: Program, gap: float) -> float:
    """What a gap is relative to where the objective is nearer to 0: a difference of 1e-7 is always enough."""
    return min(1.0, cost_unit(program)) * min(1.0, 1e-7 / max(gap, 1e-12))


def relative_gap(objective: float, bound: float, floor: float = 1.0) -> float:
    if not (np.isfinite(objective) and np.isfinite(bound)):
        return np.inf
    return max(0.0, objective - bound) / max(abs(objective), floor)


def judged(solution: Solution, program: Program, gap: float) -> Solution:
    """The solution with its gap, and "optimal" if that is within `gap`."""
    reached = relative_gap(solution.objective, solution.bound, gap_floor(program, gap))
    return replace(solution, gap=reached, status="optimal" if reached <= max(gap, 1e-12) else solution.status)
