"""Which variable to branch on: the one whose earlier branches raised the bound most, both ways."""

from dataclasses import dataclass

import numpy as np

from pyomo_ucb.arrays import Bools, Floats


@dataclass(frozen=True)
class Branch:
    """A variable was pushed by `step`, from a point of this objective."""

    column: int
    step: float
    objective: float


class Pseudocosts:
    def __init__(self, variables: int) -> None:
        self._gains, self._counts = np.zeros((2, variables)), np.zeros((2, variables))  # down, and then up

    def observe(self, branch: Branch, objective: float) -> None:
        if np.isfinite(branch.objective):
            at = int(branch.step > 0), branch.column
            self._gains[at] += max(objective - branch.objective, 0.0) / max(abs(branch.step), 0.01)
            self._counts[at] += 1

    def choose(self, x: Floats, is_fractional: Bools) -> int:
        typical = self._gains.sum() / self._counts.sum() if self._gains.any() else 1.0
        rates = np.where(self._counts > 0, self._gains / np.maximum(self._counts, 1), typical)
        above = x - np.floor(x)
        gains = np.maximum(rates * [above, 1 - above], 1e-6 * typical)
        return int(np.where(is_fractional, gains[0] * gains[1], -1.0).argmax())
