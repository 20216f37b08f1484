"""What is known of each scenario's integer cost at the decisions that were looked at, and how to learn more."""

from dataclasses import dataclass
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np

from pyomo_ucb import tolerances
from pyomo_ucb.arrays import Floats, Ints
from pyomo_ucb.backends.linear.big_m import BIG
from pyomo_ucb.backends.linear.branching import Branching
from pyomo_ucb.backends.linear.checked import CheckedLP
from pyomo_ucb.backends.linear.highs import Highs
from pyomo_ucb.backends.model import SolverResult
from pyomo_ucb.methods.recourse.continuous import Recourse
from pyomo_ucb.methods.recourse.integer.enumeration import EnumeratedBlock, enumerated_blocks
from pyomo_ucb.methods.recourse.integer.relaxations import Relaxations
from pyomo_ucb.methods.recourse.integer.rounding import rounded_costs
from pyomo_ucb.methods.recourse.integer.searches import Effort, searched
from pyomo_ucb.methods.recourse.lp.stacks import stacked_program
from pyomo_ucb.program.units import typical
from pyomo_ucb.tolerances import Tolerances

_MOST_CELLS = 2_000_000  # decisions times scenarios and variables, in the brackets that are kept


@dataclass(frozen=True)
class Bracket:
    """Each scenario's cost at one decision, without the part that needs no recourse. It is narrowed in place."""

    upper: Floats  # attained by a checked point
    lower: Floats
    asked: Floats  # the least gap to which a search has been run


class IntegerRecourse:
    """The scenarios of one evaluator. Enumeration gives their costs, or else their LPs and then a search for each."""

    def __init__(self, recourse: Recourse) -> None:
        self.batch, self._costs, self._poll = recourse.batch, recourse.costs, recourse.poll
        self._linked = np.unique(self.batch.t_columns)
        self._brackets: dict[tuple[bytes, float], Bracket] = {}

    @cached_property
    def blocks(self) -> list[EnumeratedBlock] | None:
        return enumerated_blocks(self.batch)

    @cached_property
    def _relaxations(self) -> Relaxations | None:
        """None where the numbers are so hard that each answer must be checked."""
        batch = self.batch
        has_big_m = np.abs(typical(batch.recourse)).max(initial=0) > 8 * BIG
        if self._costs.is_wide or has_big_m or not (batch.columns and batch.rows):
            return None
        return Relaxations(batch, self._costs.unit(), self._poll)

    def relaxed(self, x: Floats) -> tuple[Floats, Floats] | None:
        """Each scenario's relaxed Q(x), and the duals of its rows; None unless all have a plain optimum."""
        if self._relaxations is None:
            return None
        batch = self.batch
        values, duals = self.direct(x), np.empty((len(batch), batch.rows))
        for span, program, solved in self._relaxations.at(x):
            if solved.values is None or solved.duals is None:
                return None
            values[span] += (program.cost * solved.values).reshape(-1, batch.columns).sum(axis=1)
            duals[span] = solved.duals.reshape(-1, batch.rows)
        return values, duals

    def direct(self, x: Floats) -> Floats:
        """The part of each scenario's cost that needs no recourse."""
        return self.batch.constant.dense()[:, 0] + self.batch.first_cost.dense() @ x

    def bracket(self, x: Floats, allowed: float = tolerances.VIOLATION) -> Bracket:
        """What is known at x; at first, whatever needs no search."""
        key = x[self._linked].tobytes(), allowed
        bracket = self._brackets.pop(key, None) or self._opened(x, allowed)
        self._brackets[key] = bracket  # the most recently used is last
        if len(self._brackets) > max(2, _MOST_CELLS // (len(self.batch) + len(x) + 100)):
            del self._brackets[next(iter(self._brackets))]
        return bracket

    def _opened(self, x: Floats, allowed: float) -> Bracket:
        count = len(self.batch)
        if self.blocks is not None:
            costs = np.zeros(count)
            for block in self.blocks:
                self._poll()
                costs += block.costs(x, allowed)
            return Bracket(costs, costs.copy(), np.zeros(count))
        upper, lower = np.full(count, np.inf), np.full(count, -np.inf)
        for span, program, solved in self._relaxations.at(x) if self._relaxations else ():
            if solved.values is not None:
                paid = (program.cost * solved.values).reshape(-1, self.batch.columns)
                upper[span], lower[span] = rounded_costs(program, solved.values, len(paid)), paid.sum(axis=1)
        return Bracket(upper, lower, np.full(count, np.inf))

    def unsettled(self, bracket: Bracket, gap: float) -> Ints:
        """The scenarios that need a search before their cost is known to within `gap`."""
        accuracy = Tolerances.of(gap, self._costs.smallest)
        at = np.flatnonzero(bracket.asked > gap)
        upper, lower = bracket.upper[at], bracket.lower[at]
        return at[(upper == np.inf) | (upper - lower > accuracy.gap * np.maximum(np.abs(upper), accuracy.floor))]

    def narrow(
        self, x: Floats, scenario: int, gap: float, allowed: float = tolerances.VIOLATION, effort: Effort = "evaluation"
    ) -> None:
        """Solve one scenario, and keep what that proves."""
        self._poll()
        bracket, solved = self.bracket(x, allowed), self.solve(x, scenario, gap, allowed, effort)
        upper = -np.inf if solved.status == "unbounded" else min(bracket.upper[scenario], solved.objective)
        lower = np.inf if solved.status == "infeasible" else max(bracket.lower[scenario], solved.bound)
        bracket.upper[scenario], bracket.lower[scenario] = upper, min(lower, upper)
        if solved.status != "stopped":
            bracket.asked[scenario] = gap if solved.status == "optimal" else 0.0

    def solve(
        self, x: Floats, scenario: int, gap: float, allowed: float, effort: Effort = "evaluation"
    ) -> SolverResult:
        """One scenario's recourse, in the evaluator's units. If it is infeasible, its rows are widened by `allowed`."""
        batch, search = self.batch.take([scenario]), effort != "evaluation"
        accuracy, activity = Tolerances.of(gap, self._costs.smallest), batch.activity(x).dense()
        for slack in (0.0, allowed):
            program = stacked_program(batch, activity, True, slack)
            if program.integer_mask.any() and self._relaxations is not None:
                solved = searched(program.with_integer_bounds(), accuracy, self._costs.unit(), effort)
            elif program.integer_mask.any():
                solved = Branching(program, accuracy, Highs, search).solve()
            else:
                solved = CheckedLP(program, accuracy, Highs, strict=True).solve(search)
            if solved.status != "infeasible":
                break
        return solved


_made: WeakKeyDictionary[Recourse, IntegerRecourse] = WeakKeyDictionary()


def with_integers(recourse: Recourse) -> IntegerRecourse:
    """Made once for each evaluator, so that all the solves of a program share what is learnt."""
    if recourse not in _made:
        _made[recourse] = IntegerRecourse(recourse)
    return _made[recourse]
