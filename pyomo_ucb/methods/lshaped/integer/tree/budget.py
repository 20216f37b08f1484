"""How much work the search tree has done, and whether it should go on. Work is counted in solves of the master's LP."""

import numpy as np

from pyomo_ucb.methods.lshaped.integer.stalling import StallTest
from pyomo_ucb.methods.lshaped.integer.tree.nodes import Nodes
from pyomo_ucb.methods.lshaped.integer.tree.oracle import Oracle

FEW_INTEGERS = 100  # up to which the tree is seldom slower than a solver's own
_LP_WORK = 500  # constraints and variables of recourse that take as long to solve as the master's LP
_MOST_WAITING = 60_000_000  # nodes times variables

# Where the recourse is continuous, the tree's first turn and the extensive form's likely time grow with its nonzeros.
_LEAST_TURN = 200
_TURN, _SHORT_TURN, _FORM_WORK = 0.2, 0.04, 0.5  # for each nonzero
_SEARCHES_WITH_CUTS = 4  # that an extensive form takes if its worst case needs cuts

# Otherwise the bound must be on course after some number of nodes, and of evaluated decisions.
_FEWEST_NODES, _MOST_NODES, _EVALUATIONS = 1000, 8000, 40
_PASSES_TO_SPARE = 3000  # over the linking variables: the nodes' share while the extensive form waits


class Budget:
    """With `gives_way`, another method follows, and so the tree stalls sooner."""

    def __init__(self, oracle: Oracle, gives_way: bool) -> None:
        self.pass_work = oracle.size / _LP_WORK
        self.lps = self.lps_at_last_pass = self.passes = self.evaluations = self.points = 0
        self._root_work, self._width = np.inf, len(oracle.linked)
        self._turn = _turn_of(oracle) if gives_way and not oracle.has_integer_recourse else None
        affordable = _PASSES_TO_SPARE * self.pass_work / max(int(oracle.linked.sum()), 1) if gives_way else np.inf
        self._by_nodes = StallTest(np.clip(affordable, _FEWEST_NODES, _MOST_NODES))
        self._by_evaluations = StallTest(_EVALUATIONS if gives_way else np.inf)

    @property
    def work(self) -> float:
        return self.lps + self.passes * self.pass_work

    def end_root(self) -> None:
        self._root_work = self.work

    def is_spent(self, nodes: Nodes, goal: float) -> bool:
        """Whether a solver's own search, with its cuts, is likely to raise the bound to the goal sooner."""
        if len(nodes) * (self._width + 20) > _MOST_WAITING:
            return True
        if self._turn is not None:
            return self._turn.has_stalled(self.work - self._root_work, nodes.bound, goal)
        is_mostly_nodes = nodes.explored > 2 * self.pass_work * self.points
        if is_mostly_nodes and self._by_nodes.has_stalled(nodes.explored, nodes.bound, goal):
            return True
        return self._by_evaluations.has_stalled(self.evaluations, nodes.bound, goal)


def _turn_of(oracle: Oracle) -> StallTest:
    task = oracle.job.task
    size = oracle.nonzeros * (1 if all(part.form == "linear" for _, part in task.parts) else _SEARCHES_WITH_CUTS)
    turn = _TURN if task.program.first.integer.sum() <= FEW_INTEGERS else _SHORT_TURN
    return StallTest(max(_LEAST_TURN, turn * size), _FORM_WORK * size)
