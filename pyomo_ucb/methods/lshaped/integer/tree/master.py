"""What the search tree asks for on rank 0: a node's LP with its cuts, a pass over the scenarios, an evaluation."""

import itertools

import numpy as np

from pyomo_ucb import tolerances
from pyomo_ucb.arrays import Floats
from pyomo_ucb.backends.model import SolverResult
from pyomo_ucb.methods.lshaped.integer.tree.budget import Budget
from pyomo_ucb.methods.lshaped.integer.tree.nodes import Node, Nodes
from pyomo_ucb.methods.lshaped.integer.tree.oracle import Oracle
from pyomo_ucb.methods.lshaped.integer.tree.relaxation import Relaxation

ROUGH = 1e-3  # of the objective: what is not worth a cut at a fractional point
_CUT_SHARE = 0.2  # the same, of the distance to the cutoff
_NUDGE, _SLIGHT_NUDGE = 0.02, 1e-4  # toward the core point, where the duals are those of the strongest cut
_MOST_ROUNDS = 200  # of the pool's cuts at one node


class GiveUp(Exception):
    """The run is over, or the tree cannot go on."""


class Master:
    """Each pass and each evaluation is an iteration. It is logged at the next one, when its bound is known."""

    def __init__(self, oracle: Oracle, gives_way: bool) -> None:
        self.oracle, self.judge, self.first = oracle, oracle.job.judge, oracle.job.task.program.first
        self.is_continuous = not oracle.has_integer_recourse
        self.relaxation = Relaxation(oracle.job.task, oracle.pool, oracle.units)
        self.budget = Budget(oracle, gives_way)
        box = self.first.linear().with_integer_bounds()
        self.nodes = Nodes(box.lower, box.upper)
        # The best integer point by its relaxed recourse, with that objective.
        self.candidate: Floats | None = None
        self.candidate_objective = np.inf
        self._is_unreported = False

    @property
    def cutoff(self) -> float:
        """The bound from which a node is of no interest."""
        judge = self.judge
        return min(judge.objective - 0.9 * judge.tolerances.slack(judge.objective), self.oracle.job.task.cutoff)

    def fractions(self, x: Floats) -> Floats:
        distances = np.abs(x - np.round(x)) * self.first.integer
        return np.where(distances > tolerances.VIOLATION, distances, 0.0)

    def nudged(self, x: Floats) -> Floats:
        return x + (_SLIGHT_NUDGE if self.is_continuous else _NUDGE) * (self.oracle.core - x)

    def solve(self, node: Node) -> SolverResult:
        """The node's LP, with the pool's cuts for as long as they matter."""
        for rounds in itertools.count():
            solved = self.relaxation.solve(node.lower, node.upper)
            self.budget.lps += 1
            if solved.values is None or solved.objective >= self.cutoff or rounds == _MOST_ROUNDS:
                break
            if not self.separate(solved, is_root=node is self.nodes.root and self.nodes.current is None):
                break
        return solved

    def separate(self, solved: SolverResult, is_root: bool = False) -> bool:
        """Add the pool's cuts at the LP's point, if they raise its value by enough to be worth another LP."""
        assert solved.values is not None
        if solved.objective == -np.inf:
            return self.relaxation.separate(solved.values, 0.0)
        enough = 0.05 * self.judge.tolerances.slack(solved.objective)
        if self.fractions(solved.values).any():
            is_near = self.is_continuous and not is_root and self.cutoff < np.inf
            distance = min(self.cutoff, self.candidate_objective) - solved.objective
            enough = max(enough, _CUT_SHARE * distance if is_near else ROUGH * abs(solved.objective))
        return self.relaxation.separate(solved.values, enough)

    def cut(self, x: Floats) -> float:
        """A pass over the scenarios. Returns the objective at x with the relaxed recourse."""
        self.report_any_iteration()
        self._is_unreported = True
        self.budget.passes += 1
        self.budget.lps_at_last_pass = self.budget.lps
        return self.oracle.ask(self.oracle.cut, x)

    def try_point(self, x: Floats, is_nudged: bool) -> float:
        """A pass at or beside an integer point, which may become the candidate. Returns its objective, roughly."""
        objective = self.cut(self.nudged(x) if is_nudged else x)
        if objective < np.inf and self.is_continuous:
            objective = self.oracle.pooled_objective(x)
        if objective < self.candidate_objective:
            self.candidate, self.candidate_objective = x, objective
        return objective

    def evaluate(self, x: Floats) -> float:
        """Offer x to the judge. Returns a bound on its cost."""
        self._is_unreported = True
        self.budget.evaluations += 1
        return self.oracle.ask(self.oracle.evaluate, x, self.cutoff)

    def report_any_iteration(self) -> None:
        if self._is_unreported:
            self.report()

    def report(self) -> None:
        """End an iteration. Raises GiveUp if the search is not to go on."""
        self._is_unreported = False
        self.oracle.ask(self.oracle.report, self.nodes.bound)
        goal = self.cutoff if self.cutoff < np.inf else self.candidate_objective
        if self.judge.is_finished or self.budget.is_spent(self.nodes, goal):
            raise GiveUp
