"""What a method needs to know of an objective: worst-case weights, or a convex function of the decision."""

from abc import ABC, abstractmethod
from typing import Literal

import numpy as np

from pyomo_ucb.arrays import Floats, Ints, edited
from pyomo_ucb.backends.model import Affine, Model
from pyomo_ucb.errors import OptionError

Form = Literal["linear", "conic", "cuts"]
"""How the extensive form is to take a part: by `bound`, as linear rows or with cones, or by generating cuts."""


class WeightSet(ABC):
    """A closed convex set of probability vectors over the scenarios. Every method needs only `worst_case`."""

    form: Form = "cuts"
    _remembered: tuple[Floats, Floats] | None = None

    @abstractmethod
    def worst_case(self, costs: Floats) -> Floats:
        """Weights in the set that maximise `weights @ costs`; the same on every rank."""

    def weights_at(self, costs: Floats) -> Floats:
        """`worst_case`, remembered while the costs stay the same."""
        if self._remembered is None or not np.array_equal(self._remembered[0], costs):
            self._remembered = costs.copy(), self.worst_case(costs)
        return self._remembered[1]

    def value(self, costs: Floats) -> float:
        return float(self.worst_case(costs) @ costs)

    def bound(self, model: Model, costs: Affine) -> Affine:
        """Add the dual of the worst case to `model`; return an expression whose minimum is its value."""
        raise OptionError(f"{type(self).__name__} cannot be written as a Pyomo model. Solve it with pyomo_ucb.solve.")


class FixedWeights(WeightSet):
    """The set of one vector: a plain expectation."""

    form = "linear"

    def __init__(self, weights: Floats) -> None:
        self.weights = weights

    def worst_case(self, costs: Floats) -> Floats:
        return self.weights

    weights_at = worst_case

    def bound(self, model: Model, costs: Affine) -> Affine:
        return self.weights @ costs


class Term(ABC):
    """A finite convex function of the decision, for a worst case that leaves the sample.

    Like a scenario's Q, it leaves out the first stage's own cost and constant.
    """

    form: Form = "cuts"
    far: float = 1e5  # units of the decision, beyond which it is taken to be as steep as it gets
    _remembered: tuple[bytes, tuple[float, Floats]] | None = None

    @abstractmethod
    def evaluate(self, x: Floats) -> tuple[float, Floats]:
        """The value and a subgradient. Called on every rank at once, and the same on all."""

    def at(self, x: Floats) -> tuple[float, Floats]:
        """`evaluate`, remembered while the decision stays the same."""
        if self._remembered is None or self._remembered[0] != x.tobytes():
            self._remembered = x.tobytes(), self.evaluate(x)
        return self._remembered[1]

    def bound(self, model: Model, x: Affine) -> Affine:
        """As `WeightSet.bound`. Called on one rank."""
        raise OptionError(f"{type(self).__name__} cannot be written as a Pyomo model. Solve it with pyomo_ucb.solve.")


class PiecesTerm(Term):
    """A term that is computed from the cost's pieces. No solver sees the decision, so any size will do."""

    far = 1e12


class Recession(Term):
    """The rate at which a term grows far out along a direction."""

    def __init__(self, term: Term, origin: Floats, units: Floats) -> None:
        self._term, self._origin = term, origin
        self._far = term.far * max(1.0, float(np.abs(origin / units).max()))

    def evaluate(self, x: Floats) -> tuple[float, Floats]:
        slope = self._term.evaluate(self._origin + self._far * x)[1]
        return float(slope @ x), slope


class _OnRows(WeightSet):
    def __init__(self, inner: WeightSet, rows: Ints) -> None:
        self._inner, self._rows = inner, rows
        self.form = "conic" if inner.form == "conic" else "cuts"

    def worst_case(self, costs: Floats) -> Floats:
        return edited(np.zeros(len(costs)), self._rows, self._inner.worst_case(costs[self._rows]))

    def bound(self, model: Model, costs: Affine) -> Affine:
        return self._inner.bound(model, costs[self._rows])


def on_rows(inner: WeightSet, rows: Ints, count: int) -> WeightSet:
    """A set on some of `count` scenarios, as a set on all that gives the others no weight."""
    if isinstance(inner, FixedWeights):
        return FixedWeights(edited(np.zeros(count), rows, inner.weights))
    return _OnRows(inner, rows)
