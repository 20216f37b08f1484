"""Tell a problem that is unbounded from one whose optimum is only far away."""

from dataclasses import replace

import numpy as np

from pyomo_ucb import tolerances
from pyomo_ucb.ambiguity.base import Recession
from pyomo_ucb.arrays import Floats
from pyomo_ucb.checks import listing
from pyomo_ucb.errors import UnboundedError
from pyomo_ucb.methods.run.judge import Job
from pyomo_ucb.methods.run.task import Task
from pyomo_ucb.program.structure.blocks import recession, toward_zero
from pyomo_ucb.program.units import units_of


def refuse_if_unbounded(job: Job, feasible: Floats) -> None:
    """Raise if the objective falls without limit along some direction from the `feasible` decision. Collective."""
    task, program = job.task, job.task.program.linear()
    first, units = program.first, units_of(program)
    cone = replace(
        first,
        constant=0.0,
        lower=np.maximum(toward_zero(first.lower), -units.decision),
        upper=np.minimum(toward_zero(first.upper), units.decision),
        integer=np.zeros(len(first), dtype=bool),
        row_lower=toward_zero(first.row_lower),
        row_upper=toward_zero(first.row_upper),
    )
    far = replace(program, first=cone, arrays=recession(program.batch), template=None)
    terms = tuple((share, Recession(term, feasible, units.decision)) for share, term in task.terms)
    quiet = job.run.built_in(gap=tolerances.VIOLATION, max_iterations=500)
    steepest = job.minimise(Task(far, task.sets, terms, np.zeros(len(first))), quiet)
    size = max(units.costs.smallest, float(np.abs(first.cost) @ np.abs(steepest.x)))
    if steepest.objective >= -tolerances.VIOLATION * size:
        return
    direction = steepest.x / np.abs(steepest.x).max()
    relative = np.abs(steepest.x / units.decision)
    moves = [
        f"{first.names[at]} {'rises' if direction[at] > 0 else 'falls'} ({direction[at]:+.3g})"
        for at in np.argsort(-relative, kind="stable")
        if relative[at] > tolerances.LENIENCY * relative.max()
    ]
    raise UnboundedError(
        f"The problem is unbounded: the objective improves without limit in the direction where "
        f"{listing(moves, 8)}. Bound those variables, or check the objective's sense and signs."
    )
