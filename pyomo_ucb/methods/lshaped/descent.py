"""The L-shaped method on continuous variables, with a trust region."""

from dataclasses import replace

import numpy as np

from pyomo_ucb import tolerances
from pyomo_ucb.arrays import Floats
from pyomo_ucb.methods.lshaped.cut_model import Point
from pyomo_ucb.methods.lshaped.early_bound import crude_bound, probed_bound
from pyomo_ucb.methods.lshaped.first_point import first_point
from pyomo_ucb.methods.lshaped.search import Search
from pyomo_ucb.methods.lshaped.trust_region import Step, TrustRegion
from pyomo_ucb.methods.recourse.diagnose import infeasibility
from pyomo_ucb.methods.unbounded import refuse_if_unbounded
from pyomo_ucb.program.units import units_of

_SUSPICIOUS_RADIUS = 300.0  # a trust region this wide prompts the test for an unbounded direction
_MOST_ESTIMATES = 200  # between two iterations
_SAMPLE_STEP = 7  # a sampled estimate solves one scenario in so many
# The share of the master's predicted gain that a decision may lose to the pooled duals, and then to a sample.
_POOLED_LOSS, _SAMPLED_LOSS = 0.2, 0.25
_IDLE = 10  # solves for which a cut may be slack before it is deleted
_BRIEFLY_IDLE = 6  # the same between estimates, which are cheap to make again. It grows, or they could cycle
_MOST_REPEATS = 2  # of one proposal, after which the cuts evidently change nothing
_PROVE_EVERY = 20  # iterations
_PROVE_EARLY = 1, 4, 10  # the iterations that also prove a bound in a long run
_LONG = 50_000  # rows and columns of all the scenarios, from which a stop may come in the middle of a pass


def descend(search: Search, start: Floats | None, last_iteration: float = np.inf) -> None:
    """Minimise with any integers relaxed. Only a program that has none offers the judge its decisions."""
    judge, cuts, first = search.judge, search.cuts, search.program.first
    x, point = first_point(search, start)
    region = TrustRegion(x, cuts.radius, units_of(search.program).decision)
    best, repeats, is_tested = None, 0, False
    if _is_long(search):
        judge.prove(crude_bound(search.job.task, x, None if point is None else point.values))
    while True:
        if point is not None and (best is None or point.objective < best.objective):
            best = point if search.program.has_integers or judge.offer(x) else best
        _observe(search, region, x, point if point is None or best is not None else None)
        step = _propose(search, region, best)
        if step.infeasible:
            raise infeasibility(search.program)
        judge.prove(step.bound)
        if best is not None and judge.bound == -np.inf and _is_stopping(search) and _wants_bound(search):
            judge.prove(crude_bound(search.job.task, best.x, best.values))
            judge.prove(probed_bound(search, region) if judge.bound == -np.inf else -np.inf)
        search.end_iteration(x if best is None else best.x, relaxed=True)
        repeats = repeats + 1 if step.x is not None and np.array_equal(step.x, x) else 0
        if step.x is None or judge.is_finished or repeats > _MOST_REPEATS or judge.iterations >= last_iteration:
            break
        if cuts.radius > _SUSPICIOUS_RADIUS and best is not None and judge.bound == -np.inf and not is_tested:
            refuse_if_unbounded(search.job, best.x)
            is_tested = True
        x = np.clip(step.x, first.lower, first.upper)
        point = cuts.evaluate(x)
    cuts.latest, cuts.iterations, cuts.radius = best, judge.iterations, min(cuts.radius, 0.1)


def _wants_bound(search: Search) -> bool:
    """A sweep keeps its time for its other tasks."""
    return search.job.task.needs_bound and not search.job.run.sharing


def _is_long(search: Search) -> bool:
    return _wants_bound(search) and len(search.program) * search.program.scenario_size >= _LONG


def _is_stopping(search: Search) -> bool:
    """Whether this iteration is the last. Collective."""
    return search.job.run.stop_reason(search.judge.iterations + 1) is not None


def _observe(search: Search, region: TrustRegion, x: Floats, point: Point | None) -> None:
    if search.comm.rank == 0:
        region.observe(x, np.inf if point is None else point.objective)
        if region.moved:
            search.master.prune(_IDLE)


def _propose(search: Search, region: TrustRegion, best: Point | None) -> Step:
    """The next decision that is worth solving every scenario for.

    Where the costs can be estimated cheaply, the estimates' cuts are added until the master agrees with them.
    """
    job, cuts, first = search.job, search.cuts, search.program.first
    accuracy = job.judge.tolerances.share(0.99)
    if search.program.has_integers:
        accuracy = accuracy.at_least(tolerances.RELAXED_GAP)
    number = job.judge.iterations + 1
    is_last = _is_stopping(search)
    prove = is_last or job.task.cutoff < np.inf or number % _PROVE_EVERY == 0
    prove = prove or (number in _PROVE_EARLY and _is_long(search))
    bound = -np.inf
    for rounds in range(_MOST_ESTIMATES + 1):
        brief = job.run.sharing or rounds > 0
        mine = region.propose(search.master, accuracy, prove, brief) if search.comm.rank == 0 else None
        step, cuts.radius, is_late = search.comm.broadcast((mine, region.radius, job.run.expired()))
        prove, bound = False, max(bound, step.bound)
        if step.x is None or best is None or rounds == _MOST_ESTIMATES or not cuts.can_estimate or is_last or is_late:
            break
        x = np.clip(step.x, first.lower, first.upper)
        if _survives_estimates(search, region, x, step.predicted, best.objective):
            break
        if search.comm.rank == 0:
            search.master.prune(min(_IDLE, _BRIEFLY_IDLE + rounds // 4) if search.master.is_large else _IDLE)
    return step if step.bound == bound else replace(step, bound=bound)


def _survives_estimates(search: Search, region: TrustRegion, x: Floats, predicted: float, incumbent: float) -> bool:
    """Whether x still looks nearly as good as the master predicted, by the pooled duals and then by a sample.

    This is the on-demand accuracy of de Oliveira and Sagastizábal (2014). Each estimate leaves its cuts.
    """
    cuts, gain = search.cuts, incumbent - predicted
    pooled = cuts.evaluate(x, estimate=slice(0))
    if pooled is None or pooled.objective > predicted + _POOLED_LOSS * gain:
        return False
    cuts.samples += 1
    sampled = cuts.evaluate(x, estimate=slice(cuts.samples % _SAMPLE_STEP, None, _SAMPLE_STEP))
    if sampled is not None and sampled.objective > incumbent:
        region.shrink(2)  # the step has failed, since an estimate is a lower bound
    return sampled is not None and sampled.objective <= predicted + _SAMPLED_LOSS * gain
