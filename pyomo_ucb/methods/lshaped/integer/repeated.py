"""The L-shaped method with an integer master that a solver proves afresh in each iteration.

It takes any numbers and any solver. Where the recourse has integers and sees only binaries, a cut is exact at each
decision that the relaxed cuts fail to rule out (Laporte and Louveaux, 1993). Where it sees other variables, the cuts
are Lagrangian, and may leave a gap.
"""

import numpy as np

from pyomo_ucb.arrays import Floats
from pyomo_ucb.backends.model import SolverResult
from pyomo_ucb.errors import SolverError
from pyomo_ucb.methods.lshaped.cut_model import Point
from pyomo_ucb.methods.lshaped.integer.lagrangian import LagrangianCuts
from pyomo_ucb.methods.lshaped.integer.linking import flip_directions, is_linked_by_binaries
from pyomo_ucb.methods.lshaped.search import Search
from pyomo_ucb.methods.recourse.continuous import Costs
from pyomo_ucb.methods.recourse.diagnose import feasible_decision, infeasibility
from pyomo_ucb.methods.recourse.evaluation import evaluation_gap
from pyomo_ucb.methods.recourse.integer import integer_costs
from pyomo_ucb.methods.unbounded import refuse_if_unbounded

_MOST_VISITS = 6  # to one decision, after which the cuts evidently change nothing
_MOST_POLISHES = 30  # passes at one value of the integers
_GAP_SHARE, _WIDEST_GAP = 0.05, 0.002  # of a master
_STALL_ITERATIONS = 6  # iterations in which Lagrangian cuts must close a fifth of the gap


def repeat_master(search: Search, x: Floats | None, gives_way: bool = False) -> None:
    """Minimise over integer decisions, beginning with `x` if given. If it `gives_way`, it ends once it is slow."""
    judge, first = search.judge, search.program.first
    visits: dict[bytes, int] = {}
    is_exact = not search.program.has_integer_recourse or is_linked_by_binaries(search.program)
    gaps = [np.inf] * _STALL_ITERATIONS
    while not judge.is_finished:
        if x is not None:
            x = first.tidy(x)
            visits[x.tobytes()] = count = visits.get(x.tobytes(), 0) + 1
            if is_exact and count > _MOST_VISITS:
                return
            if is_exact:
                _visit(search, x, count)
            else:
                _cut_by_duality(search, x)
        solved = search.comm.broadcast(_master_step(search) if search.comm.rank == 0 else None)
        if solved.status == "infeasible" and judge.best is None:
            raise infeasibility(search.program)
        if solved.status == "unbounded":
            refuse_if_unbounded(search.job, feasible_decision(search.program))
        judge.prove(judge.objective if solved.status == "infeasible" else solved.bound)
        x = solved.values
        search.end_iteration(judge.best.x if judge.best else _centre(search), relaxed=judge.best is None)
        gaps.append(judge.gap)
        is_stalled = len(gaps) > 2 * _STALL_ITERATIONS and gaps[-1] >= 0.8 * gaps[-1 - _STALL_ITERATIONS]
        is_slow = len(gaps) > 2 * _STALL_ITERATIONS and gaps[-1] >= 0.1 * gaps[-1 - _STALL_ITERATIONS]
        if x is None or (is_stalled and not is_exact) or (is_slow and gives_way):
            return


def _centre(search: Search) -> Floats:
    first, latest = search.program.first, search.cuts.latest
    return first.tidy(np.zeros(len(first))) if latest is None else latest.x


def _master_step(search: Search) -> SolverResult:
    """While the gap is wide, the master needs no exact proof."""
    judge = search.judge
    accuracy = judge.tolerances.share(0.3).at_least(min(_GAP_SHARE * judge.gap, _WIDEST_GAP))
    return search.master.solve_checked(accuracy, integer=True, search=True)


def _visit(search: Search, x: Floats, count: int) -> None:
    """Cut at x. Integer recourse is solved only if x returns in spite of that cut, or there is no decision yet."""
    point, judge = search.cuts.evaluate(x), search.judge
    if point is None:
        return
    if not search.program.has_integer_recourse:
        point = _polished(search, point)
        if point.objective < judge.objective:
            judge.offer(point.x)
    elif count > 1 or judge.best is None:
        _cut_exactly(search, point)


def _polished(search: Search, best: Point) -> Point:
    """Keep the integers, and move the other variables by LP masters, which cost far less than an integer one."""
    first, judge = search.program.first, search.judge
    if first.integer.all():
        return best
    for _ in range(_MOST_POLISHES):
        solved = search.comm.broadcast(_polishing_step(search, best.x) if search.comm.rank == 0 else None)
        target = min(best.objective, judge.objective)
        if solved.values is None or solved.objective >= target - 0.3 * judge.tolerances.slack(target):
            break
        point = search.cuts.evaluate(first.tidy(solved.values))
        if point is not None and point.objective < best.objective:
            best = point
    return best


def _polishing_step(search: Search, x: Floats) -> SolverResult:
    """It only steers, and so needs no checks."""
    if search.job.run.expired():
        return SolverResult("stopped")
    try:
        return search.master.solve(x, np.where(search.program.first.integer, 0.0, np.inf))
    except SolverError as error:
        if error.is_final:
            raise
        return SolverResult("stopped")


def _cut_exactly(search: Search, relaxed: Point) -> None:
    """The relaxed cut, lifted at x by the integrality gap and lowered by as much for each bit that flips."""
    x = relaxed.x
    _, lower = integer_costs(search.cuts.recourse, x, evaluation_gap(search.job.run))
    flips = flip_directions(search.program, x)
    infeasible = lower == np.inf
    lift = np.where(infeasible, 0.0, np.maximum(lower - relaxed.costs.values, 0.0))
    slopes = np.where(infeasible[:, None], -flips, relaxed.costs.slopes - np.outer(lift, flips))
    lifted = np.where(infeasible, np.inf, relaxed.costs.values + lift)
    if search.cuts.cut(x, Costs(lifted[:, None], slopes, infeasible.astype(float))) is not None:
        search.judge.offer(x)


def _cut_by_duality(search: Search, x: Floats) -> None:
    program, judge = search.program, search.judge
    point = search.cuts.evaluate(x)
    if point is None:
        return
    evaluated, attained = judge.offer(x), np.full(len(program), np.inf)
    if evaluated is not None:
        attained = evaluated.costs - program.first.cost @ x - program.first.constant
    cuts = program.cache.get(LagrangianCuts, lambda: LagrangianCuts(program))
    accuracy = judge.tolerances.share(0.1).at_least(min(0.02 * judge.gap, 0.002))
    mine = attained[program.owned.start : program.owned.stop]
    search.cuts.cut(x, cuts.at(x, point.costs, mine, accuracy, search.job.run))
