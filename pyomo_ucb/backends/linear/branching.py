"""Integer programs whose answers hold once the integers are rounded.

The solver's own search does the work. Its answer is rounded and checked; where an integer that was only nearly integral
hid a violation, the big-Ms are tightened, and failing that the integer is branched on here.
"""

import heapq
import itertools
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from pyomo_ucb import clock, tolerances
from pyomo_ucb.arrays import Floats
from pyomo_ucb.backends.linear.big_m import big_entries, switched_off, tightened, without_fixed
from pyomo_ucb.backends.linear.checked import CheckedLP
from pyomo_ucb.backends.linear.engine import Opener
from pyomo_ucb.backends.linear.proofs import broken_rows, rounded
from pyomo_ucb.backends.linear.scaling import CostRange
from pyomo_ucb.backends.model import Linear, SolverResult
from pyomo_ucb.errors import HiddenViolationError, SolverError, StoppedError
from pyomo_ucb.tolerances import Tolerances

_MOST_NODES = 600
_FEW_INTEGERS = 8  # up to which branching on checked LPs is as quick as a solver's search
_HUGE = 2.0**22  # a coefficient beside which a solver's own bound is not believed


class Branching:
    """One solve of a program that is already scaled. `strict` says that its numbers differ widely all the same."""

    def __init__(
        self, program: Linear, accuracy: Tolerances, opener: Opener, search: bool, strict: bool = False
    ) -> None:
        self._program = program.with_integer_bounds()
        self._accuracy, self._opener, self._search = accuracy, opener, search
        self._costs = CostRange.of(program.cost)
        self._has_big_m = len(big_entries(program)[0]) > 0
        self._best = SolverResult("optimal")
        self._earlier: tuple[Floats, ...] = ()
        self._is_unbounded, self._nodes_with_cutoff = False, 0
        self._strict = self._has_big_m or self._costs.is_wide or strict

    def solve(self) -> SolverResult:
        if self._has_big_m and self._program.start is not None:
            self._complete_start(self._program.start)
        order = itertools.count()
        waiting = [(-np.inf, next(order), self._program)]  # each with a bound on it
        settled, stopped = np.inf, False  # the least bound of the nodes that need no more work
        for _ in range(_MOST_NODES):
            if not waiting or stopped or self._is_beaten(waiting[0][0]):
                break
            inherited, _, node = heapq.heappop(waiting)
            solved, children = self._explore(node)
            if solved.status == "unbounded" or self._is_unbounded:
                return SolverResult("unbounded")
            bound, stopped = max(inherited, solved.bound), solved.status == "stopped"
            if not children:
                settled = min(settled, bound)
            for child in children:
                heapq.heappush(waiting, (bound, -next(order), child))
        bound = min([settled, *(each for each, _, _ in waiting)])
        if self._best.values is None and not stopped:
            if bound < np.inf:
                raise HiddenViolationError("The solver's answers break a constraint once their integers are rounded.")
            return SolverResult("infeasible")
        return replace(self._best, status="stopped" if stopped else "optimal", bound=bound, earlier=self._earlier)

    def _complete_start(self, start: Floats) -> None:
        """Its objective is a cutoff, by which the big-Ms can be lowered before the first search."""
        program = self._program
        if not program.integer_mask[len(start) :].any():
            self._complete(program, np.concatenate([start, np.zeros(len(program.cost) - len(start))]))

    def _is_beaten(self, bound: float) -> bool:
        return bound >= self._best.objective - self._accuracy.slack(self._best.objective)

    def _explore(self, node: Linear) -> tuple[SolverResult, list[Linear]]:
        """The node's bound, and the nodes that take its place if that does not settle it."""
        cutoff, exact = self._best.objective, node
        if self._has_big_m:
            exact = self._tightened(without_fixed(node), cutoff)
        huge = big_entries(exact, _HUGE)[0]
        solved = self._relaxation(switched_off(exact, huge) if len(huge) else exact)
        if solved.status == "infeasible":
            return replace(solved, bound=cutoff), []
        if solved.status == "unbounded" and len(huge):  # perhaps only without those rows
            column = big_entries(exact, _HUGE)[1][0]
            return SolverResult("optimal"), self._split(
                node, column, np.clip(0.0, node.lower[column], node.upper[column])
            )
        if solved.status == "unbounded" and self._strict and node.cost.any():  # but is any integer point feasible?
            rows_alone = replace(without_fixed(node), cost=0 * node.cost)
            found = Branching(rows_alone, self._accuracy, self._opener, self._search, strict=True).solve()
            return SolverResult(found.status, bound=cutoff) if found.status == "infeasible" else solved, []
        solved = replace(solved, bound=min(solved.bound, cutoff))
        if (values := solved.values) is None:
            return solved, []
        culprit = self._repair(node, values)
        if self._accuracy.contradicts(self._best.objective, solved.bound) and self._best.objective < cutoff:
            solved = replace(solved, bound=-np.inf)  # the solver has missed a better point that we know
        if solved.status == "stopped" or self._is_beaten(solved.bound):
            return solved, []
        if not self._strict or (self._has_big_m and cutoff == np.inf and self._best.values is not None):
            self._strict = True
            return solved, [node]
        return solved, [] if culprit is None else self._split(node, culprit, round(values[culprit]))

    def _tightened(self, node: Linear, cutoff: float) -> Linear:
        """An LP for each big-M is dear. They are solved for a huge M, and once if the first search is not enough."""
        quick = tightened(node, cutoff, by_programs=False)
        self._nodes_with_cutoff += cutoff < np.inf
        is_time = self._nodes_with_cutoff == (1 if self._program.start is None else 2)
        return tightened(node, cutoff) if is_time or len(big_entries(quick, _HUGE)[0]) else quick

    def _relaxation(self, program: Linear) -> SolverResult:
        """By the solver's own search or, where hard numbers cast doubt on that, without the integrality."""
        if not self._strict:
            return self._by_solver(program, None)
        relaxed = CheckedLP(program, self._accuracy.share(0.5), self._opener, strict=True).solve(self._search)
        is_few = (program.integer_mask & (program.lower < program.upper)).sum() <= _FEW_INTEGERS
        if relaxed.values is None or relaxed.status != "optimal" or is_few:
            return relaxed
        # Asked for more digits than its sums have, HiGHS rejects its own solutions and reports none.
        largest = max(1.0, (abs(program.matrix) @ np.abs(relaxed.values)).max(initial=0))
        tolerance = max(tolerances.FEASIBILITY, 64 * tolerances.EPSILON * largest)
        if tolerance > tolerances.LENIENCY:
            return relaxed
        solved = self._by_solver(program, tolerance)
        if solved.status == "infeasible":
            solved = self._by_solver(program, tolerances.LENIENCY)
        return replace(solved, bound=max(solved.bound, relaxed.bound))

    def _by_solver(self, program: Linear, tolerance: float | None) -> SolverResult:
        unit = self._costs.unit() / (2.0**7 if self._costs.is_wide else 1.0)
        engine = self._opener(program.in_units(unit))
        engine.aim_for(self._accuracy.share(0.9).in_units(unit))
        if tolerance is not None:
            engine.tighten(tolerance)
        solved = engine.solve(self._search).times(unit)
        self._earlier = solved.earlier
        return solved

    def _repair(self, node: Linear, values: Floats) -> int | None:
        """Make what can be made of a solver's point. Returns the integer most to blame, if rounding spoils it."""
        nearest = rounded(node, values)
        broken = broken_rows(node, nearest, tolerances.FEASIBILITY)
        if not broken.any():
            self._keep(nearest)
        if broken.any() or self._strict:
            self._complete(node, nearest)
        free = node.integer_mask & (node.lower < node.upper)
        matrix = sp.csr_array(node.matrix)[np.flatnonzero(broken)]
        if broken.any():  # turn on whichever switches relax the broken rows
            wanted = np.where(matrix @ nearest < node.row_lower[broken], 1.0, -1.0) @ matrix
            leaking = np.abs(wanted) > 0.5 * np.abs(wanted * free).max()
            self._complete(node, np.clip(nearest + np.sign(wanted) * (free & leaking), node.lower, node.upper))
        blame = abs(matrix).sum(axis=0) * free
        if not blame.any():
            blame = np.abs(values - nearest) * (abs(node.matrix).sum(axis=0) + np.abs(node.cost)) * free
        return int(blame.argmax()) if blame.any() else None

    def _complete(self, node: Linear, values: Floats) -> None:
        """Keep these integers, and solve for the other variables."""
        lower, upper = (np.where(node.integer_mask, values, end) for end in (node.lower, node.upper))
        fixed = without_fixed(replace(node, lower=lower, upper=upper))
        try:
            completed = CheckedLP(fixed, self._accuracy.share(0.05)).solve()
        except SolverError as error:
            if error.is_final and not (isinstance(error, StoppedError) and self._search):
                raise
            return
        self._is_unbounded |= completed.status == "unbounded"
        if completed.values is not None:
            self._keep(completed.values)

    def _keep(self, values: Floats) -> None:
        if self._program.value(values) < self._best.objective:
            self._best = SolverResult("optimal", values, self._program.value(values))

    @staticmethod
    def _split(node: Linear, column: int, value: float) -> list[Linear]:
        """The integer below, at and above the value. Once it is fixed, it can hide nothing."""
        clock.check()
        spans = (node.lower[column], value - 1), (value + 1, node.upper[column]), (value, value)
        return [node.with_bounds(column, low, high) for low, high in spans if low <= high]
