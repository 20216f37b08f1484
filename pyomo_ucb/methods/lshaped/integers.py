"""The L-shaped method with its integers restored.

Integer recourse needs a binary first stage, and adds a cut that is exact at each decision that the relaxed cuts fail
to rule out (Laporte and Louveaux, 1993).
"""

import numpy as np

from pyomo_ucb.arrays import Floats
from pyomo_ucb.backends.model import Solved
from pyomo_ucb.checks import listing
from pyomo_ucb.errors import ModelError
from pyomo_ucb.methods.lshaped.cut_model import Point
from pyomo_ucb.methods.lshaped.search import Search
from pyomo_ucb.methods.recourse.continuous import Costs
from pyomo_ucb.methods.recourse.diagnose import feasible_decision, infeasibility
from pyomo_ucb.methods.recourse.integer import integer_costs
from pyomo_ucb.methods.recourse.pricing import pricing_gap
from pyomo_ucb.methods.unbounded import refuse_if_unbounded
from pyomo_ucb.program.batch import FirstStage
from pyomo_ucb.program.program import LinearProgram

_MOST_VISITS = 3  # to one decision, after which the cuts evidently change nothing


def is_binary(first: FirstStage) -> bool:
    return bool(((first.integer & (first.lower >= 0) & (first.upper <= 1)) | (first.lower == first.upper)).all())


def require_suitable(program: LinearProgram) -> None:
    """Collective."""
    if program.has_integer_recourse and not is_binary(program.first):
        columns = program.comm.concatenate(np.array(program.batch.column_names)[program.batch.integer_columns()])
        raise ModelError(
            f"The recourse has integer variables ({listing(dict.fromkeys(columns))}), and L-shaped solves that "
            "only with a binary first stage. Use method='extensive' or 'ph'; nothing is relaxed."
        )


def branch(search: Search, x: Floats | None) -> None:
    """Minimise over integer decisions, beginning with `x` if given."""
    judge, first = search.judge, search.program.first
    visits: dict[bytes, int] = {}
    while not judge.is_finished:
        if x is not None:
            x = first.tidy(x)
            visits[x.tobytes()] = count = visits.get(x.tobytes(), 0) + 1
            if count > _MOST_VISITS:
                return
            _visit(search, x, count)
        solved = search.comm.broadcast(_master_step(search) if search.comm.rank == 0 else None)
        if solved.status == "infeasible" and judge.best is None:
            raise infeasibility(search.program)
        if solved.status == "unbounded":
            refuse_if_unbounded(search.job, feasible_decision(search.program))
        judge.prove(judge.objective if solved.status == "infeasible" else solved.bound)
        x = solved.values
        search.end_iteration(judge.best.x if judge.best else _centre(search), relaxed=judge.best is None)
        if x is None:
            return


def _centre(search: Search) -> Floats:
    first, latest = search.program.first, search.cuts.latest
    return first.tidy(np.zeros(len(first))) if latest is None else latest.x


def _master_step(search: Search) -> Solved:
    return search.master.solve_checked(search.judge.tolerances.share(0.3), integer=True, search=True)


def _visit(search: Search, x: Floats, count: int) -> None:
    """Cut at x. Integer recourse is solved only if x returns in spite of that cut, or there is no decision yet."""
    point, judge = search.cuts.evaluate(x), search.judge
    if point is None:
        return
    if not search.program.has_integer_recourse:
        if point.objective < judge.objective:
            judge.offer(x)
    elif count > 1 or judge.best is None:
        _cut_exactly(search, point)


def _cut_exactly(search: Search, relaxed: Point) -> None:
    """The relaxed cut, lifted at x by the integrality gap and lowered by as much for each bit that flips."""
    x, first = relaxed.x, search.program.first
    _, lower = integer_costs(search.cuts.recourse, x, pricing_gap(search.job.run))
    flips = np.where(first.lower < first.upper, 1 - 2 * x, 0.0)
    infeasible = lower == np.inf
    lift = np.where(infeasible, 0.0, np.maximum(lower - relaxed.costs.values, 0.0))
    slopes = np.where(infeasible[:, None], -flips, relaxed.costs.slopes - np.outer(lift, flips))
    lifted = np.where(infeasible, np.inf, relaxed.costs.values + lift)
    if search.cuts.cut(x, Costs(lifted[:, None], slopes, infeasible.astype(float))) is not None:
        search.judge.offer(x)
