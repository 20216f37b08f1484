"""One search tree over an LP master with lazy cuts, for a recourse that sees only integer first-stage variables.

The node with the lowest bound goes first. A whole point that stays the lowest gets, in turn, the pool's cuts, those
of its relaxed recourse, and only then the integer programs (Angulo, Ahmed and Dey, 2016).
"""

import heapq
import itertools
import time
from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from pyomo_ucb.arrays import Floats, edited
from pyomo_ucb.backends.model import SolverResult
from pyomo_ucb.errors import StoppedError
from pyomo_ucb.methods.lshaped.integer.linking import is_linked_by_binaries, is_linked_by_integers
from pyomo_ucb.methods.lshaped.integer.patience import Patience
from pyomo_ucb.methods.lshaped.integer.tree.oracle import Oracle
from pyomo_ucb.methods.lshaped.integer.tree.pseudocosts import Branch, Pseudocosts
from pyomo_ucb.methods.lshaped.integer.tree.relaxation import Relaxation
from pyomo_ucb.methods.run.judge import Job
from pyomo_ucb.methods.run.task import Task
from pyomo_ucb.program.structure.blocks import first_stage_clusters
from pyomo_ucb.program.units import typical, units_of

_MOST_VARIABLES, _MOST_CELLS = 1000, 500_000  # of the first stage
_LARGEST_ENTRY = 2.0**20  # of a big-M
_WHOLE = 1e-7  # from an integer, for a point to be tried as a decision
_NUDGE = 0.02  # toward the middle of the box, where the duals are those of the strongest cut
_NODE_WORK = 500  # rows and columns of recourse that cost as much to solve as a node does
_ROUGH = 1e-3  # of the objective: what is not worth a cut at a fractional point
_FIRST_LOOKS = 8000, 40  # nodes, and priced points, after which the bound must be on course
_EARLY_LOOK = 3000  # passes' worth of nodes, over the linking variables, where the extensive form waits
_REPORT_EVERY = 500  # nodes
_MOST_WAITING = 60_000_000  # nodes times variables
_MOST_ROUNDS = 200  # of the pool's cuts at one node
_FIRST_RESERVE, _FIRST_PRICING = 1.0, 30.0  # seconds


@dataclass(order=True)
class _Node:
    bound: float
    order: int
    lower: Floats = field(compare=False)
    upper: Floats = field(compare=False)
    branch: Branch | None = field(compare=False, default=None)  # that made it, until its first solve


class _GiveUp(Exception):
    """The run is over, or the tree cannot go on."""


def suits_tree(task: Task) -> bool:
    """Collective."""
    program, first = task.program.linear(), task.program.first
    if task.terms or len(first) > _MOST_VARIABLES or np.prod(first.matrix.shape) > _MOST_CELLS:
        return False
    units = units_of(program)
    mine = max(np.abs(typical(program.batch.technology)).max(initial=0), np.abs(first.matrix.data).max(initial=0))
    if units.costs.is_wide or (units.big_m_rows and max(program.comm.allgather(mine)) > _LARGEST_ENTRY):
        return False
    if program.has_integer_recourse:
        return is_linked_by_integers(program)
    return is_linked_by_binaries(program) and not first_stage_clusters(program).any()


def search_tree(job: Job, is_impatient: bool) -> None:
    """It leaves a gap where the tree grows too fast and, if it `is_impatient`, where it prices many points in vain.

    Collective.
    """
    oracle, comm, units = Oracle(job), job.task.program.comm, units_of(job.task.program)
    work = len(job.task.program) * job.task.program.linear().scenario_size / _NODE_WORK
    try:
        with comm.guard():
            if comm.rank == 0:
                _Tree(oracle, Relaxation(job.task, oracle.pool, units), work, is_impatient).grow()
                oracle.dismiss()
            else:
                oracle.serve()
    except StoppedError:
        oracle.offer_reserve()
        raise
    if not job.judge.is_settled:
        oracle.offer_reserve()


