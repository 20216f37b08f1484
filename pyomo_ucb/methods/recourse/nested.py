"""A worst case over scenarios of its own, as a term of another program's objective."""

from collections.abc import Callable

import numpy as np

from pyomo_ucb.ambiguity.base import FixedWeights, Term, WeightSet
from pyomo_ucb.arrays import Floats
from pyomo_ucb.backends.model import Affine, Model
from pyomo_ucb.methods.recourse.continuous import Recourse
from pyomo_ucb.program.batch import Batch
from pyomo_ucb.program.program import Program
from pyomo_ucb.program.template import Template


class NestedTerm(Term):
    """`scenarios(span)` builds any of the `count` scenarios; they are spread over the program's ranks.

    The program's own scenarios must imply that these are feasible: elsewhere the value is infinite.
    """

    def __init__(self, program: Program, count: int, scenarios: Callable[[slice], Batch], weights: WeightSet) -> None:
        self._comm, self._scenarios, self._weights, self.form = program.comm, scenarios, weights, weights.form
        owned = program.comm.share(count)
        self._owned = slice(owned.start, owned.stop)
        self._recourse = Recourse.of(program, scenarios(self._owned))

    @staticmethod
    def certain(program: Program, rest: Template) -> "NestedTerm":
        """The part of the recourse that no observation touches."""
        return NestedTerm(program, 1, lambda span: rest.batch(np.empty((1, 0))[span]), FixedWeights(np.ones(1)))

    def evaluate(self, x: Floats) -> tuple[float, Floats]:
        costs = self._recourse.at(x, complete=False)
        values = self._comm.concatenate(costs.values)
        if not np.isfinite(values).all():
            return np.inf, np.zeros(len(x))
        weights = self._weights.worst_case(values)
        return float(weights @ values), self._comm.sum(weights[self._owned] @ costs.slopes)

    def bound(self, model: Model, x: Affine) -> Affine:
        costs = self._scenarios(slice(None)).add_to(model, x)
        named = model.variables("cost", len(costs))
        model.constrain("cost", named - costs, 0.0, 0.0)
        return self._weights.bound(model, named)
