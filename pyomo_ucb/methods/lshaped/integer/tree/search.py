"""Branch-and-Benders-cut: one search tree over an LP master with lazy cuts.

An integer point gets, in turn, the pool's cuts, those of its relaxed recourse, and only then an evaluation (Angulo,
Ahmed and Dey, 2016). Where the recourse has integers, evaluations are dear, and the node with the lowest bound always
goes first. Otherwise the search plunges: it goes on with a child for as long as that stays promising.
"""

import time
from collections import Counter

import numpy as np

from pyomo_ucb.arrays import Floats
from pyomo_ucb.backends.model import SolverResult
from pyomo_ucb.errors import StoppedError
from pyomo_ucb.methods.lshaped.integer.linking import is_linked_by_binaries, is_linked_by_integers
from pyomo_ucb.methods.lshaped.integer.tree.budget import FEW_INTEGERS
from pyomo_ucb.methods.lshaped.integer.tree.master import GiveUp, Master
from pyomo_ucb.methods.lshaped.integer.tree.nodes import Node
from pyomo_ucb.methods.lshaped.integer.tree.oracle import MOST_CLUSTERS, Oracle
from pyomo_ucb.methods.lshaped.integer.tree.pseudocosts import Branch, Pseudocosts
from pyomo_ucb.methods.lshaped.integer.tree.root import cut_root
from pyomo_ucb.methods.recourse.reformulation.big_m import has_huge_m
from pyomo_ucb.methods.run.judge import Job
from pyomo_ucb.methods.run.task import Task
from pyomo_ucb.program.structure.blocks import first_stage_clusters
from pyomo_ucb.program.units import units_of

_MOST_VARIABLES, _MOST_CELLS = 1000, 500_000  # of the first stage
_PLUNGE_SHARE = 0.5  # of the gap: how far above the lowest bound a plunge may go
_DIVE_EVERY = 6  # plunges, of which one goes on to a decision or to the cutoff
_REPORT_EVERY = 500  # nodes
_FIRST_RESERVE, _FIRST_EVALUATION = 1.0, 30.0  # CPU seconds


def suits_tree(task: Task) -> bool:
    """Collective."""
    program, first = task.program.linear(), task.program.first
    if task.terms or not first.integer.any():
        return False
    if len(first) > _MOST_VARIABLES or np.prod(first.matrix.shape) > _MOST_CELLS:
        return False
    costs = units_of(program).costs
    if has_huge_m(program) or (costs.is_wide if program.has_integer_recourse else costs.is_extreme):
        return False
    if program.has_integer_recourse:
        return is_linked_by_integers(program)
    # Many integers, or many that act apart, are a solver's work: its presolve and its cuts find their structure.
    clusters = first_stage_clusters(program).max() + 1
    if clusters == 1 and is_linked_by_binaries(program):
        return True
    return bool(first.integer.sum() <= FEW_INTEGERS and clusters <= MOST_CLUSTERS)


def search_tree(job: Job, gives_way: bool) -> None:
    """It leaves a gap where the tree grows too fast, and does so sooner if it `gives_way` to another method.

    Collective.
    """
    oracle, comm = Oracle(job), job.task.program.comm
    try:
        with comm.guard():
            if comm.rank == 0:
                _Tree(Master(oracle, gives_way)).grow()
                oracle.dismiss()
            else:
                oracle.serve()
    except StoppedError:
        oracle.offer_reserve()
        raise
    if not job.judge.is_settled:
        oracle.offer_reserve()


