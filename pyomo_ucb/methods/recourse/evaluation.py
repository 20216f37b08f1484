"""The cost of a decision, for the judge and for the tools, whatever the kind of model."""

import numpy as np

from pyomo_ucb import tolerances
from pyomo_ucb.arrays import Floats
from pyomo_ucb.backends.linear.engine import Opener
from pyomo_ucb.methods.recourse.marked import outcomes_of
from pyomo_ucb.methods.recourse.nonlinear import NonlinearScenarios
from pyomo_ucb.methods.recourse.scenarios import LinearScenarios, Scenarios
from pyomo_ucb.methods.run.context import Run
from pyomo_ucb.methods.run.judge import Judge
from pyomo_ucb.methods.run.solvers import decisive_options, is_external, opener_of
from pyomo_ucb.methods.run.task import EvaluatedDecision, Task
from pyomo_ucb.program.constraints.marks import refuse_marks
from pyomo_ucb.program.program import Program

_EVALUATION_SHARE = 0.05  # of the gap, for each scenario's integer recourse


def subproblem_opener(run: Run) -> Opener | None:
    """The user's own solver or options, where L-shaped is to use them."""
    options = run.options
    if options.method != "lshaped" or not (is_external(run) or decisive_options(run)):
        return None
    return run.shared.get("subproblems", lambda: opener_of(run))


def scenarios_of(program: Program, run: Run) -> Scenarios:
    """The methods' view of the scenarios, linear or not. Collective at the first call."""
    refuse_marks(program.marks, "This formulation or tool")
    if program.is_linear:
        opener = subproblem_opener(run)
        return program.cache.get(("scenarios", opener), lambda: LinearScenarios(program.linear(), opener))
    return program.cache.get("scenarios", lambda: NonlinearScenarios(program, run))


def total_costs(program: Program, x: Floats, run: Run) -> Floats:
    """Each scenario's total cost at x; +inf where it is infeasible. Collective."""
    if program.marks:
        return outcomes_of(program, x).costs
    costs = scenarios_of(program, run).costs(x, tolerances.EVALUATION_GAP, tolerances.LENIENCY)
    return costs + program.first.cost @ x + program.first.constant


def evaluation_gap(run: Run) -> float:
    return max(_EVALUATION_SHARE * run.options.gap, tolerances.LEAST_GAP)


def judge_of(task: Task, run: Run, share: float = 1.0) -> Judge:
    """A judge that evaluates decisions on every scenario of the task. Collective."""
    scenarios = scenarios_of(task.program, run)

    def evaluate(x: Floats, attained: Floats | None) -> EvaluatedDecision | None:
        if attained is not None:  # first, since the scenarios may then use up what time is left
            for _, term in task.terms:
                term.at(x)
        costs = scenarios.costs(x, evaluation_gap(run), attained=attained)
        if attained is not None and any(run.comm.allgather(run.clock.remaining(grace=True) <= 0)):
            run.note("Time ran out before each scenario's recourse was solved again: the decision may cost less.")
        if costs.max() == np.inf:
            return None
        if costs.min() == -np.inf:
            raise scenarios.unbounded(int(costs.argmin()))
        return task.evaluate(x, costs)

    return Judge(task.program, run, evaluate, task.cutoff, share)
