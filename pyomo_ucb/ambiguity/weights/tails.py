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
    """A shape for `TRO` whose worst case is the conditional value-at-risk: the mean of the costliest scenarios.

    Each weight may be at most `1 / (1 - level)` times the scenario's probability.

    Args:
        level: From 0 up to 1. At 0.9, the worst case is the mean of the costliest tenth.

    Raises:
        OptionError: If `level` is out of range.

    Example:
        >>> import pyomo_ucb as ucb
        >>> from pyomo_ucb.datasets import newsvendor
        >>> cautious = ucb.solve(newsvendor(), ucb.TRO(0.5, ucb.CVaR(0.9)))
        >>> cautious.objective < ucb.solve(newsvendor()).objective
        True
    """

    level: float
    _form = "linear"

    def __post_init__(self) -> None:
        checks.fraction("level", self.level, zero=True)

    def worst_case(self, costs: Floats, probabilities: Floats) -> Floats:
        """Find the weights in the set that make the mean cost highest.

        Args:
            costs: Each scenario's cost. A maximiser's profits arrive negated.
            probabilities: Each scenario's probability.

        Returns:
            A weight for each scenario. They sum to 1.
        """
        return _top(costs, probabilities, 1 - self.level) / (1 - self.level)

    def _bound(self, model: Model, costs: Affine, probabilities: Floats) -> Affine:
        return _top_bound(model, costs, probabilities / (1 - self.level), 1.0)


@dataclass(frozen=True)
class TotalVariation(Shape):
    """A shape for `TRO` that holds the weights within a distance of the probabilities, in the 1-norm.

    Args:
        radius: That distance. The worst case moves `radius / 2` of the mass to the costliest scenario.

    Raises:
        OptionError: If `radius` is negative.

    Example:
        >>> import pyomo_ucb as ucb
        >>> from pyomo_ucb.datasets import newsvendor
        >>> cautious = ucb.solve(newsvendor(), ucb.TRO(0.5, ucb.TotalVariation(0.2)))
        >>> cautious.objective < ucb.solve(newsvendor()).objective
        True
    """

    radius: float
    _form = "linear"

    def __post_init__(self) -> None:
        checks.number("radius", self.radius)

    def worst_case(self, costs: Floats, probabilities: Floats) -> Floats:
        """Find the weights in the set that make the mean cost highest.

        Args:
            costs: Each scenario's cost. A maximiser's profits arrive negated.
            probabilities: Each scenario's probability.

        Returns:
            A weight for each scenario. They sum to 1.
        """
        moved = min(self.radius / 2, 1.0)
        weights = _top(costs, probabilities, 1 - moved)
        weights[costs.argmax()] += moved
        return weights

    def _bound(self, model: Model, costs: Affine, probabilities: Floats) -> Affine:
        moved = min(self.radius / 2, 1.0)
        return moved * maximum(model, costs) + _top_bound(model, costs, probabilities, 1 - moved)


@dataclass(frozen=True)
class WorstCase(Shape):
    """A shape for `TRO` whose worst case is the costliest scenario that has a positive probability.

    Example:
        >>> import pyomo_ucb as ucb
        >>> from pyomo_ucb.datasets import newsvendor
        >>> cautious = ucb.solve(newsvendor(), ucb.TRO(0.5, ucb.WorstCase()))
        >>> cautious.objective < ucb.solve(newsvendor()).objective
        True
    """

    _form = "linear"

    def worst_case(self, costs: Floats, probabilities: Floats) -> Floats:
        """Find the weights in the set that make the mean cost highest.

        Args:
            costs: Each scenario's cost. A maximiser's profits arrive negated.
            probabilities: Each scenario's probability.

        Returns:
            A weight for each scenario. They sum to 1.
        """
        return np.eye(1, len(costs), int(np.where(probabilities > 0, costs, -np.inf).argmax()))[0]

    def _bound(self, model: Model, costs: Affine, probabilities: Floats) -> Affine:
        return maximum(model, costs[probabilities > 0])
