"""Branch-and-Benders-cut: one search tree over an LP master with lazy cuts.

An integer point gets, in turn, the pool's cuts, those of its relaxed recourse, and only then an evaluation (Angulo,
Ahmed and Dey, 2016). Where the recourse has integers, evaluations are dear, and the node with the lowest bound always
goes first. Otherwise the search plunges: it goes on with a child for as long as that stays promising.
"""

import heapq
import itertools
from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from pyomo_ucb import tolerances
from pyomo_ucb.arrays import Floats, edited
from pyomo_ucb.backends.model import SolverResult
from pyomo_ucb.errors import StoppedError
from pyomo_ucb.methods.lshaped.integer.linking import is_linked_by_binaries, is_linked_by_integers
from pyomo_ucb.methods.lshaped.integer.stalling import StallTest
from pyomo_ucb.methods.lshaped.integer.tree.oracle import MOST_CLUSTERS, Oracle
from pyomo_ucb.methods.lshaped.integer.tree.pseudocosts import Branch, Pseudocosts
from pyomo_ucb.methods.lshaped.integer.tree.relaxation import Relaxation
from pyomo_ucb.methods.run.judge import Job
from pyomo_ucb.methods.run.task import Task
from pyomo_ucb.program.structure.blocks import first_stage_clusters
from pyomo_ucb.program.units import typical, units_of

_MOST_VARIABLES, _MOST_CELLS = 1000, 500_000  # of the first stage
_FEW_INTEGERS = 100
_LARGEST_ENTRY = 2.0**20  # of a big-M
_NUDGE, _SLIGHT_NUDGE = 0.02, 1e-4  # toward the core point, where the duals are those of the strongest cut
_START_NUDGE = 0.2  # the same, from a starting decision to the first centre
_ROOT_STALLS = 4
_MOST_POLISHES = 10  # passes with a starting decision's integers
_LP_WORK = 500  # constraints and variables of recourse that cost as much to solve as the master's LP does
_ROUGH = 1e-3  # of the objective: what is not worth a cut at a fractional point
_CUT_SHARE = 0.2  # the same, of the distance to the cutoff
_PLUNGE_SHARE = 0.5  # of the gap: how far above the lowest bound a plunge may go
_DIVE_EVERY = 6  # plunges, of which one goes on to a decision or the cutoff
_FIRST_LOOKS = 8000, 40  # nodes, and evaluated points, after which the bound must be on course
_EARLY_LOOK = 3000  # passes' worth of nodes, over the linking variables, where the extensive form waits
_LEAST_TURN = 200  # LPs' worth of work after the root, before a continuous recourse's tree may give way
_TURN, _HORIZON = 0.2, 0.5  # the same, for each nonzero of the extensive form: the turn, and what that form would take
_REPORT_EVERY = 500  # nodes
_MOST_WAITING = 60_000_000  # nodes times variables
_MOST_ROUNDS = 200  # of the pool's cuts at one node
_MOST_WIDENINGS = 20  # of the box around a root whose LP is unbounded
_FIRST_RESERVE, _FIRST_EVALUATION = 1500, 50_000  # LPs' worth of work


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
    if task.terms or not first.integer.any():
        return False
    if len(first) > _MOST_VARIABLES or np.prod(first.matrix.shape) > _MOST_CELLS:
        return False
    units = units_of(program)
    mine = max(np.abs(typical(program.batch.technology)).max(initial=0), np.abs(first.matrix.data).max(initial=0))
    is_too_wide = units.costs.is_wide if program.has_integer_recourse else units.costs.is_extreme
    if is_too_wide or (units.big_m_rows and max(program.comm.allgather(mine)) > _LARGEST_ENTRY):
        return False
    if program.has_integer_recourse:
        return is_linked_by_integers(program)
    # Many integers, or many that act apart, are a solver's work: its presolve and its cuts find their structure.
    clusters = first_stage_clusters(program).max() + 1
    if clusters == 1 and is_linked_by_binaries(program):
        return True
    return bool(first.integer.sum() <= _FEW_INTEGERS and clusters <= MOST_CLUSTERS)


