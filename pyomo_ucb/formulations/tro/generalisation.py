"""TRO's generalisation bound (§4.2), with constants.

Theorem 7 takes a bound on how far the true cost can lie above the sample average, for all decisions at once, and
leaves its constants open. Here are two that hold for any number of observations on a bounded support. Since they
hold for all decisions, they hold for TRO's under any shape and any theta, even one that was chosen from the data.

- A cost that separates by column: each column's distribution lies in its Kolmogorov-Smirnov band.
- Any other convex cost: Hoeffding's inequality holds at every point of a grid over the decisions, and the cost is
  Lipschitz between them.
"""

from dataclasses import replace

import numpy as np

from pyomo_ucb import tolerances
from pyomo_ucb.ambiguity.off_sample.box import highest_lines, spread_over
from pyomo_ucb.arrays import Floats
from pyomo_ucb.backends.linear.solver import CheckedSolver
from pyomo_ucb.certificate import Certificate
from pyomo_ucb.checks import listing
from pyomo_ucb.errors import ModelError
from pyomo_ucb.formulations.base import require_equally_likely
from pyomo_ucb.formulations.convex_cost import ConvexCost, require_bounded, support_assumption
from pyomo_ucb.formulations.robust_saa.marginals import marginal_task
from pyomo_ucb.methods.recourse.evaluation import total_costs
from pyomo_ucb.methods.run.context import Run
from pyomo_ucb.methods.run.judge import Solution
from pyomo_ucb.methods.run.task import Task
from pyomo_ucb.program.batch import FirstStage
from pyomo_ucb.program.data.observations import Support
from pyomo_ucb.program.program import Program
from pyomo_ucb.program.structure.pieces import Pieces

_WHO = "TRO's generalisation bound"
_REMEDY = "solve's certify=0.95 suits any model, with an asymptotic guarantee."
_GRIDS = 2.0 ** np.arange(40)  # points along each variable; the grids share the risk, so that the best may be taken
_INFEASIBLE = (
    "There is no certificate, and no confidence is claimed. The generalisation bound needs a bounded cost, and the "
    "decision has no feasible recourse somewhere on the support. Give the recourse a penalised slack variable."
)


class UniformBound:
    """Refuses a program that does not meet the conditions of either bound. Collective."""

    def __init__(self, program: Program, confidence: float) -> None:
        require_equally_likely(program, _WHO)
        used = ~np.isin(program.columns, program.linear().require_template(_WHO).unused())
        require_bounded(program, np.flatnonzero(used).tolist(), _WHO)
        self._program, self._confidence = program, confidence
        self._bound: _Bands | _Grid
        try:
            self._bound = _Bands(marginal_task(program, "ks", confidence, None, 0)[0])
        except ModelError:
            self._bound = _Grid(program, confidence)

    def certified(self, solution: Solution, run: Run) -> Solution:
        """The answer with its certificate, and with how far that lies beyond the objective. Collective."""
        program, upper_bound = self._program, self._bound.upper_bound(solution, run)
        if not np.isfinite(upper_bound):
            run.note(_INFEASIBLE)
            return solution
        assumption = support_assumption(program)
        certificate = Certificate.of_cost(upper_bound, program.sense, self._confidence, "finite-sample", assumption)
        details = {**solution.details, "generalisation_error": upper_bound - solution.objective}
        return replace(solution, certificate=certificate, details=details)


class _Bands:
    def __init__(self, task: Task) -> None:
        self._task = task

    def upper_bound(self, solution: Solution, run: Run) -> float:
        """The decision's worst expected cost within the bands."""
        x, program = solution.x, self._task.program
        costs = total_costs(program, x, run)
        if not np.isfinite(costs).all():
            return np.inf
        return self._task.evaluate(x, costs - program.first.cost @ x - program.first.constant).objective


class _Grid:
    def __init__(self, program: Program, confidence: float) -> None:
        cost = ConvexCost(program, _WHO, _REMEDY)
        with cost.refusing():
            self._parts = cost.pieces
        self._box, self._rows, self._risk = program.support, len(program), (1 - confidence) / len(_GRIDS)
        slopes = sum((_steepest(part, self._box) for part in self._parts), np.zeros(len(program.first)))
        acting = np.flatnonzero(slopes)
        self._slopes, self._is_integer = slopes[acting], program.first.integer[acting]
        self._widths = _widths(program.first, acting.tolist())

    def upper_bound(self, solution: Solution, run: Run) -> float:
        """The sample average plus the least margin of any grid; or the highest cost, if that is lower."""
        x, average = solution.x, float(solution.costs.mean())
        if not all(_is_feasible(part, x, self._box) for part in self._parts):
            return np.inf
        spread = sum(spread_over(part, x, self._box) for part in self._parts)
        return average + min(spread, *(self._margin(points, spread) for points in _GRIDS))

    def _margin(self, points: float, spread: float) -> float:
        """The nearest point's cost is within `error` of the decision's, whose range over the support is `spread`."""
        is_enumerated = self._is_integer & (self._widths + 1 <= points)
        counts = np.where(is_enumerated, self._widths + 1, points)
        error = float(self._slopes @ np.where(is_enumerated, 0.0, self._widths / (2 * points)))
        rate = np.sqrt((np.log(counts).sum() - np.log(self._risk)) / (2 * self._rows))
        return float(rate * (spread + 2 * error) + 2 * error)


def _steepest(part: Pieces, box: Support) -> Floats:
    """For each first-stage variable, the steepest that the part is in it, anywhere on the box."""
    slopes = part.pieces[:, :, 1:].transpose(2, 0, 1)  # variables × pieces × (1, ξ)
    ends = box[0][part.columns], box[1][part.columns]
    return np.maximum(highest_lines(slopes, *ends), highest_lines(-slopes, *ends)).max(axis=1)


def _is_feasible(part: Pieces, x: Floats, box: Support) -> bool:
    point, ends = np.append(1.0, x), np.array([box[0][part.columns], box[1][part.columns]])
    sizes = np.abs(part.rays) @ np.abs(point) @ np.append(1.0, np.abs(ends).max(axis=0))
    return bool((highest_lines(part.rays @ point, *ends) <= tolerances.FEASIBILITY * sizes).all())


def _widths(first: FirstStage, variables: list[int]) -> Floats:
    """How far each of these can range within the first stage's constraints."""
    solver, widths = CheckedSolver(replace(first.linear(), integer=None)), []
    for variable in variables:
        width = 0.0
        for sign in (1, -1):
            solver.set_costs(np.arange(len(first)), sign * np.eye(1, len(first), variable)[0])
            solved = solver.solve()
            width -= 0.0 if solved.status == "infeasible" else solved.bound  # the solve itself reports that
        widths.append(max(width, 0.0))
    if unbounded := [first.names[at] for at, width in zip(variables, widths, strict=True) if not np.isfinite(width)]:
        raise ModelError(
            f"{_WHO} needs a cost that separates by column, or a bounded set of decisions; and nothing bounds "
            f"{listing(unbounded)}. Give bounds that do not come from the data. Otherwise, {_REMEDY}"
        )
    return np.array(widths)
