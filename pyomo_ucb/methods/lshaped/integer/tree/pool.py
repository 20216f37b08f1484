"""Each scenario's own cuts, kept outside the master. They do not depend on the weights, so all tasks share them."""

import numpy as np

from pyomo_ucb.arrays import Floats
from pyomo_ucb.methods.run.checkpoint import State
from pyomo_ucb.program.batch import FirstStage

_MOST_ENTRIES = 3_000_000
_LEAST_DEPTH, _MOST_DEPTH = 4, 1000  # cuts of one scenario


class CutPool:
    """`Q_n(x) >= heights[k, n] + slopes[k, n]·x` at every x whose integers are whole, and `walls·x <= limits`."""

    def __init__(self, first: FirstStage, scenarios: int) -> None:
        depth = int(np.clip(_MOST_ENTRIES // (scenarios * (len(first) + 1)), _LEAST_DEPTH, _MOST_DEPTH))
        self._heights, self._slopes = np.empty((depth, scenarios)), np.empty((depth, scenarios, len(first)))
        self._used = np.zeros((depth, scenarios), dtype=int)  # when each cut was last the highest
        self._scenarios, self._time = np.arange(scenarios), 0
        self.depth = 0
        self.walls, self.limits = np.empty((0, len(first))), np.empty(0)
        self._first = first
        self._floors = np.full(scenarios, -np.inf)  # of each scenario's cost, over all decisions

    def add(self, x: Floats, values: Floats, slopes: Floats) -> None:
        """A cut for each scenario, with these values at x. In a full pool it replaces the one that is longest idle."""
        heights, slopes = self._tightened(values - slopes @ x, slopes)
        if self.depth < len(self._heights):
            places = np.full(len(values), self.depth)
            self.depth += 1
        else:
            places = self._used.argmin(axis=0)
        self._time += 1
        at = places, self._scenarios
        self._heights[at], self._slopes[at], self._used[at] = heights, slopes, self._time

    def _tightened(self, heights: Floats, slopes: Floats) -> tuple[Floats, Floats]:
        """A binary's slope need be no steeper than takes the cut from its highest value to the scenario's floor."""
        first = self._first
        with np.errstate(invalid="ignore"):
            ends = np.where(slopes == 0, 0.0, slopes * np.array([first.lower, first.upper])[:, None])
        self._floors = np.maximum(self._floors, heights + ends.min(axis=0).sum(axis=1))
        reach = np.maximum(heights + ends.max(axis=0).sum(axis=1) - self._floors, 0.0)[:, None]
        is_binary = first.integer & (first.lower == 0) & (first.upper == 1)
        gentler = np.where(is_binary, np.clip(slopes, -reach, reach), slopes)
        return heights + np.maximum(slopes - gentler, 0.0).sum(axis=1), gentler

    def add_feasibility_cuts(self, x: Floats, violations: Floats, slopes: Floats) -> None:
        """Feasibility cuts: `violations + slopes·(u - x) <= 0`."""
        self.walls, self.limits = np.vstack([self.walls, slopes]), np.append(self.limits, slopes @ x - violations)

    def highest(self, x: Floats) -> tuple[Floats, Floats]:
        """The value at x of each scenario's highest cut, and its slopes."""
        heights = self._heights[: self.depth]
        values = heights + (self._slopes[: self.depth].reshape(heights.size, -1) @ x).reshape(heights.shape)
        at = values.argmax(axis=0), self._scenarios
        self._time += 1
        self._used[at] = self._time
        return values[at], self._slopes[at]

    def state(self) -> State:
        heights, slopes = self._heights[: self.depth], self._slopes[: self.depth]
        return {"heights": heights.copy(), "slopes": slopes.copy(), "walls": self.walls, "limits": self.limits}

    def restore(self, state: State) -> None:
        origin = np.zeros(len(self._first))
        for heights, slopes in zip(state["heights"], state["slopes"], strict=True):
            self.add(origin, heights, slopes)
        self.add_feasibility_cuts(origin, -state["limits"], state["walls"])