def search_tree(job: Job, gives_way: bool) -> None:
    """It leaves a gap where the tree grows too fast, and does so sooner if it `gives_way` to another method.

    Collective.
    """
    oracle, comm = Oracle(job), job.task.program.comm
    try:
        with comm.guard():
            if comm.rank == 0:
                _Tree(oracle, gives_way).grow()
                oracle.dismiss()
            else:
                oracle.serve()
    except StoppedError:
        oracle.offer_reserve()
        raise
    if not job.judge.is_settled:
        oracle.offer_reserve()


def _turn_of(oracle: Oracle) -> StallTest:
    """The tree goes on while it is on course to finish sooner than the extensive form would."""
    searches = 1 if all(part.form == "linear" for _, part in oracle.job.task.parts) else 4  # of a form with cuts
    work = searches * oracle.nonzeros
    is_small = oracle.job.task.program.first.integer.sum() <= _FEW_INTEGERS
    return StallTest(max(_LEAST_TURN, (_TURN if is_small else _TURN / 5) * work), _HORIZON * work)


class _Tree:
    """Lives on rank 0. Work is counted in solves of the master's LP."""

    def __init__(self, oracle: Oracle, gives_way: bool) -> None:
        self._oracle, self._relaxation = oracle, Relaxation(oracle.job.task, oracle.pool, oracle.units)
        self._judge, self._run, self._first = oracle.job.judge, oracle.job.run, oracle.job.task.program.first
        self._plunges = not oracle.has_integer_recourse
        box = self._first.linear().with_integer_bounds()
        self._order = itertools.count(0, -1)
        self._root = _Node(-np.inf, next(self._order), box.lower, box.upper)
        self._waiting, self._open = [self._root], np.inf  # and the bound of the node in hand
        self._closed = np.inf  # the least bound of the nodes that need no more work
        self._visits: Counter[bytes] = Counter()
        self._candidate: tuple[float, Floats | None] = np.inf, None  # the best integer point, by its relaxed recourse
        self._pseudocosts = Pseudocosts(len(self._first))
        self._nodes = self._passes = self._evaluations = self._plunge_count = 0
        self._pass_work = self._pass_interval = oracle.size / _LP_WORK
        self._next_pass = 0.0
        affordable = _EARLY_LOOK * self._pass_work / max(int(oracle.linked.sum()), 1) if gives_way else np.inf
        self._node_stall = StallTest(np.clip(affordable, 2 * _REPORT_EVERY, _FIRST_LOOKS[0]))
        self._evaluation_stall = StallTest(_FIRST_LOOKS[1] if gives_way and not self._plunges else np.inf)
        self._work_stall, self._root_work = _turn_of(oracle) if gives_way and self._plunges else None, np.inf
        self._next_reserve = _FIRST_RESERVE if self._run.clock.remaining() == np.inf else 0.0
        self._is_unreported, self._has_earlier_cuts = False, not oracle.pool.is_empty

    @property
    def _cutoff(self) -> float:
        """The bound from which a node is of no interest."""
        judge = self._judge
        return min(judge.objective - 0.9 * judge.tolerances.slack(judge.objective), self._oracle.job.task.cutoff)

    @property
    def _lowest(self) -> float:
        return self._waiting[0].bound if self._waiting else np.inf

    @property
    def _work(self) -> float:
        return self._relaxation.solves + self._passes * self._pass_work

    def grow(self) -> None:
        try:
            self._cut_root(self._from_start())
            self._root_work = self._work
            node: _Node | None = None
            while node is not None or self._lowest < self._cutoff:
                if node is None:
                    node, self._plunge_count = heapq.heappop(self._waiting), self._plunge_count + 1
                self._open = node.bound
                if not self._plunges:
                    self._keep_a_decision(node)
                node = self._explore(node)
                self._open = np.inf if node is None else node.bound
                self._nodes += 1
                if self._nodes % _REPORT_EVERY == 0 or self._run.expired():
                    self._report()
            self._report()
        except _GiveUp:
            if self._candidate[1] is not None and (self._judge.best is None or self._plunges):
                self._oracle.ask(self._oracle.reserve, self._candidate[1])

    def _report(self) -> None:
        bound = min(self._closed, self._open, self._lowest)
        self._is_unreported = False
        self._oracle.ask(self._oracle.report, bound)
        if self._judge.is_finished or self._is_hopeless(bound):
            raise _GiveUp

    def _is_hopeless(self, bound: float) -> bool:
        """Whether a solver's own search, with its cuts, is likely to be quicker."""
        goal = self._cutoff if self._cutoff < np.inf else self._candidate[0]
        if len(self._waiting) * (len(self._first) + 20) > _MOST_WAITING:
            return True
        if self._work_stall is not None:
            return self._work_stall.has_stalled(self._work - self._root_work, bound, goal)
        is_mostly_nodes = self._nodes > 2 * self._pass_work * len(self._visits)
        if is_mostly_nodes and self._node_stall.has_stalled(self._nodes, bound, goal):
            return True
        return self._evaluation_stall.has_stalled(self._evaluations, bound, goal)

    def _cut(self, x: Floats) -> float:
        """A pass over the scenarios. The one before it is reported first, now that its bound is known."""
        if self._is_unreported:
            self._report()
        self._is_unreported, self._passes = True, self._passes + 1
        self._next_pass = self._relaxation.solves + self._pass_interval
        return self._oracle.ask(self._oracle.cut, x)

    def _solve(self, node: _Node, is_rough: bool = True) -> SolverResult:
        """The node's LP, with the pool's cuts for as long as they matter."""
        for rounds in itertools.count():
            solved = self._relaxation.solve(node.lower, node.upper)
            if solved.status not in ("optimal", "infeasible"):
                return solved
            if solved.values is None or solved.objective >= self._cutoff or rounds == _MOST_ROUNDS:
                break
            if not self._relaxation.separate(solved.values, self._negligible(solved, is_rough)):
                break
        return solved

    def _negligible(self, solved: SolverResult, is_rough: bool = True) -> float:
        """By how much a cut must raise the value of this point to be worth another LP."""
        assert solved.values is not None
        if solved.objective == -np.inf:
            return 0.0
        least = 0.05 * self._judge.tolerances.slack(solved.objective)
        if not self._fractions(solved.values).any():
            return least
        if self._plunges and is_rough and self._cutoff < np.inf:
            return max(least, _CUT_SHARE * (min(self._cutoff, self._candidate[0]) - solved.objective))
        return max(least, _ROUGH * abs(solved.objective))

    def _fractions(self, x: Floats) -> Floats:
        distances = np.abs(x - np.round(x)) * self._first.integer
        return np.where(distances > tolerances.VIOLATION, distances, 0.0)

    def _from_start(self) -> Floats:
        """Improve any known decision with its integers fixed. Returns the point from which to cut the root."""
        best, core = self._judge.best, self._oracle.core
        start = self._oracle.job.task.start if best is None else best.x
        if start is None or not self._plunges:
            return core
        x = self._first.tidy(start)
        lower, upper = (np.where(self._first.integer, x, end) for end in (self._root.lower, self._root.upper))
        fixed = _Node(-np.inf, 0, lower, upper)
        for _ in range(_MOST_POLISHES if not self._oracle.is_linked_by_integers else 1):
            if self._cut(self._nudged(x)) < np.inf:
                self._consider(x, self._oracle.pooled_objective(x))
            solved = self._solve(fixed)
            if solved.values is None or solved.objective >= self._candidate[0] - _ROUGH * abs(solved.objective):
                break
            x = self._first.tidy(solved.values)
        if (improved := self._candidate[1]) is not None and self._candidate[0] < self._cutoff:
            self._evaluate(improved)
        return x + _START_NUDGE * (core - x)

    def _consider(self, x: Floats, objective: float) -> None:
        if objective < self._candidate[0]:
            self._candidate = objective, x

    def _cut_root(self, centre: Floats) -> None:
        """Cut between the LP's point and a centre that follows it (Ben-Ameur and Neto, 2007), while that pays."""
        root, stalls, is_known = self._root, 0, self._has_earlier_cuts
        if not is_known:
            self._cut(centre)
        while stalls < (_ROOT_STALLS if self._plunges else 2):
            solved = self._bounded_root(centre)
            if solved.values is None:
                return
            before, root.bound = root.bound, max(root.bound, self._relaxation.bound())
            self._relaxation.keep_bounded()
            if is_known or root.bound >= self._cutoff:
                return
            centre = (centre + solved.values) / 2
            objective = self._cut(centre)
            if objective < np.inf and objective - solved.objective <= 5 * _ROUGH * abs(objective):
                return
            stalls = 0 if root.bound > before + 0.01 * abs(min(objective, 1e300) - solved.objective) else stalls + 1

    def _bounded_root(self, centre: Floats) -> SolverResult:
        """While the root's LP is unbounded, cut at its optimum within ever wider boxes."""
        root = self._root
        radius = np.maximum(np.abs(centre), self._oracle.units.decision)
        for _ in range(_MOST_WIDENINGS):
            solved = self._solve(root, is_rough=False)
            if solved.status in ("optimal", "infeasible"):
                return solved
            lower = np.where(root.lower == -np.inf, centre - radius, root.lower)
            upper = np.where(root.upper == np.inf, centre + radius, root.upper)
            if (x := self._relaxation.solve(lower, upper).values) is not None:
                self._cut(x)
                self._relaxation.separate(x, 0.0)
            radius = 2 * radius
        raise _GiveUp

    def _explore(self, node: _Node) -> _Node | None:
        """Close the node, branch on it, or put it back with a higher bound. Returns a child to go on with."""
        while True:
            solved = self._solve(node)
            if solved.status == "infeasible":
                return None
            if (x := solved.values) is None:
                raise _GiveUp
            if node.branch is not None:
                self._pseudocosts.observe(node.branch, solved.objective)
            node.branch, node.bound = None, max(node.bound, self._relaxation.bound())
            self._open = node.bound
            if node.bound >= self._cutoff:
                self._closed = min(self._closed, node.bound)
                return None
            is_promising = self._is_promising(node)
            if self._fractions(x).any():
                if not (is_promising and self._cuts_at_fraction(solved)):
                    return self._branch(node, x, solved.objective, self._plunges and is_promising)
            elif not is_promising:
                heapq.heappush(self._waiting, node)
                return None
            elif not self._visit(node, self._first.tidy(x)):
                return None

    def _is_promising(self, node: _Node) -> bool:
        if node.bound <= self._lowest:
            return True
        if self._plunges and self._plunge_count % _DIVE_EVERY == 1:
            return True
        return self._plunges and node.bound - self._lowest <= _PLUNGE_SHARE * (self._cutoff - self._lowest)

    def _cuts_at_fraction(self, solved: SolverResult) -> bool:
        """Make a pass if one is due. They come more often while they teach something, and less often while not."""
        assert solved.values is not None
        if self._relaxation.solves < self._next_pass:
            return False
        self._cut(self._nudged(solved.values))
        is_useful = self._relaxation.separate(solved.values, self._negligible(solved))
        usual = max(self._pass_work, 1.0)
        shortest = usual / 8 if self._plunges else usual
        self._pass_interval = float(np.clip(self._pass_interval * (0.5 if is_useful else 2), shortest, 8 * usual))
        return is_useful

    def _nudged(self, x: Floats) -> Floats:
        return x + (_SLIGHT_NUDGE if self._plunges else _NUDGE) * (self._oracle.core - x)

    def _visit(self, node: _Node, x: Floats) -> bool:
        """Learn more of an integer point, at the least cost. False if the node is done with."""
        key = x[self._oracle.linked].tobytes()
        self._visits[key] += 1
        visits = self._visits[key]
        if visits <= 2:
            objective = self._cut(self._nudged(x) if visits == 1 else x)
            if objective < np.inf and self._plunges:
                objective = self._oracle.pooled_objective(x)
            self._consider(x, objective)
            # Continuous variables close in over many passes, and only some of those are worth an evaluation.
            if self._plunges and objective - node.bound < (self._judge.objective - node.bound) / 2:
                self._evaluate(x)
            return True
        if self._is_unreported:
            self._report()
        bound = self._evaluate(x)
        if visits == 3 or self._run.expired():
            return True
        self._isolate(node, x, bound if self._oracle.is_linked_by_integers else node.bound)
        return False

    def _evaluate(self, x: Floats) -> float:
        self._is_unreported, self._evaluations = True, self._evaluations + 1
        return self._oracle.ask(self._oracle.evaluate, x, self._cutoff)

    def _branch(self, node: _Node, x: Floats, objective: float, plunges: bool) -> _Node | None:
        """Both children wait, unless the search `plunges` into one, which is then returned.

        That is the nearer one or, in a dive, the one toward the best decision (Danna, Rothberg and Le Pape, 2005).
        """
        self._fix_by_reduced_costs(node)
        column = self._pseudocosts.choose(x, self._fractions(x) > 0)
        below = np.floor(x[column])
        children = [
            self._child(node, column, node.lower[column], below, Branch(column, below - x[column], objective)),
            self._child(node, column, below + 1, node.upper[column], Branch(column, below + 1 - x[column], objective)),
        ]
        is_guided = self._judge.best is not None and self._plunge_count % _DIVE_EVERY == 1
        aim = self._judge.best.x if self._judge.best is not None and is_guided else x
        nearer = children.pop(int(aim[column] - below > 0.5)) if plunges else None
        self._wait(children)
        return nearer

    def _fix_by_reduced_costs(self, node: _Node) -> None:
        """Narrow the node's integers to the values that its duals leave below the cutoff."""
        cutoff = self._cutoff
        if cutoff < np.inf and (narrowed := self._relaxation.bounds_below(cutoff, node.lower, node.upper)) is not None:
            node.lower, node.upper = narrowed
            self._closed = min(self._closed, cutoff)

    def _isolate(self, node: _Node, x: Floats, bound: float) -> None:
        """No cut removes x, whose cost is at least `bound`: fix one more variable at its value, until all are."""
        free = np.flatnonzero(self._first.integer & (node.lower < node.upper))
        if not len(free):
            self._closed = min(self._closed, max(node.bound, bound))
            return
        column = int(free[self._oracle.linked[free].argmax()])
        value = x[column]
        spans = (node.lower[column], value - 1), (value + 1, node.upper[column]), (value, value)
        self._wait([self._child(node, column, low, high) for low, high in spans])

    def _child(self, parent: _Node, column: int, low: float, high: float, branch: Branch | None = None) -> _Node | None:
        if low > high:
            return None
        lower, upper = edited(parent.lower, column, low), edited(parent.upper, column, high)
        return _Node(parent.bound, next(self._order), lower, upper, branch)

    def _wait(self, nodes: list[_Node | None]) -> None:
        for node in filter(None, nodes):
            heapq.heappush(self._waiting, node)

    def _keep_a_decision(self, node: _Node) -> None:
        """Going lowest first finds its decisions last. So, at ever longer intervals, dive for one."""
        work = self._work
        if work < self._next_reserve:
            return
        if (x := self._dive(node)) is not None:
            self._consider(x, self._cut(x))
        objective, x = self._candidate
        if x is not None and objective < self._cutoff and work < _FIRST_EVALUATION:
            self._oracle.ask(self._oracle.reserve, x)
        elif x is not None and objective < self._cutoff:
            self._oracle.ask(self._oracle.evaluate, x, self._cutoff)
        self._next_reserve = max(3 * self._work, _FIRST_RESERVE)

    def _dive(self, node: _Node) -> Floats | None:
        """Round one variable after another, the nearest to an integer first."""
        node = _Node(node.bound, 0, node.lower.copy(), node.upper.copy())
        while (x := self._solve(node).values) is not None and not self._run.expired():
            fractions = self._fractions(x)
            if not fractions.any():
                return self._first.tidy(x)
            column = np.where(fractions > 0, fractions, 1.0).argmin()
            node.lower[column] = node.upper[column] = np.round(x[column])
        return None