class _Tree:
    """Lives on rank 0. A pass over the scenarios takes about as long as `work` nodes."""

    def __init__(self, oracle: Oracle, relaxation: Relaxation, work: float, is_impatient: bool) -> None:
        self._oracle, self._relaxation, self._work = oracle, relaxation, work
        self._judge, self._run, self._first = oracle.job.judge, oracle.job.run, oracle.job.task.program.first
        box = self._first.linear().with_integer_bounds()
        self._order = itertools.count(0, -1)
        self._root = _Node(-np.inf, next(self._order), box.lower, box.upper)
        self._waiting, self._open = [self._root], np.inf  # and the bound of the node in hand
        self._closed = np.inf  # the least bound of the nodes that need no more work
        self._middle = self._first.tidy(np.zeros(len(self._first)))
        self._middle[oracle.linked] = (box.lower[oracle.linked] + box.upper[oracle.linked]) / 2
        self._visits: Counter[bytes] = Counter()
        self._candidate: tuple[float, Floats | None] = np.inf, None  # the best whole point, by its relaxed recourse
        self._pseudocosts = Pseudocosts(len(self._first))
        self._nodes = self._nodes_at_pass = self._priced = 0
        linked = max(int(oracle.linked.sum()), 1)
        affordable = _EARLY_LOOK * work / linked if is_impatient else np.inf
        self._node_patience = Patience(np.clip(affordable, 2 * _REPORT_EVERY, _FIRST_LOOKS[0]))
        self._price_patience = Patience(_FIRST_LOOKS[1] if is_impatient else np.inf)
        self._began = time.process_time()
        self._next_reserve = min(_FIRST_RESERVE, self._run.clock.remaining() / 8)
        self._is_unreported = False

    @property
    def _cutoff(self) -> float:
        """The bound from which a node is of no interest."""
        judge = self._judge
        return min(judge.objective - 0.9 * judge.tolerances.slack(judge.objective), self._oracle.job.task.cutoff)

    def grow(self) -> None:
        try:
            if not self._oracle.pool.depth:
                self._cut_root()
            while self._waiting and self._waiting[0].bound < self._cutoff:
                node = heapq.heappop(self._waiting)
                self._open = node.bound
                self._keep_a_decision(node)
                self._explore(node)
                self._open = np.inf
                self._nodes += 1
                if self._nodes % _REPORT_EVERY == 0 or self._run.expired():
                    self._report()
            self._report()
        except _GiveUp:
            if self._judge.best is None and self._candidate[1] is not None:
                self._oracle.ask(self._oracle.reserve, self._candidate[1])

    def _report(self) -> None:
        bound = min(self._closed, self._open, self._waiting[0].bound if self._waiting else np.inf)
        self._is_unreported = False
        self._oracle.ask(self._oracle.report, bound)
        if self._judge.is_finished or self._is_hopeless(bound):
            raise _GiveUp

    def _is_hopeless(self, bound: float) -> bool:
        """Whether a solver's own search, with its cuts, is likely to be quicker."""
        goal = self._cutoff if self._cutoff < np.inf else self._candidate[0]
        if len(self._waiting) * (len(self._first) + 20) > _MOST_WAITING:
            return True
        if self._nodes > 2 * self._work * len(self._visits) and self._node_patience.is_over(self._nodes, bound, goal):
            return True
        return self._price_patience.is_over(self._priced, bound, goal)

    def _cut(self, x: Floats) -> float:
        """A pass over the scenarios. The one before it is reported first, now that its bound is known."""
        if self._is_unreported:
            self._report()
        self._is_unreported, self._nodes_at_pass = True, self._nodes
        return self._oracle.ask(self._oracle.cut, x)

    def _solve(self, node: _Node, enough: float) -> SolverResult:
        """The node's LP with the pool's cuts, which are added until its value is `enough`."""
        for rounds in itertools.count():
            solved = self._relaxation.solve(node.lower, node.upper)
            if solved.status not in ("optimal", "infeasible"):
                raise _GiveUp
            if solved.values is None or solved.objective >= enough or rounds == _MOST_ROUNDS:
                break
            slack = 0.05 * self._judge.tolerances.slack(solved.objective)
            if self._fractions(solved.values).any():
                slack = max(slack, _ROUGH * abs(solved.objective)) if solved.objective > -np.inf else 0.0
            if not self._relaxation.separate(solved.values, slack):
                break
        return solved

    def _fractions(self, x: Floats) -> Floats:
        distances = np.abs(x - np.round(x)) * self._first.integer
        return np.where(distances > _WHOLE, distances, 0.0)

    def _cut_root(self) -> None:
        """Cut between the LP's point and a centre that follows it (Ben-Ameur and Neto, 2007), while that pays."""
        root, centre, stalls = self._root, self._middle, 0
        self._cut(centre)
        while stalls < 2:
            solved = self._solve(root, self._cutoff)
            if solved.values is None:
                return
            before, root.bound = root.bound, max(root.bound, self._relaxation.bound())
            centre = (centre + solved.values) / 2
            objective = self._cut(centre)
            if objective < np.inf and objective - solved.objective <= 5 * _ROUGH * abs(objective):
                return
            stalls = 0 if root.bound > before + 0.01 * abs(min(objective, 1e300) - solved.objective) else stalls + 1

    def _explore(self, node: _Node) -> None:
        """Close the node, branch on it, or put it back with a higher bound."""
        while True:
            solved = self._solve(node, self._cutoff)
            if (x := solved.values) is None:
                return
            if node.branch is not None:
                self._pseudocosts.observe(node.branch, solved.objective)
            node.branch, node.bound = None, max(node.bound, self._relaxation.bound())
            self._open = node.bound
            if node.bound >= self._cutoff:
                self._closed = min(self._closed, node.bound)
                return
            is_lowest = not self._waiting or node.bound <= self._waiting[0].bound
            if self._fractions(x).any():
                if self._nodes - self._nodes_at_pass < self._work or not is_lowest:
                    self._branch(node, x, solved.objective)
                    return
                self._cut(self._nudged(x))
                self._nodes_at_pass += self._work < 1
            elif not is_lowest:
                heapq.heappush(self._waiting, node)
                return
            elif not self._visit(node, self._first.tidy(x)):
                return

    def _nudged(self, x: Floats) -> Floats:
        return x + _NUDGE * (self._middle - x)

    def _visit(self, node: _Node, x: Floats) -> bool:
        """Learn more of a whole point, at the least cost. False if the node is done with."""
        key = x[self._oracle.linked].tobytes()
        self._visits[key] += 1
        if self._visits[key] <= 2:
            objective = self._cut(self._nudged(x) if self._visits[key] == 1 else x)
            if objective < self._candidate[0]:
                self._candidate = objective, x
            return True
        if self._is_unreported:
            self._report()
        self._is_unreported, self._priced = True, self._priced + 1
        bound = self._oracle.ask(self._oracle.price, x, self._cutoff)
        if self._visits[key] == 3 or self._run.expired():
            return True
        self._isolate(node, x, bound)
        return False

    def _branch(self, node: _Node, x: Floats, objective: float) -> None:
        column = self._pseudocosts.choose(x, self._fractions(x) > 0)
        below = np.floor(x[column])
        self._push(node, column, node.lower[column], below, Branch(column, below - x[column], objective))
        self._push(node, column, below + 1, node.upper[column], Branch(column, below + 1 - x[column], objective))

    def _isolate(self, node: _Node, x: Floats, bound: float) -> None:
        """No cut removes x, whose cost is at least `bound`: fix one more variable at its value, until all are."""
        free = np.flatnonzero(self._first.integer & (node.lower < node.upper))
        if not len(free):
            self._closed = min(self._closed, max(node.bound, bound))
            return
        column = int(free[self._oracle.linked[free].argmax()])
        value = x[column]
        for low, high in ((node.lower[column], value - 1), (value + 1, node.upper[column]), (value, value)):
            self._push(node, column, low, high)

    def _push(self, parent: _Node, column: int, low: float, high: float, branch: Branch | None = None) -> None:
        if low <= high:
            lower, upper = edited(parent.lower, column, low), edited(parent.upper, column, high)
            heapq.heappush(self._waiting, _Node(parent.bound, next(self._order), lower, upper, branch))

    def _keep_a_decision(self, node: _Node) -> None:
        """Going lowest first finds its decisions last. So, at ever longer intervals, dive for one."""
        began = time.process_time() - self._began
        if began < self._next_reserve:
            return
        if (x := self._dive(node)) is not None and (objective := self._cut(x)) < self._candidate[0]:
            self._candidate = objective, x
        objective, x = self._candidate
        if x is not None and objective < self._cutoff and began < _FIRST_PRICING:
            self._oracle.ask(self._oracle.reserve, x)
        elif x is not None and objective < self._cutoff:
            self._oracle.ask(self._oracle.price, x, self._cutoff)
        self._next_reserve = max(2 * began, began + 8 * (time.process_time() - self._began - began))

    def _dive(self, node: _Node) -> Floats | None:
        """Round one variable after another, the nearest to whole first."""
        node = _Node(node.bound, 0, node.lower.copy(), node.upper.copy())
        while (x := self._solve(node, self._cutoff).values) is not None and not self._run.expired():
            fractions = self._fractions(x)
            if not fractions.any():
                return self._first.tidy(x)
            column = np.where(fractions > 0, fractions, 1.0).argmin()
            node.lower[column] = node.upper[column] = np.round(x[column])
        return None
