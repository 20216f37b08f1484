"""Each scenario's own cuts, kept outside the master. They do not depend on the weights, so all tasks share them."""

import numpy as np

from pyomo_ucb import tolerances
from pyomo_ucb.arrays import Bools, Floats, Ints
from pyomo_ucb.methods.run.checkpoint import State
from pyomo_ucb.program.batch import FirstStage

_MOST_ENTRIES = 3_000_000
_LEAST_DEPTH, _MOST_DEPTH = 4, 1000  # cuts of one scenario


class CutPool:
    """Optimality cuts on each scenario's cost, which is a sum over `clusters` of variables; and feasibility cuts.

    They hold at every x whose integers are integer. The feasibility cuts are `normals·x <= limits`.
    """

    def __init__(self, first: FirstStage, scenarios: int, clusters: Ints, linked: Bools) -> None:
        count = int(clusters.max()) + 1
        depth = int(np.clip(_MOST_ENTRIES // (scenarios * (linked.sum() + count)), _LEAST_DEPTH, _MOST_DEPTH))
        self.clusters, self._shape = clusters, (scenarios, len(first))
        self._parts = [_Cuts(first, np.flatnonzero(linked & (clusters == at)), scenarios, depth) for at in range(count)]
        self.normals, self.limits = np.empty((0, len(first))), np.empty(0)

    @property
    def is_empty(self) -> bool:
        return not self._parts[0].depth

    def add(self, x: Floats, values: Floats, slopes: Floats) -> None:
        """A cut for each scenario and cluster, with these values at x."""
        for at, part in enumerate(self._parts):
            own = slopes[:, part.columns]
            is_new = np.ones(len(values), dtype=bool)
            if part.depth:
                is_new = values[:, at] > part.highest(x)[0] + tolerances.ROUNDING * np.abs(values[:, at])
            part.add(values[:, at] - own @ x[part.columns], own, is_new)

    def add_feasibility_cuts(self, x: Floats, violations: Floats, slopes: Floats) -> None:
        """`violations + slopes·(u - x) <= 0`."""
        self.normals, self.limits = np.vstack([self.normals, slopes]), np.append(self.limits, slopes @ x - violations)

    def highest(self, x: Floats) -> tuple[Floats, Floats]:
        """The value at x of each scenario's and cluster's highest cut, and each scenario's slopes."""
        values, slopes = np.empty((self._shape[0], len(self._parts))), np.zeros(self._shape)
        for at, part in enumerate(self._parts):
            values[:, at], slopes[:, part.columns] = part.highest(x)
        return values, slopes

    def state(self) -> State:
        depth = max(part.depth for part in self._parts)
        heights = np.stack([part.heights[:depth] for part in self._parts], axis=2)
        slopes = np.zeros((depth, *self._shape))
        for part in self._parts:
            slopes[:, :, part.columns] = part.slopes[:depth]
        return {"heights": heights, "slopes": slopes, "walls": self.normals, "limits": self.limits}

    def restore(self, state: State) -> None:
        """The first format had one cluster, and slopes for the fixed variables too."""
        for heights, slopes in zip(state["heights"], state["slopes"], strict=True):
            heights = heights.reshape(len(heights), -1)
            for at, part in enumerate(self._parts):
                own = heights[:, at] + (slopes @ part.fixed_values if at == 0 else 0.0)
                part.add(own, slopes[:, part.columns], np.isfinite(own))
        self.add_feasibility_cuts(np.zeros(self._shape[1]), -state["limits"], state["walls"])


class _Cuts:
    """Of one cluster: scenario n's part of the cost is at least `heights[k, n] + slopes[k, n]·x[columns]`."""

    def __init__(self, first: FirstStage, columns: Ints, scenarios: int, depth: int) -> None:
        self.columns, self.depth = columns, 0
        self.fixed_values = np.where(first.lower == first.upper, first.lower, 0.0)
        self.heights, self.slopes = np.full((depth, scenarios), -np.inf), np.zeros((depth, scenarios, len(columns)))
        self._used = np.zeros((depth, scenarios), dtype=int)  # when each cut was last the highest
        self._scenarios, self._time = np.arange(scenarios), 0
        self._bounds = np.array([first.lower[columns], first.upper[columns]])
        self._is_binary = first.integer[columns] & (self._bounds[0] == 0) & (self._bounds[1] == 1)
        self._least = np.full(scenarios, -np.inf)  # of each scenario's part, over all decisions

    def add(self, heights: Floats, slopes: Floats, chosen: Bools) -> None:
        """The chosen scenarios' cuts. Where a scenario has no free place, its cut that is longest idle goes."""
        heights, slopes = self._tightened(heights, slopes)
        places = self._used[: self.depth + 1].argmin(axis=0)[chosen]
        self.depth = max(self.depth, int(places.max(initial=-1)) + 1)
        self._time += 1
        at = places, self._scenarios[chosen]
        self.heights[at], self.slopes[at], self._used[at] = heights[chosen], slopes[chosen], self._time

    def _tightened(self, heights: Floats, slopes: Floats) -> tuple[Floats, Floats]:
        """A binary's slope need be no steeper than takes the cut from its highest value to the scenario's least."""
        with np.errstate(invalid="ignore"):
            ends = np.where(slopes == 0, 0.0, slopes * self._bounds[:, None])
            self._least = np.maximum(self._least, heights + ends.min(axis=0).sum(axis=1))
            reach = np.maximum(heights + ends.max(axis=0).sum(axis=1) - self._least, 0.0)[:, None]
        gentler = np.where(self._is_binary, np.clip(slopes, -reach, reach), slopes)
        return heights + np.maximum(slopes - gentler, 0.0).sum(axis=1), gentler

    def highest(self, x: Floats) -> tuple[Floats, Floats]:
        heights, slopes = self.heights[: self.depth], self.slopes[: self.depth]
        values = heights + (slopes.reshape(heights.size, len(self.columns)) @ x[self.columns]).reshape(heights.shape)
        at = values.argmax(axis=0), self._scenarios
        self._time += 1
        self._used[at] = self._time
        return values[at], slopes[at]
