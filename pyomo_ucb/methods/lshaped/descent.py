"""The L-shaped method on continuous variables, with a trust region."""

from dataclasses import replace

import numpy as np

from pyomo_ucb import tolerances
from pyomo_ucb.arrays import Floats
from pyomo_ucb.clock import Clock
from pyomo_ucb.errors import InfeasibleError, UnboundedError
from pyomo_ucb.methods.lshaped.cut_model import Point
from pyomo_ucb.methods.lshaped.search import Search
from pyomo_ucb.methods.lshaped.trust_region import Step, TrustRegion, scale_of
from pyomo_ucb.methods.recourse.diagnose import infeasibility
from pyomo_ucb.methods.recourse.start import sampled_start, spaced
from pyomo_ucb.methods.run.task import Task
from pyomo_ucb.methods.unbounded import refuse_if_unbounded
from pyomo_ucb.program.program import LinearProgram
from pyomo_ucb.program.units import units_of

_SUSPICIOUS_RADIUS = 300.0  # a trust region this wide prompts the test for an unbounded direction
_MOST_ESTIMATES = 40  # between two iterations
_MOST_REPEATS = 2  # of one proposal, after which the cuts evidently change nothing
_PROVE_EVERY = 20  # iterations


def descend(search: Search, start: Floats | None) -> None:
    """Minimise with any integers relaxed. Only a program that has none offers the judge its decisions."""
    judge, cuts, first = search.judge, search.cuts, search.program.first
    x, point = _first_point(search, start)
    region = TrustRegion(x, cuts.radius, units_of(search.program).decision)
    best, repeats, is_tested = None, 0, False
    while True:
        if point is not None and (best is None or point.objective < best.objective):
            best = point if search.program.has_integers or judge.offer(x) else best
        _observe(search, region, x, point if point is None or best is not None else None)
        step = _propose(search, region, best)
        if step.infeasible:
            raise infeasibility(search.program)
        judge.prove(step.bound)
        search.end_iteration(x if best is None else best.x, relaxed=True)
        repeats = repeats + 1 if step.x is not None and np.array_equal(step.x, x) else 0
        if step.x is None or judge.is_finished or repeats > _MOST_REPEATS:
            break
        if cuts.radius > _SUSPICIOUS_RADIUS and best is not None and judge.bound == -np.inf and not is_tested:
            refuse_if_unbounded(search.job, best.x)
            is_tested = True
        x = np.clip(step.x, first.lower, first.upper)
        point = cuts.evaluate(x)
    cuts.latest, cuts.radius = best, min(cuts.radius, 0.1)


def _observe(search: Search, region: TrustRegion, x: Floats, point: Point | None) -> None:
    if search.comm.rank == 0:
        region.observe(x, np.inf if point is None else point.objective)
        if region.moved:
            search.master.prune(10)


def _propose(search: Search, region: TrustRegion, best: Point | None) -> Step:
    """The next decision that is worth solving every scenario for.

    Where pooled duals can estimate the costs, their cuts are added until the master agrees with them.
    """
    job, cuts, first = search.job, search.cuts, search.program.first
    accuracy = job.judge.tolerances.share(0.99)
    if search.program.has_integers:
        accuracy = accuracy.at_least(tolerances.RELAXED_GAP)
    number = job.judge.iterations + 1
    is_last = job.run.stop_reason(number) is not None
    prove = is_last or job.task.cutoff < np.inf or number % _PROVE_EVERY == 0
    bound = -np.inf
    for left in range(_MOST_ESTIMATES, -1, -1):
        mine = region.propose(search.master, accuracy, prove, job.run.sharing) if search.comm.rank == 0 else None
        step, cuts.radius, is_late = search.comm.broadcast((mine, region.radius, job.run.expired()))
        prove, bound = False, max(bound, step.bound)
        if step.x is None or best is None or not left or not cuts.can_estimate or is_last or is_late:
            break
        estimate = cuts.evaluate(np.clip(step.x, first.lower, first.upper), estimate=True)
        if estimate and estimate.objective - step.predicted <= 0.2 * (best.objective - step.predicted):
            break
        if search.comm.rank == 0:
            search.master.prune(10)
    return step if step.bound == bound else replace(step, bound=bound)


def _first_point(search: Search, start: Floats | None) -> tuple[Floats, Point | None]:
    cuts = search.cuts
    if start is None and cuts.latest is not None:
        return cuts.latest.x, cuts.revisit(cuts.latest)
    x = _sampled_optimum(search) if start is None else start
    return x, cuts.evaluate(x)


def _is_large(program: LinearProgram) -> bool:
    """Whether it pays to solve a tenth of the scenarios first. Collective."""
    return len(program) >= 500 and len(program) * program.scenario_size >= 100_000


def _sampled_optimum(search: Search) -> Floats:
    """The optimum of a few scenarios or, for many, of a tenth of them."""
    program, job = search.program, search.job
    if not _is_large(program) or program.has_integer_recourse:
        return sampled_start(program)
    sample = program.take(spaced(len(program), len(program) // 10))
    sample = replace(sample, first=replace(program.first, integer=np.zeros(len(program.first), dtype=bool)))
    try:
        rough = sampled_start(sample)
        task = replace(Task.of(sample), start=None if _is_large(sample) else rough)
        # Most of any time limit is kept for the passes over all the scenarios.
        brief = Clock(job.run.clock.remaining() / 5, job.run.clock)
        quiet = job.run.built_in(method="lshaped", gap=3e-4, max_iterations=None)
        x = job.minimise(task, replace(quiet, clock=brief)).x
    except (InfeasibleError, UnboundedError):  # for the whole program to confirm and name
        return sampled_start(program)
    finally:
        sample.cache.clear()
    # The optimum moves about as the root of the sample size: less from here on than it has so far.
    moved = np.abs(x - rough) / scale_of(x, units_of(program).decision)
    search.cuts.radius = max(0.3 * float(moved.max()), 1e-3)
    return x
