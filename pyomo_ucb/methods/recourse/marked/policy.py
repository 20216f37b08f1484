"""Evaluate a decision on new scenarios, under the policy that came with it."""

from collections.abc import Callable, Iterable

import numpy as np

from pyomo_ucb import tolerances
from pyomo_ucb.arrays import Floats
from pyomo_ucb.methods.recourse.continuous import Recourse
from pyomo_ucb.methods.recourse.integer import batch_costs
from pyomo_ucb.methods.recourse.marked.outcomes import Outcomes
from pyomo_ucb.methods.recourse.marked.traded import TradedRecourse, chunks_of
from pyomo_ucb.program.batch import Batch, stack
from pyomo_ucb.program.constraints.marks import refuse_marks
from pyomo_ucb.program.constraints.requirements import MarkedProgram, marked_program
from pyomo_ucb.program.program import Program, without_cache
from pyomo_ucb.service import Policy


def relaxed(program: Program) -> Program:
    """The program without its marked constraints. Collective at the first call."""
    return marked_program(program).relaxed if program.marks else program


def outcomes_of(program: Program, x: Floats) -> Outcomes:
    """Of all the scenarios of a program that is `following` a policy. Collective."""
    marked = marked_program(program)
    return batch_outcomes(marked, marked.batch, x, _policy_of(program)).gathered(program.comm)


def policy_costs(program: Program, batch: Batch, x: Floats) -> Floats:
    """The total cost of other scenarios of the same model. Collective at the first call on a program."""
    marked = marked_program(program)
    return batch_outcomes(marked, in_line(marked, batch), x, _policy_of(program)).costs


def recourse_with(program: Program, x: Floats, outcomes: Outcomes) -> Callable[[int], dict[str, float]]:
    """A function, not collective, from a scenario to the recourse that has its outcomes."""
    light, marked = without_cache(program), marked_program(program).for_one_scenario()

    def recourse(scenario: int) -> dict[str, float]:
        own = light.single(scenario)
        values = TradedRecourse(marked, in_line(marked, own), x, {}).within(outcomes.excess[[scenario]])[0]
        return dict(zip(own.column_names, (values + 0.0).tolist(), strict=False))

    return recourse


def in_line(marked: MarkedProgram, batch: Batch) -> Batch:
    """The batch, with its rows in the program's order."""
    if batch.row_names == marked.batch.row_names:
        return batch
    both = stack([marked.example, batch]).take(slice(1, None))
    return both.select(np.arange(marked.batch.rows))


def _policy_of(program: Program) -> Policy:
    if program.policy is None:
        refuse_marks(program.marks, "This formulation or tool")
    assert program.policy is not None
    return program.policy


def batch_outcomes(marked: MarkedProgram, batch: Batch, x: Floats, policy: Policy) -> Outcomes:
    """Not collective."""
    if not marked.requirements.has_recourse.any():
        return _without_trade(marked, batch, x)
    solvers = (TradedRecourse(marked, batch.take(span), x, policy.thresholds) for span in chunks_of(batch))
    return joined(marked, (_mixed(solver, policy) for solver in solvers))


def _mixed(solver: TradedRecourse, policy: Policy) -> Outcomes:
    return Outcomes.mixed([solver.outcomes(rule) for rule in policy.multipliers], policy.shares)


def joined(marked: MarkedProgram, parts: Iterable[Outcomes]) -> Outcomes:
    """The parts' scenarios end to end. There may be none."""
    return Outcomes.of(np.vstack([np.empty((0, 1 + 2 * len(marked.sizes))), *(part.table() for part in parts)]))


def _without_trade(marked: MarkedProgram, batch: Batch, x: Floats) -> Outcomes:
    """Where no marked constraint holds a recourse variable."""
    requirements, first = marked.requirements, marked.first
    recourse = Recourse(batch.select(requirements.ordinary), first, marked.units, is_for_once=True)
    costs = batch_costs(recourse, x, tolerances.LENIENCY) + first.cost @ x + first.constant
    excess = requirements.signs * batch.activity(x).dense()[:, requirements.rows] + requirements.offsets(batch)
    return Outcomes(costs, np.where(excess == -np.inf, 0.0, excess), requirements.bounds(batch))
