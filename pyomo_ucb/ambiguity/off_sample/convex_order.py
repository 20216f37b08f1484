"""The distributions that pass the linear-convex ordering test (Bertsimas, Gupta and Kallus, §5.3.2).

Theorem 12 bounds `(1, ξ)`'s moments on every union of pieces by one inequality for each (a, b). Together those say
that the moments lie within the threshold, in the ∞-norm, of `Σ u_n (1, ξ_n)/N` for some u in [0, 1]^N. Written
so, the worst case is one finite LP.
"""

import numpy as np
import scipy.sparse as sp

from pyomo_ucb import clock, tolerances
from pyomo_ucb.ambiguity.base import PiecesTerm
from pyomo_ucb.ambiguity.weights.bootstrap import draw_counts
from pyomo_ucb.ambiguity.weights.thresholds import resamples_for, safe_quantile
from pyomo_ucb.arrays import Floats
from pyomo_ucb.backends.linear.highs import Highs
from pyomo_ucb.backends.model import Affine, Linear, Model
from pyomo_ucb.errors import SolverError
from pyomo_ucb.program.structure.pieces import Pieces


class ConvexOrder(PiecesTerm):
    """With a `least_moment`, which needs a bounded box, the mean of ‖ξ‖² over the cost's columns is at least that."""

    def __init__(
        self,
        cost: Pieces,
        data: Floats,
        box: tuple[Floats, Floats],
        threshold: float,
        least_moment: float | None = None,
    ) -> None:
        self._cost, count, width = cost, len(cost), 1 + len(cost.columns)
        points, weights = np.unique(data[:, cost.columns], axis=0, return_counts=True)
        lifted = np.column_stack([np.ones(len(points)), points]) * (weights / len(data))[:, None]
        unions = (np.arange(1, 2**count)[:, None] >> np.arange(count)) & 1
        model = Model()
        moments = model.variables("moments", count * width, lower=np.tile([0.0] + [-np.inf] * (width - 1), count))
        shares = model.variables("shares", len(unions) * len(points), 0.0, 1.0)
        distance = moments.premultiplied(sp.kron(unions, sp.eye_array(width))) - shares.premultiplied(
            sp.kron(sp.eye_array(len(unions)), lifted.T)
        )
        model.constrain("order", distance, -threshold, threshold)
        model.constrain("mass", moments[::width].sum(), 1.0, 1.0)
        for at, column in enumerate(cost.columns, 1):
            for sign, end in ((1.0, box[0][column]), (-1.0, box[1][column])):
                if np.isfinite(end):
                    model.constrain("support", sign * (moments[at::width] - end * moments[::width]), lower=0.0)
        if least_moment is not None:
            total = Affine.of(0.0)
            for at, column in enumerate(cost.columns, 1):
                ends = box[0][column], box[1][column]
                total = total + _second_moment(model, moments[at::width].sum(), data[:, column], ends, threshold)
            size = np.abs(points).max() or 1.0
            model.constrain("floor", (total - least_moment) / size, lower=0.0)
        self._program = model.linear()
        self._solver = Highs(self._program, presolve="off")
        self._solver.tighten(tolerances.FEASIBILITY)
        self.form = "linear" if model.size < 20_000 else "cuts"

    def evaluate(self, x: Floats) -> tuple[float, Floats]:
        lines = self._cost.at(x).ravel()
        self._solver.set_costs(np.arange(len(lines)), -lines / (np.abs(lines).max() or 1.0))
        if self._solver.run() != "optimal":
            raise SolverError("HiGHS could not find the worst distribution that passes the lcx test. Rescale the data.")
        return self._cost.line(self._solver.values()[: len(lines)], x)

    def bound(self, model: Model, x: Affine) -> Affine:
        lines = self._cost.expression(x)
        return _highest(model, self._program, Affine.stack([lines, np.zeros(len(self._program.cost) - len(lines))]))


