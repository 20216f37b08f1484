"""What a method is asked to minimise."""

from dataclasses import dataclass, field

import numpy as np

from pyomo_ucb.ambiguity.base import FixedWeights, Term, WeightSet
from pyomo_ucb.arrays import Floats
from pyomo_ucb.program.batch import FirstStage
from pyomo_ucb.program.cache import once_a_program
from pyomo_ucb.program.program import Program


@dataclass(frozen=True)
class EvaluatedDecision:
    """A decision that is feasible in every scenario, with its objective in the minimising sense."""

    x: Floats
    objective: float
    costs: Floats  # total, for each scenario
    weights: Floats
    size: float = 0.0  # of the objective's terms, before they cancel

    def recourse_costs(self, first: FirstStage) -> Floats:
        return self.costs - first.cost @ self.x - first.constant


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
    needs_bound: bool = True  # if not, a run that is stopped spends no time on one
    _last: dict[bytes, tuple[Floats, EvaluatedDecision]] = field(
        default_factory=dict, init=False, compare=False, repr=False
    )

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
        weights = np.zeros(len(costs))
        for share, each in self.sets:
            weights += share * each.weights_at(costs)
        return weights

    def evaluate(self, x: Floats, recourse_costs: Floats) -> EvaluatedDecision:
        """The decision x with its objective, given every scenario's Q(x). Collective if there are terms."""
        last = self._last.get(x.tobytes())
        if last is not None and (last[0] is recourse_costs or np.array_equal(last[0], recourse_costs)):
            return last[1]
        first = self.program.first
        first_cost = float(first.cost @ x) + first.constant
        weights = self.worst_case(recourse_costs)
        terms = [share * term.at(x)[0] for share, term in self.terms]
        objective = first_cost + float(weights @ recourse_costs) + sum(terms)
        size = float(np.abs(first.cost) @ np.abs(x) + weights @ np.abs(recourse_costs)) + sum(map(abs, terms))
        evaluated = EvaluatedDecision(x, objective, first_cost + recourse_costs, weights, size)
        self._last.clear()
        self._last[x.tobytes()] = recourse_costs, evaluated
        return evaluated


@once_a_program
def nominal(program: Program) -> FixedWeights:
    """The program's own probabilities as a set: always the same object."""
    return FixedWeights(program.probabilities)
