"""What the finite-sample bounds on a bounded support share."""

import numpy as np

from pyomo_ucb.arrays import Floats
from pyomo_ucb.formulations.convex_cost import ConvexCost, require_bounded
from pyomo_ucb.methods.recourse.evaluation import scenarios_of, total_costs
from pyomo_ucb.methods.run.context import Run
from pyomo_ucb.methods.run.judge import Solution, verdict_on
from pyomo_ucb.methods.run.task import EvaluatedDecision
from pyomo_ucb.program.data.observations import Support
from pyomo_ucb.program.program import Program
from pyomo_ucb.program.units import units_of

ROBUST_NOTE = "The data do not tighten the bound: the decision is the robust one, and its bound holds for any outcome."


def bounded_cost(program: Program, training: Program, who: str) -> tuple[ConvexCost, Support]:
    """The cost on the `training` rows, and the support; a column that the model ignores needs none."""
    template = program.linear().require_template(who)
    cost = ConvexCost(training, who, "APUB suits any model, with an asymptotic guarantee.")
    require_bounded(program, np.flatnonzero(~np.isin(program.columns, template.unused())).tolist(), who)
    lower, upper = (np.where(np.isfinite(end), end, training.data[0]) for end in program.support)
    return cost, (lower, upper)


def certified_verdict(program: Program, x: Floats, certified: float, steps: list[Solution], run: Run) -> Solution:
    """The objective is the certified bound, and its gap is the widest that a step has left."""
    gap, floor = max(step.gap for step in steps), units_of(program).tolerances(run.options.gap).floor
    stop = next((step.status for step in steps if step.status != "optimal"), None)
    evaluated = EvaluatedDecision(x, certified, total_costs(program, x, run), program.probabilities)
    recourse = scenarios_of(program, run).second_stage(x)
    return verdict_on(
        evaluated, certified - gap * max(abs(certified), floor), program, run, steps[0].method, stop, recourse
    )