class _Tree:
    """Lives on rank 0."""

    def __init__(self, master: Master) -> None:
        self._master, self._nodes, self._budget = master, master.nodes, master.budget
        self._oracle, self._first, self._run = master.oracle, master.first, master.oracle.job.run
        self._visits: Counter[bytes] = Counter()
        self._pseudocosts = Pseudocosts(len(self._first))
        self._plunges = 0
        self._pass_interval = self._budget.pass_work  # in LPs
        self._began = time.process_time()
        self._next_reserve = min(_FIRST_RESERVE, self._run.clock.remaining() / 8)

    def grow(self) -> None:
        master, nodes = self._master, self._nodes
        try:
            cut_root(master)
            self._budget.end_root()
            while nodes.current is not None or nodes.lowest < master.cutoff:
                if nodes.current is None:
                    nodes.current, self._plunges = nodes.pop(), self._plunges + 1
                if not master.is_continuous:
                    self._keep_a_decision(nodes.current)
                nodes.current = self._explore(nodes.current)
                nodes.explored += 1
                if nodes.explored % _REPORT_EVERY == 0 or self._run.expired():
                    master.report()
            master.report()
        except GiveUp:
            if master.candidate is not None and (master.judge.best is None or master.is_continuous):
                self._oracle.ask(self._oracle.reserve, master.candidate)

    def _explore(self, node: Node) -> Node | None:
        """Close the node, branch on it, or put it back with a higher bound. Returns a child to go on with."""
        master = self._master
        while True:
            solved = master.solve(node)
            if solved.status == "infeasible":
                return None
            if (x := solved.values) is None:
                raise GiveUp
            if node.branch is not None:
                self._pseudocosts.observe(node.branch, solved.objective)
            node.branch, node.bound = None, max(node.bound, master.relaxation.bound())
            if node.bound >= master.cutoff:
                self._nodes.close(node.bound)
                return None
            is_promising = self._is_promising(node)
            if master.fractions(x).any():
                if not (is_promising and self._cuts_at_fraction(solved)):
                    return self._branch(node, x, solved.objective, plunges=master.is_continuous and is_promising)
            elif not is_promising:
                self._nodes.push(node)
                return None
            elif not self._visit(node, self._first.tidy(x)):
                return None

    @property
    def _is_diving(self) -> bool:
        return self._plunges % _DIVE_EVERY == 1

    def _is_promising(self, node: Node) -> bool:
        lowest = self._nodes.lowest
        if node.bound <= lowest or not self._master.is_continuous:
            return node.bound <= lowest
        return self._is_diving or node.bound - lowest <= _PLUNGE_SHARE * (self._master.cutoff - lowest)

    def _cuts_at_fraction(self, solved: SolverResult) -> bool:
        """Make a pass if it is time for one. They come more often while they teach something, and less while not."""
        assert solved.values is not None
        master, budget = self._master, self._budget
        if budget.lps < budget.lps_at_last_pass + self._pass_interval:
            return False
        master.cut(master.nudged(solved.values))
        is_useful, usual = master.separate(solved), max(budget.pass_work, 1.0)
        shortest = usual / 8 if master.is_continuous else usual
        self._pass_interval = float(np.clip(self._pass_interval * (0.5 if is_useful else 2), shortest, 8 * usual))
        return is_useful

    def _visit(self, node: Node, x: Floats) -> bool:
        """Learn more of an integer point, at the least cost. False if the node is done with."""
        master, key = self._master, x[self._oracle.linked].tobytes()
        self._visits[key] += 1
        visits, self._budget.points = self._visits[key], len(self._visits)
        if visits <= 2:
            objective = master.try_point(x, is_nudged=visits == 1)
            # Continuous variables close in over many passes, and only some of those are worth an evaluation.
            if master.is_continuous and objective - node.bound < (master.judge.objective - node.bound) / 2:
                master.evaluate(x)
            return True
        master.report_any_iteration()
        bound = master.evaluate(x)
        if visits == 3 or self._run.expired():
            return True
        self._isolate(node, x, bound if self._oracle.is_linked_by_integers else node.bound)
        return False

    def _branch(self, node: Node, x: Floats, objective: float, plunges: bool) -> Node | None:
        """Both children wait, unless the search `plunges` into one, which is then returned.

        That is the nearer one or, in a dive, the one toward the best decision (Danna, Rothberg and Le Pape, 2005).
        """
        nodes, best = self._nodes, self._master.judge.best
        self._fix_by_reduced_costs(node)
        column = self._pseudocosts.choose(x, self._master.fractions(x) > 0)
        below = np.floor(x[column])
        down = nodes.child(node, column, node.lower[column], below, Branch(column, below - x[column], objective))
        up = nodes.child(node, column, below + 1, node.upper[column], Branch(column, below + 1 - x[column], objective))
        if not plunges:
            nodes.push(down, up)
            return None
        aim = best.x if best is not None and self._is_diving else x
        taken, left = (up, down) if aim[column] - below > 0.5 else (down, up)
        nodes.push(left)
        return taken

    def _fix_by_reduced_costs(self, node: Node) -> None:
        """Narrow the node's integers to the values that its duals leave below the cutoff."""
        cutoff = self._master.cutoff
        narrowed = self._master.relaxation.bounds_below(cutoff, node.lower, node.upper) if cutoff < np.inf else None
        if narrowed is not None:
            node.lower, node.upper = narrowed
            self._nodes.close(cutoff)

    def _isolate(self, node: Node, x: Floats, bound: float) -> None:
        """No cut removes x, whose cost is at least `bound`: fix one more variable at its value, until all are."""
        free = np.flatnonzero(self._first.integer & (node.lower < node.upper))
        if not len(free):
            self._nodes.close(max(node.bound, bound))
            return
        column = int(free[self._oracle.linked[free].argmax()])
        value = x[column]
        for low, high in ((node.lower[column], value - 1), (value + 1, node.upper[column]), (value, value)):
            self._nodes.push(self._nodes.child(node, column, low, high))

    def _keep_a_decision(self, node: Node) -> None:
        """Going lowest first finds its decisions last. So, at ever longer intervals, dive for one."""
        master, seconds = self._master, time.process_time() - self._began
        if seconds < self._next_reserve:
            return
        if (x := self._dive(node)) is not None:
            master.try_point(x, is_nudged=False)
        if master.candidate is not None and master.candidate_objective < master.cutoff:
            if seconds < _FIRST_EVALUATION:
                self._oracle.ask(self._oracle.reserve, master.candidate)
            else:
                self._oracle.ask(self._oracle.evaluate, master.candidate, master.cutoff)
        spent = time.process_time() - self._began - seconds
        self._next_reserve = max(2 * seconds, seconds + 8 * spent)

    def _dive(self, node: Node) -> Floats | None:
        """Round one variable after another, the nearest to an integer first."""
        node = Node(node.bound, 0, node.lower.copy(), node.upper.copy())
        while (x := self._master.solve(node).values) is not None and not self._run.expired():
            fractions = self._master.fractions(x)
            if not fractions.any():
                return self._first.tidy(x)
            column = np.where(fractions > 0, fractions, 1.0).argmin()
            node.lower[column] = node.upper[column] = np.round(x[column])
        return None
