"""Where L-shaped is slow on a linear program, `auto` lets it and the extensive form take turns.

Under a worst case, a few groups of cuts close in slowly on many variables. The extensive form may then end the solve
at once, or be slower still, and nothing tells which beforehand. Each round is four times as long as the one before.
Turns are counted in iterations, so that a run does not depend on the machine's speed.
"""

from dataclasses import dataclass, replace

import numpy as np

from pyomo_ucb.methods.extensive.loop import solve_extensive
from pyomo_ucb.methods.lshaped.loop import continue_lshaped
from pyomo_ucb.methods.plan.strategy import LARGEST_FORM, Strategy
from pyomo_ucb.methods.run.checkpoint import UNSAVED
from pyomo_ucb.methods.run.judge import Job
from pyomo_ucb.methods.run.task import Task

_ROUNDS = 3  # after which L-shaped goes on alone
_GROWTH = 4
_FEWEST_ITERATIONS = 150
_NONZEROS_AN_ITERATION = 300  # an extensive form takes about as long as an L-shaped iteration for each so many
_NONZEROS_A_MASTER_ENTRY = 3
_QUICK_FORM = 200_000  # nonzeros, up to which one LP takes a few seconds at most
_ITERATIONS_A_CUT = 5  # of L-shaped, that cost as much as one round of the extensive form's own cuts


def end_of_turn(job: Job, number: int) -> float:
    """The iteration at which L-shaped's turn of this number ends. Collective."""
    options, program = job.run.options, job.task.program.linear()
    if options.method != "auto" or not options.fallback or number > _ROUNDS:
        return np.inf
    if program.has_integers or program.nonzeros > LARGEST_FORM:
        return np.inf
    if any(term.form == "cuts" for _, term in job.task.terms):
        return np.inf  # the extensive form would make the same cuts
    return _first_turn(job.task) * _GROWTH ** (number - 1)


def _first_turn(task: Task) -> float:
    """The L-shaped iterations that take about as long as the extensive form would."""
    nonzeros, variables = task.program.nonzeros, len(task.program.first)
    usual = max(_FEWEST_ITERATIONS, nonzeros / _NONZEROS_AN_ITERATION)
    is_one_quick_solve = nonzeros <= _QUICK_FORM and all(part.form == "linear" for _, part in task.parts)
    if task.has_fixed_weights or not is_one_quick_solve:
        return usual
    # A worst case makes the master dense, so that an iteration takes time as the square of its variables.
    return float(np.clip(nonzeros / (_NONZEROS_A_MASTER_ENTRY * variables**2), 1, usual))


@dataclass(frozen=True)
class ExtensiveTurn(Strategy):
    number: int
    method = "extensive"
    is_exact = True

    def applies(self, job: Job) -> str | None:
        if job.tried[-1:] != ["lshaped"] or job.judge.iterations < end_of_turn(job, self.number):
            return None
        return "Decomposition is slow, so the extensive form gets a short turn."

    def run(self, job: Job) -> None:
        done = job.judge.iterations
        solve_extensive(replace(job, section=UNSAVED), last_iteration=done + max(1, done // _ITERATIONS_A_CUT))


@dataclass(frozen=True)
class LShapedTurn(Strategy):
    number: int
    method = "lshaped"
    is_exact = True

    def applies(self, job: Job) -> str | None:
        if job.tried[-2:] != ["lshaped", "extensive"]:
            return None
        return "The extensive form did not finish in its turn."

    def run(self, job: Job) -> None:
        continue_lshaped(job.part("lshaped"), end_of_turn(job, self.number))
