"""Where the L-shaped method starts."""

from dataclasses import replace

import numpy as np

from pyomo_ucb.arrays import Floats
from pyomo_ucb.clock import Clock
from pyomo_ucb.errors import InfeasibleError, UnboundedError
from pyomo_ucb.methods.lshaped.cut_model import Point
from pyomo_ucb.methods.lshaped.search import Search
from pyomo_ucb.methods.lshaped.trust_region import scale_of
from pyomo_ucb.methods.recourse.evaluation import subproblem_opener
from pyomo_ucb.methods.recourse.interior.approach import approach
from pyomo_ucb.methods.recourse.start import sampled_start, spaced
from pyomo_ucb.methods.run.task import Task
from pyomo_ucb.program.program import LinearProgram
from pyomo_ucb.program.units import units_of

_INTERIOR_GAP = 1e-6, 0.1  # the widest gap that the interior-point method goes by, and the share of it that it aims at
_FEW = 3  # iterations. If the last task needed more, this one goes on from that one's cuts
_NEAR = 0.01  # the trust region's radius around its decision


def first_point(search: Search, start: Floats | None) -> tuple[Floats, Point | None]:
    """A decision, whose cuts the master then has. `start` is a guess. Collective."""
    cuts = search.cuts
    latest = cuts.latest if start is None else None
    x = None if latest is not None and cuts.iterations > _FEW else _interior_optimum(search)
    if x is None and latest is not None:
        return latest.x, cuts.revisit(latest)
    if x is None:
        x = _sampled_optimum(search) if start is None else start
    return x, cuts.evaluate(x)


def _interior_optimum(search: Search) -> Floats | None:
    """The interior-point method's decision, where it suits. The master gets the cuts that its duals give."""
    task, run = search.job.task, search.job.run
    if search.is_resumed or task.terms or search.program.first.integer.any() or subproblem_opener(run) is not None:
        return None
    gap = min(run.options.gap, _INTERIOR_GAP[0]) * _INTERIOR_GAP[1]
    # Some of any time limit is kept for evaluating the decision.
    found = approach(task, gap, Clock(0.6 * run.clock.remaining(), run.clock))
    if found is None:
        return None
    search.cuts.add_planes(found.x, found.planes)
    search.cuts.radius = _NEAR
    return found.x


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
        task = replace(Task.of(sample), start=None if _is_large(sample) else rough, needs_bound=False)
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
