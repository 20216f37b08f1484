"""Where L-shaped is slow on a linear program, `auto` gives the extensive form a turn.

Under a worst case, a few groups of cuts close in slowly on many variables. The extensive form may then end the solve
at once, or be slower still, and nothing tells which beforehand. So its turn is short, and L-shaped goes on after it.
"""

from dataclasses import replace

import numpy as np

from pyomo_ucb.methods.extensive.loop import solve_extensive
from pyomo_ucb.methods.lshaped.integer.patience import LARGEST_FORM
from pyomo_ucb.methods.run.checkpoint import UNSAVED
from pyomo_ucb.methods.run.judge import Job

_FEWEST_PASSES = 150
_NONZEROS_A_PASS = 300  # an extensive form takes about as long as a pass for each so many
_PASSES_A_ROUND = 5  # of the extensive form's own cuts


class Relief:
    """Every method is collective."""

    def __init__(self, job: Job) -> None:
        self._job = job
        self._next_turn = _first_turn(job)
        self.has_settled = False

    def after_pass(self) -> None:
        judge = self._job.judge
        if judge.is_finished or judge.iterations < self._next_turn:
            return
        self._next_turn = 4 * judge.iterations
        rounds = judge.iterations // _PASSES_A_ROUND
        solve_extensive(replace(self._job, section=UNSAVED), last_iteration=judge.iterations + rounds)
        self.has_settled = judge.is_settled
        if self.has_settled:
            self._job.run.note("Decomposition was slow, and the extensive form went on from there.")


def _first_turn(job: Job) -> float:
    """The passes that L-shaped has to itself."""
    program = job.task.program.linear()
    if job.run.options.method != "auto" or program.has_integers or program.nonzeros > LARGEST_FORM:
        return np.inf
    if any(term.form == "cuts" for _, term in job.task.terms):
        return np.inf  # the extensive form would make the same cuts
    return max(_FEWEST_PASSES, program.nonzeros / _NONZEROS_A_PASS)