def _second_moment(model: Model, mean: Affine, values: Floats, ends: tuple[float, float], threshold: float) -> Affine:
    """The mean square of a distribution of one column that has this mean and passes the test.

    Of all those, one is the greatest in the convex order, and it lives on the data, 0 and the ends. It has both
    the highest mean square and the highest cost, so for one column nothing is lost by asking the two apart.
    """
    grid = np.unique(np.concatenate([values, ends, [np.clip(0.0, *ends)]]))
    if len(grid) == 1:
        return Affine.of(grid**2)
    survival = model.variables("survival", len(grid) - 1, 0.0, 1.0)  # P(ξ > t), from each point to the next
    excess = Affine.stack([model.variables("excess", len(grid) - 1), 0.0])  # E (ξ - t)₊ at each point
    if len(survival) > 1:
        model.constrain("falling", survival[:-1] - survival[1:], lower=0.0)
    model.constrain("excess", excess[:-1] - excess[1:] - survival * np.diff(grid), 0.0, 0.0)
    model.constrain("mean", excess[0] + grid[0] - mean, 0.0, 0.0)
    observed_survival = 1 - np.searchsorted(np.sort(values), grid[:-1], side="right") / len(values)
    observed = np.append(np.cumsum((observed_survival * np.diff(grid))[::-1])[::-1], 0.0)
    most = observed + threshold * (1 + np.abs(grid))
    model.constrain("rising_hinge", excess, upper=most)
    model.constrain("falling_hinge", excess - (excess[0] - observed[0]), upper=most)
    return np.diff(grid**2) @ survival + grid[0] ** 2


def _highest(model: Model, program: Linear, gains: Affine) -> Affine:
    """The dual of maximising `gains·v` over the program's feasible set."""
    total, balance, identity = Affine.of(0.0), gains, sp.eye_array(len(gains), format="csr")
    sides = (program.matrix, program.row_upper), (-program.matrix, -program.row_lower)
    for matrix, limit in (*sides, (identity, program.upper), (-identity, -program.lower)):
        finite = np.flatnonzero(np.isfinite(limit))
        dual = model.variables("multiplier", len(finite), lower=0.0)
        total, balance = total + limit[finite] @ dual, balance - dual.premultiplied(matrix[finite].T)
    model.constrain("balance", balance, 0.0, 0.0)
    return total


def moment_threshold(observations: int, columns: int, confidence: float, second_moment: float) -> float:
    """Theorem 13: valid for any number of observations from 2, given a bound on E‖ξ‖²."""
    log_n = np.log(observations)
    power = (np.sqrt(np.log(256) + 8 * log_n + (np.log(2) + log_n) ** 2) - np.log(2) - log_n) / 2
    # The bound on the number of half-spaces' traces holds from N = d + 1; below it, all 2^N subsets count.
    traces = (columns + 1) * (1 + np.log(observations / (columns + 1))) if observations > columns else observations
    factor = (1 + second_moment) * (1 + power / (2 - power)) * 2 ** (0.5 + 1 / power) / observations ** (1 - 1 / power)
    return float(factor * np.sqrt(traces + np.log(4 / (1 - confidence))))


def bootstrap_threshold(data: Floats, confidence: float, seed: int) -> float:
    """Eq. 48. Its supremum over (a, b) is not concave: a population of hinges climbs for all resamples at once."""
    (count, width), random = data.shape, np.random.default_rng([seed, 1])
    lifted = np.column_stack([data, -np.ones(count)])
    shortfall = (1.0 - draw_counts(count, resamples_for(confidence, 400), seed)) / count
    normals = random.normal(size=(2000, width)) * (random.random((2000, width)) < random.random((2000, 1)))
    normals = np.vstack([np.tile(np.vstack([np.eye(width), -np.eye(width)]), (min(count, 50), 1)), normals])
    through = (normals * data[random.integers(count, size=len(normals))]).sum(axis=1)
    hinges = np.vstack([np.column_stack([normals, through]), np.eye(width + 1), -np.eye(width + 1)])
    best, leaders = np.zeros(len(shortfall)), np.zeros((len(shortfall), width + 1))
    for step in 0.5 * 0.85 ** np.arange(30):
        hinges = hinges[hinges.any(axis=1)]
        for part in np.array_split(hinges, 1 + len(hinges) * max(count, len(best)) // 4_000_000):
            clock.check()
            part = part / np.abs(part).sum(axis=1, keepdims=True)
            values = shortfall @ np.maximum(lifted @ part.T, 0.0)
            better = values.max(axis=1) > best
            best[better], leaders[better] = values[better].max(axis=1), part[values[better].argmax(axis=1)]
        contenders = np.tile(leaders[np.argsort(-best)[: int(len(best) * min(1, 4 * (1 - confidence)))]], (4, 1))
        noise = step * random.normal(size=contenders.shape) * (random.random(contenders.shape) < 0.5)
        hinges = contenders + noise * (np.abs(contenders) + 0.1 * np.abs(contenders[:, :-1]).max(axis=1, keepdims=True))
    return safe_quantile(best, confidence)
