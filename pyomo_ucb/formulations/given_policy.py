"""The policy under which a given decision is evaluated, where constraints are marked."""

import contextlib

from pyomo_ucb.arrays import Floats
from pyomo_ucb.checks import listing
from pyomo_ucb.errors import InfeasibleError
from pyomo_ucb.formulations.constraints.marks import strictest_policy
from pyomo_ucb.methods.minimise import minimise
from pyomo_ucb.methods.recourse.marked import levels_of, outcomes_of
from pyomo_ucb.methods.recourse.start import spaced
from pyomo_ucb.methods.run.context import Run
from pyomo_ucb.methods.run.task import Task
from pyomo_ucb.program.constraints.requirements import marked_program
from pyomo_ucb.program.program import Program
from pyomo_ucb.result import Result
from pyomo_ucb.service import Policy

_MOST_SCENARIOS = 2000  # on which the multipliers are found


def policy_of(program: Program, given: object, x: Floats, run: Run) -> Policy | None:
    """For the decision x, which was `given` as a result or otherwise; None if nothing is marked. Collective."""
    if not program.marks:
        return None
    if isinstance(given, Result) and given.policy is not None:
        return given.policy
    return _best_policy(program, x, run)


def note_missed_levels(program: Program, x: Floats, policy: Policy | None, run: Run) -> None:
    """Say so if the current plan x misses a marked constraint, since a saving compares only costs. Collective."""
    if not program.marks:
        return
    followed = program.following(policy)
    levels = levels_of(followed, outcomes_of(followed, x).table(), program.probabilities)
    if missed := [level for level in levels if not level.is_met]:
        run.note(
            f"The current plan misses the target of {listing(level.name for level in missed)} on these observations. "
            "The saving compares only the objectives, and does not count that against it."
        )


def _best_policy(program: Program, x: Floats, run: Run) -> Policy:
    """The policy with which x meets the marked constraints at the least cost, or comes nearest to it. Collective."""
    if not marked_program(program).requirements.has_recourse.any():
        return Policy()
    run.note(
        "A plan was given by its first stage alone. Its recourse was chosen to meet the constraints across scenarios "
        "on these observations at the least cost, or else to come as near as it can."
    )
    if len(program) > _MOST_SCENARIOS:
        program = program.take(spaced(len(program), _MOST_SCENARIOS))
    held = program.fixing(dict(zip(program.first.names, x.tolist(), strict=True)))
    with contextlib.suppress(InfeasibleError), run.comm.guard():
        policy = minimise(Task.of(held), run.inner(run.comm)).policy
        assert policy is not None
        return policy
    return strictest_policy(program)
