"""The solution of a coupled task, with its policy and the levels that it achieves."""

from dataclasses import replace

import numpy as np

from pyomo_ucb import tolerances
from pyomo_ucb.arrays import Floats
from pyomo_ucb.errors import StoppedError
from pyomo_ucb.methods.coupled.multipliers import PolicySearch, dual_policy
from pyomo_ucb.methods.coupled.search import Search
from pyomo_ucb.methods.recourse.marked.levels import levels_of
from pyomo_ucb.methods.recourse.marked.outcomes import Outcomes
from pyomo_ucb.methods.recourse.marked.policy import recourse_with
from pyomo_ucb.methods.run.judge import Solution
from pyomo_ucb.service import Policy

_NOTABLE = 0.01  # of the costs' size: a difference between the policy's cost and the solution's that gets a note


def coupled_verdict(search: Search, method: str) -> Solution:
    """Collective."""
    if search.failure is not None and search.best is None:
        raise search.failure
    program, solution = search.task.program, search.verdict(method)
    assert search.best is not None
    policy, outcomes = _policy(search, solution.x, search.best.outcomes)
    return replace(
        solution,
        costs=outcomes.costs,
        excess=outcomes.excess,
        recourse=recourse_with(program, solution.x, outcomes),
        service_levels=tuple(levels_of(program, outcomes.table(), program.probabilities)),
        policy=policy,
    )


def _policy(search: Search, x: Floats, outcomes: Outcomes) -> tuple[Policy, Outcomes]:
    """The policy; and the outcomes to report, which are the policy's own where those are optimal too."""
    task = search.task
    plain = dual_policy(task, outcomes, search.multipliers)
    if search.is_aligned:
        return plain, outcomes
    cheapest = any(mark.is_economical for mark in task.program.marks)
    probabilities = task.program.probabilities
    cost, size = float(probabilities @ outcomes.costs), float(probabilities @ np.abs(outcomes.costs))
    try:
        with task.comm.guard():
            finder = PolicySearch(task, x, outcomes, search.multipliers)
            policy, followed = finder.best(cost + tolerances.RELAXED_GAP * size if cheapest else np.inf)
    except StoppedError:
        search.run.note("Time ran out before the multipliers were checked: on new observations they may fall short.")
        return plain, outcomes
    if task.is_met(followed) and task.evaluate(x, followed).objective <= search.objective + tolerances.VIOLATION * size:
        return policy, followed
    if probabilities @ followed.costs > cost + _NOTABLE * size and task.relaxed.has_fixed_weights:
        search.run.note(
            "At its multipliers, the recourse is indifferent between cost and service. This solution serves just "
            "enough, whereas evaluate takes the better service each time, and so finds a worse objective."
        )
    return policy, outcomes
