"""The point of a box at which a part of the cost, less a charge for the distance from an origin, is highest.

The cost is convex, so under the 1-norm each coordinate either stays or goes to one end of its interval. A binary for
each such move, with the dual of the recourse, makes that a mixed-integer program (Gamboa, Valladão, Street and
Homem-de-Mello, 2021). Its dual solution is the piece of the cost that was missing.
"""

import numpy as np

from pyomo_ucb import clock, tolerances
from pyomo_ucb.arrays import Floats
from pyomo_ucb.backends.linear.solver import CheckedSolver
from pyomo_ucb.backends.model import Model
from pyomo_ucb.checks import listing
from pyomo_ucb.errors import SolverError
from pyomo_ucb.methods.generation.slopes import Dual, slope_ranges
from pyomo_ucb.program.data.observations import Support
from pyomo_ucb.program.structure.dependence import Part
from pyomo_ucb.program.structure.pieces import Inequalities, TooManyPieces


class Separation:
    """For one part of the cost. Call `move_to` with a decision first. No method is collective."""

    def __init__(self, part: Part, box: Support) -> None:
        self.columns, self._template = part.columns, part.template
        self._box = box[0][part.columns], box[1][part.columns]
        self._system = Inequalities.of(part.template)

    def move_to(self, x: Floats) -> None:
        self._dual = dual = Dual.of(self._system, x)
        # The ranges are the same at every decision, unless a Param multiplies a first-stage variable.
        slopes = dual.slopes.toarray().tobytes(), dual.direct.tobytes()
        key = "slope ranges", *self._box[0], *self._box[1]
        known: dict[tuple[bytes, bytes], tuple[Floats, Floats]] = self._template.cache.get(key, dict)
        if slopes not in known:
            known.clear()
            known[slopes] = slope_ranges(self._system, dual, self._box)
        self._least, self._most = known[slopes]
        self._refuse_unbounded_slopes()
        within = dual.feasible_set.with_rows(dual.slopes.T.tocsr(), self._least - dual.direct, self._most - dual.direct)
        self._solver = CheckedSolver(within)

    def _refuse_unbounded_slopes(self) -> None:
        is_unbounded = np.isinf(self._most - self._least) & (self._box[0] < self._box[1])
        if is_unbounded.any():
            names = listing(self._template.columns[at] for at in np.flatnonzero(is_unbounded))
            raise TooManyPieces(
                f"the cost has too many pieces to enumerate, and they can be generated only if no value of {names} "
                "makes the recourse infeasible (give the constraints that hold them a slack variable with a cost)"
            )

    def steepest_escape(self) -> tuple[float, Floats]:
        """The most that the cost rises for each unit of distance towards an open end, and that direction."""
        rates = np.concatenate(
            [np.where(np.isinf(self._box[1]), self._most, 0.0), -self._least * np.isinf(self._box[0])]
        )
        identity = np.eye(len(self.columns))
        return float(rates.max()), np.vstack([identity, -identity])[rates.argmax()]

    def bad_point(self, origin: Floats, charge: float) -> Floats:
        """A quick guess at `worst_point`: the best of the local optima reached from the origin and from two corners."""
        lower, upper = (np.where(np.isfinite(end), end, origin) for end in self._box)
        ends = [self._climb(start, origin, charge, (lower, upper)) for start in (origin, lower, upper)]
        return max(ends, key=lambda end: end[0])[1]

    def _climb(self, point: Floats, origin: Floats, charge: float, box: Support) -> tuple[float, Floats]:
        """In turn, take the piece that is highest at the point, and the point that is best for that piece."""
        dual, best = self._dual, (-np.inf, origin)
        while True:
            self._solver.set_costs(np.arange(len(dual.intercepts)), -(dual.intercepts + dual.slopes @ point))
            solved = self._solver.solve()
            net = dual.direct @ point - solved.objective - charge * np.abs(point - origin).sum()
            if solved.values is None or net <= best[0]:
                return best
            best, slopes = (net, point), solved.values @ dual.slopes + dual.direct
            point = np.where(slopes > charge, box[1], np.where(-slopes > charge, box[0], origin))
            if np.array_equal(point, best[1]):
                return best

    def worst_point(self, origin: Floats, charge: float) -> Floats:
        """`charge` is for each unit of distance, and at least the rate of `steepest_escape`."""
        (lower, upper), dual = self._box, self._dual
        rising = np.flatnonzero(
            np.isfinite(upper) & (upper > origin) & (self._most > charge * (1 + tolerances.ROUNDING))
        )
        falling = np.flatnonzero(
            np.isfinite(lower) & (lower < origin) & (-self._least > charge * (1 + tolerances.ROUNDING))
        )
        params = np.concatenate([rising, falling])
        if not len(params):
            return origin
        ends = np.concatenate([upper[rising], lower[falling]])
        signs = np.sign(ends - origin[params])

        model = Model()
        moves = model.variables("move", len(params), 0.0, 1.0, True)
        duals = model.variables("dual", len(dual.intercepts), lower=0.0)
        feasible_set = dual.feasible_set
        model.constrain(
            "dual", duals.premultiplied(feasible_set.matrix), feasible_set.row_lower, feasible_set.row_upper
        )
        slopes = duals.premultiplied(dual.slopes.T) + dual.direct
        model.constrain("slope", slopes, self._least, self._most)

        # A move gains its slope less the charge for each unit of distance, and staying gains nothing.
        net = slopes[params] * signs - charge
        most = np.where(signs > 0, self._most[params], -self._least[params]) - charge
        least = np.minimum(np.where(signs > 0, self._least[params], -self._most[params]) - charge, 0.0)
        gains = model.variables("gain", len(params), lower=0.0)
        model.constrain("gain", moves * most - gains, lower=0.0)
        model.constrain("gain", net - (1 - moves) * least - gains, lower=0.0)
        model.objective = -(dual.intercepts @ duals + origin @ slopes + np.abs(ends - origin[params]) @ gains)

        solved = CheckedSolver(model.linear()).solve()
        if solved.status == "stopped":
            raise clock.current().stopped()
        if solved.status != "optimal" or solved.values is None:
            raise SolverError("HiGHS could not find the worst point of the support. Rescale the model.")
        point, is_made = origin.copy(), moves.value(solved.values) > 0.5
        point[params[is_made]] = ends[is_made]
        return point
