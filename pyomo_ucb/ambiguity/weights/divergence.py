"""Balls of a φ-divergence. Each worst case is a one-parameter tilt of the probabilities."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.special import kl_div

from pyomo_ucb import checks
from pyomo_ucb.ambiguity.search import tilt_to
from pyomo_ucb.ambiguity.weights.shape import Shape
from pyomo_ucb.arrays import Floats
from pyomo_ucb.backends.model import Affine, Model

KINDS = ("burg", "kl", "chi2", "modified_chi2")
# Weights over probabilities, up to a factor, at t times the distance below the highest cost.
_TILTS = {
    "burg": lambda below: 1 / (1 + below),
    "kl": lambda below: np.exp(-below),
    "chi2": lambda below: 1 / np.sqrt(1 + below),
    "modified_chi2": lambda below: np.maximum(1 - below, 0.0),
}
# Each scenario's share of the divergence, over its probability, at that ratio. None is negative.
_TERMS = {
    "burg": lambda ratio: kl_div(1.0, ratio),
    "kl": lambda ratio: kl_div(ratio, 1.0),
    "chi2": lambda ratio: (ratio - 1) ** 2 / ratio,
    "modified_chi2": lambda ratio: (ratio - 1) ** 2,
}


def divergence(kind: str, weights: Floats, probabilities: Floats) -> float:
    """Of `weights` from positive `probabilities`."""
    with np.errstate(over="ignore", divide="ignore"):
        return min(float(probabilities @ _TERMS[kind](weights / probabilities)), 1e300)


def relative_entropy(model: Model, left: Affine, right: Affine) -> Affine:
    """Variables that are at least `left·log(left/right)`, entry by entry."""
    entropy = model.variables("entropy", max(len(left), len(right)))
    model.each_in_cone("entropy", "exponential", [-entropy, left, right])
    return entropy


@dataclass(frozen=True)
class PhiDivergence(Shape):
    """A shape for `TRO` that holds the weights p within a φ-divergence of the probabilities q.

    Args:
        kind: "burg" for Σ q log(q/p), "kl" for Σ p log(p/q), "chi2" for Σ (p - q)²/p, or "modified_chi2" for
            Σ (p - q)²/q. Under "burg" and "chi2", a scenario of probability 0 can get weight.
        radius: The largest divergence that is allowed.

    Raises:
        OptionError: If `kind` is unknown, or `radius` is negative.

    Example:
        >>> import pyomo_ucb as ucb
        >>> from pyomo_ucb.datasets import newsvendor
        >>> cautious = ucb.solve(newsvendor(), ucb.TRO(0.5, ucb.PhiDivergence("kl", 0.1)))
        >>> cautious.objective < ucb.solve(newsvendor()).objective
        True
    """

    kind: Literal["burg", "kl", "chi2", "modified_chi2"]
    radius: float
    _form = "conic"

    def __post_init__(self) -> None:
        checks.choice("divergence", self.kind, KINDS)
        checks.number("radius", self.radius)

    def worst_case(self, costs: Floats, probabilities: Floats) -> Floats:
        """Find the weights in the set that make the mean cost highest.

        Args:
            costs: Each scenario's cost. A maximiser's profits arrive negated.
            probabilities: Each scenario's probability.

        Returns:
            A weight for each scenario. They sum to 1.
        """
        seen = probabilities > 0
        reachable = costs if self.kind in ("burg", "chi2") else np.where(seen, costs, -np.inf)
        top, nominal = int(reachable.argmax()), probabilities[seen]
        below = costs[top] - costs[seen]
        if self.radius == 0 or not below.any():
            return probabilities.copy()
        below = below / below.max()

        def scaled(ratio: Floats) -> tuple[Floats, float]:
            tilted = nominal * ratio / (nominal @ ratio)
            return tilted, divergence(self.kind, tilted, nominal)

        weights, tilt = np.zeros(len(costs)), _TILTS[self.kind]
        if below.all():  # the highest cost is unobserved: once the tilt is complete, weight flows to it
            limit, distance = scaled(tilt(1e30 * below))
            if distance <= self.radius:
                kept = np.exp(distance - self.radius) if self.kind == "burg" else (1 + distance) / (1 + self.radius)
                weights[seen], weights[top] = kept * limit, 1 - kept
                return weights
        spread = np.sqrt(nominal @ (below - nominal @ below) ** 2)
        start = min(np.sqrt(self.radius) / max(spread, 1e-12), 1e3)
        weights[seen] = tilt_to(self.radius, lambda t: scaled(tilt(t * below)), start)
        return weights

    def _bound(self, model: Model, costs: Affine, probabilities: Floats) -> Affine:
        if self.radius == 0:
            return probabilities @ costs
        seen = probabilities > 0
        nominal, observed, level = probabilities[seen], costs[seen], model.variables("level")
        multiplier = model.variables("price", lower=0.0)
        if self.kind in ("burg", "chi2") and not seen.all():
            model.constrain("unobserved", level - costs[~seen], lower=0.0)
        if self.kind == "burg":
            return (
                level + (self.radius - 1) * multiplier + nominal @ relative_entropy(model, multiplier, level - observed)
            )
        helper = model.variables("tilt", len(nominal), lower=0.0)
        if self.kind == "kl":
            model.each_in_cone("tilt", "exponential", [observed - level, multiplier, helper])
            model.constrain("total", multiplier - nominal @ helper, lower=0.0)
            return level + self.radius * multiplier
        if self.kind == "chi2":
            slack = level - observed
            model.each_in_cone("tilt", "second_order", [multiplier + slack, multiplier - slack, 2 * helper])
            return level + (1 + self.radius) * multiplier - 2 * (nominal @ helper)
        model.constrain("tilt", helper + level - observed, lower=0.0)
        model.cone("spread", "second_order", Affine.stack([multiplier, helper * np.sqrt(nominal)]))
        return level + np.sqrt(1 + self.radius) * multiplier
