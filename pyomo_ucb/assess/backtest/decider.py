"""The solves of one period: the decision, what it then cost, and the best in hindsight."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from pyomo_ucb.arrays import Floats
from pyomo_ucb.assess.backtest.repeated import RepeatedLP, suits_repeating
from pyomo_ucb.assess.backtest.walk import Walk
from pyomo_ucb.errors import InfeasibleError, UnboundedError
from pyomo_ucb.formulations.automatic import Automatic
from pyomo_ucb.formulations.base import Formulation
from pyomo_ucb.formulations.saa import SAA
from pyomo_ucb.methods.recourse.evaluation import scenarios_of
from pyomo_ucb.methods.recourse.marked import outcomes_of, relaxed
from pyomo_ucb.methods.recourse.marked.traded import TradedRecourse
from pyomo_ucb.methods.run.context import Run
from pyomo_ucb.program.constraints.requirements import marked_program
from pyomo_ucb.program.program import Program
from pyomo_ucb.program.units import units_of
from pyomo_ucb.service import Policy as RecoursePolicy
from pyomo_ucb.solving.service.margins import decision_with_margins


@dataclass(frozen=True)
class Decision:
    x: Floats
    costs: Floats  # on the scenarios that it was made on
    is_proved: bool = True
    rule: RecoursePolicy | None = None  # how the recourse is to serve the marked constraints


@dataclass(frozen=True)
class Realised:
    """What a decision came to in one period. Without a finite cost, it has no `recourse`."""

    x: Floats
    cost: float
    recourse: Callable[[], dict[str, float]] | None = None  # the second-stage values, by name
    service: Floats = field(default_factory=lambda: np.empty(0))  # a row of `Outcomes.table`, if there are marks


class Decider:
    """Decides and evaluates on one rank. With SAA, a small LP and a full window, each solve starts from the last."""

    def __init__(self, walk: Walk, formulation: Formulation, run: Run) -> None:
        self._window, self._formulation, self._run = walk.window, formulation, run
        self._example = example = walk.program.take(walk.past(walk.start))
        one, is_plain = example.take([0]), formulation._marked is None and not example.marks
        # Each of these says whether a repeated LP may do the task. A decision that is fixed may be integer.
        self._evaluates = is_plain and suits_repeating(one, run)
        self._foresees = self._evaluates and not one.has_integers
        self._decides = self._foresees and formulation == SAA() and suits_repeating(example, run)
        self._solvers: dict[str, RepeatedLP] = {}

    @property
    def is_quick(self) -> bool:
        return self._decides and self._window is not None

    def afresh(self) -> "Decider":
        """One like it that remembers no basis."""
        other = copy.copy(self)
        other._solvers = {}
        return other

    def _repeated(self, task: str) -> RepeatedLP:
        if task not in self._solvers:
            self._solvers[task] = RepeatedLP(self._example, self._run)
        return self._solvers[task]

    def decide(self, scenarios: Program, past: slice) -> Decision:
        """`past` says which observations the scenarios come from."""
        if self.is_quick and len(scenarios) == self._window:
            # Each observation keeps its place as the window moves on, so that the last basis nearly fits.
            in_place = scenarios.take(np.roll(np.arange(len(scenarios)), past.start))
            if found := self._repeated("decide").solve(in_place.linear()):
                return Decision(*found[:2])
        if scenarios.marks and self._formulation == Automatic():
            solution = decision_with_margins(scenarios, self._run.inner())
        else:
            solution = self._formulation._solve(scenarios, self._run.inner())
        return Decision(solution.x, solution.costs, solution.status == "optimal", solution.policy)

    def evaluate(self, happened: Program, x: Floats, rule: RecoursePolicy | None = None) -> Realised:
        """The cost is infinite if the decision breaks a constraint of the period, or has no feasible recourse."""
        if self._evaluates and (realised := self._by_repeated_lp(happened, x)):
            return realised
        if happened.first.broken_row(x, units_of(happened).decision, lenient=True) is not None:
            return Realised(x, np.inf)
        if happened.marks:
            return _under_marks(happened.following(rule or RecoursePolicy()), x)
        run = self._run.inner()
        cost = float(self._formulation._costs(happened, x, run)[0])
        if not np.isfinite(cost):
            return Realised(x, cost)
        return Realised(x, cost, lambda: scenarios_of(happened, run).second_stage(x)(0))

    def hindsight(self, happened: Program) -> Realised:
        """The best decision, had the observation been known. Its cost is NaN if there is none.

        A level across periods cannot be asked of one, so the marked constraints are left out.
        """
        happened = relaxed(happened)
        if self._foresees and (realised := self._by_repeated_lp(happened, None)):
            return realised
        run = self._run.inner()
        try:
            best = SAA()._solve(happened, run)
        except (InfeasibleError, UnboundedError):
            return Realised(np.full(len(happened.first), np.nan), np.nan)
        return Realised(best.x, best.objective, lambda: scenarios_of(happened, run).second_stage(best.x)(0))

    def _by_repeated_lp(self, happened: Program, fixed: Floats | None) -> Realised | None:
        linear = happened.linear()
        found = self._repeated("evaluate").solve(linear, fixed)
        if found is None:
            return None
        x, costs, recourse = found
        names = linear.batch.column_names
        return Realised(x, float(costs[0]), lambda: dict(zip(names, recourse[0].tolist(), strict=True)))


def _under_marks(happened: Program, x: Floats) -> Realised:
    outcomes, marked = outcomes_of(happened, x), marked_program(happened)

    def recourse() -> dict[str, float]:
        values = TradedRecourse(marked, marked.batch, x, {}).within(outcomes.excess)[0]
        return dict(zip(marked.batch.column_names, values.tolist(), strict=True))

    cost = float(outcomes.costs[0])
    return Realised(x, cost, recourse if np.isfinite(cost) else None, outcomes.table()[0])
