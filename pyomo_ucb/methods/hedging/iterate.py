"""Where progressive hedging stands after an iteration, and how it moves from there."""

from dataclasses import dataclass, fields, replace

import numpy as np

from pyomo_ucb.arrays import Floats
from pyomo_ucb.methods.hedging.weights import Projection
from pyomo_ucb.methods.run.checkpoint import State


@dataclass(frozen=True)
class Iterate:
    """All but the multipliers W, which the engine holds. The same on every rank."""

    centre: Floats  # x̄
    scale: Floats  # a typical size for each variable
    weights: Floats  # w
    targets: Floats  # z̄
    rho: float  # on x over its scale
    sigma: float
    width: float  # of the pulls' first piece, over the scale
    cost_width: float

    @staticmethod
    def restored(saved: State) -> "Iterate":
        return Iterate(**{part.name: saved[part.name] for part in fields(Iterate)})

    def penalties(self, given: float | None) -> Floats:
        """ρ for each variable, unless the user has `given` one."""
        return self.rho / self.scale**2 if given is None else np.full(len(self.scale), float(given))

    def recentred(self, centre: Floats, step: float, least_width: float) -> "Iterate":
        """The width of the pulls follows the size of the `step` that the batches took."""
        return replace(self, centre=centre, width=max(step / 8, self.width / 8, least_width))

    def reweighted(self, costs: Floats, project: Projection, least_width: float) -> "Iterate":
        """`w⁺ = Proj(w + σz/N)` and `z̄ = z + N(w - w⁺)/σ`."""
        count = len(costs)
        step = float(np.sqrt(np.mean((costs - self.targets) ** 2)))
        cost_width = max(step / 8, self.cost_width / 8, least_width * float(costs.std()))
        weights = project(self.weights + self.sigma * costs / count)
        targets = costs + count * (self.weights - weights) / self.sigma
        return replace(self, weights=weights, targets=targets, cost_width=cost_width)

    def with_rho_adapted(self, earlier: "Iterate", multipliers_moved: float) -> "Iterate":
        """Toward the ratio of how far the multipliers and the centre have moved since `earlier`."""
        centre_moved = float(np.sqrt(np.mean(((self.centre - earlier.centre) / self.scale) ** 2)))
        return replace(self, rho=self.rho * _balance(multipliers_moved, self.rho * centre_moved))

    def with_sigma_adapted(self, earlier: "Iterate") -> "Iterate":
        """Likewise, for the weights and the targets."""
        weights_moved = len(self.weights) * float(np.linalg.norm(self.weights - earlier.weights))
        targets_moved = float(np.linalg.norm(self.targets - earlier.targets))
        return replace(self, sigma=self.sigma * _balance(weights_moved, self.sigma * targets_moved))


def _balance(dual: float, primal: float) -> float:
    return float(np.clip(np.sqrt(dual + 1e-300) / np.sqrt(primal + 1e-300), 1 / 3, 3))
