"""With integers, a batch is pulled within the hull of the points found so far, which is an LP.

Only the search for a new point, under the multipliers alone, is an integer program, and it gives the bound as well.
This is Frank-Wolfe progressive hedging (Boland and others, 2018), whose bound tends to the Lagrangian dual's.
"""

import numpy as np

from pyomo_ucb.arrays import Floats
from pyomo_ucb.backends.model import Affine, Model
from pyomo_ucb.methods.hedging.bundles import Bundle, Pull, Reply
from pyomo_ucb.methods.recourse.scenarios import Copies
from pyomo_ucb.methods.run.context import Run
from pyomo_ucb.program.program import Program

_MOST_POINTS = 100


class _Hull:
    """Stands in for scenarios. Each point holds a decision, and then their costs there."""

    def __init__(self, points: list[Floats]) -> None:
        self._points = np.array(points)

    def add_to(self, model: Model, x: Affine) -> Affine:
        model.integer = np.zeros(model.size, dtype=bool)
        shares = model.variables("share", len(self._points), 0.0)
        model.constrain("mix", shares.sum(), 1.0, 1.0)
        model.constrain("decision", x - self._points[:, : len(x)].T @ shares, 0.0, 0.0)
        return self._points[:, len(x) :].T @ shares


class HullBundle(Bundle):
    def __init__(self, program: Program, run: Run, scenarios: Copies, span: slice, mass: float, moving: bool) -> None:
        super().__init__(program, run, scenarios, span, mass, moving)
        self._points: dict[bytes, Floats] = {}  # the latest is last

    def learn(self, x: Floats, costs: Floats) -> None:
        point = np.concatenate([x, costs])
        self._points.pop(point.tobytes(), None)
        self._points[point.tobytes()] = point
        if len(self._points) > _MOST_POINTS:
            del self._points[next(iter(self._points))]

    def relaxed(self, linear: Floats, weights: Floats) -> Reply:
        reply = super().relaxed(linear, weights)
        if reply.x is not None:
            self.learn(reply.x, reply.costs)
        return reply

    def pulled(self, linear: Floats, weights: Floats, decision: Pull, costs: Pull) -> Reply:
        """A hull has no rays. So where the last search found no point, the pulls go on the integer program itself."""
        if self.last_search is not None and self.last_search.reply.x is not None:
            hull = _Hull(list(self._points.values()))
            mixes = Bundle(self._program, self._run, hull, self.span, self.mass, self._moving)
            reply = mixes.pulled(linear, weights, decision, costs)
            if reply.x is not None:
                return reply
        reply = super().pulled(linear, weights, decision, costs)
        if reply.x is not None:
            self.learn(reply.x, reply.costs)
        return reply
