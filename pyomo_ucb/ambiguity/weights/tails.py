"""Shapes whose worst case comes from sorting the costs."""

from dataclasses import dataclass

import numpy as np

from pyomo_ucb import checks
from pyomo_ucb.ambiguity.weights.shape import Shape
from pyomo_ucb.arrays import Floats
from pyomo_ucb.backends.model import Affine, Model


def _top(costs: Floats, probabilities: Floats, mass: float) -> Floats:
    """The part of `probabilities`, `mass` in all, that lies on the highest costs."""
    order = np.argsort(-costs, kind="stable")
    ordered, taken = probabilities[order], np.empty(len(costs))
    taken[order] = np.clip(mass - (np.cumsum(ordered) - ordered), 0.0, ordered)
    return taken * (mass / taken.sum()) if mass else taken * 0


def _top_bound(model: Model, costs: Affine, probabilities: Floats, mass: float) -> Affine:
    level, excess = model.variables("value_at_risk"), model.variables("excess", len(costs), lower=0.0)
    model.constrain("excess", excess + level - costs, lower=0.0)
    return mass * level + probabilities @ excess


def maximum(model: Model, values: Affine) -> Affine:
    """A variable that is at least every one of `values`."""
    top = model.variables("maximum")
    model.constrain("maximum", top - values, lower=0.0)
    return top


@dataclass(frozen=True)
class CVaR(Shape):
    """Weights of at most `1/(1 - level)` times the probabilities: the mean of the worst `1 - level` share."""

    level: float
    _form = "linear"

    def __post_init__(self) -> None:
        checks.fraction("level", self.level, zero=True)

    def worst_case(self, costs: Floats, probabilities: Floats) -> Floats:
        return _top(costs, probabilities, 1 - self.level) / (1 - self.level)

    def _bound(self, model: Model, costs: Affine, probabilities: Floats) -> Affine:
        return _top_bound(model, costs, probabilities / (1 - self.level), 1.0)


@dataclass(frozen=True)
class TotalVariation(Shape):
    """Weights within `radius` of the probabilities in the 1-norm."""

    radius: float
    _form = "linear"

    def __post_init__(self) -> None:
        checks.number("radius", self.radius)

    def worst_case(self, costs: Floats, probabilities: Floats) -> Floats:
        moved = min(self.radius / 2, 1.0)
        weights = _top(costs, probabilities, 1 - moved)
        weights[costs.argmax()] += moved
        return weights

    def _bound(self, model: Model, costs: Affine, probabilities: Floats) -> Affine:
        moved = min(self.radius / 2, 1.0)
        return moved * maximum(model, costs) + _top_bound(model, costs, probabilities, 1 - moved)


@dataclass(frozen=True)
class WorstCase(Shape):
    """Any weights on the scenarios of positive probability."""

    _form = "linear"

    def worst_case(self, costs: Floats, probabilities: Floats) -> Floats:
        return np.eye(1, len(costs), int(np.where(probabilities > 0, costs, -np.inf).argmax()))[0]

    def _bound(self, model: Model, costs: Affine, probabilities: Floats) -> Affine:
        return maximum(model, costs[probabilities > 0])
