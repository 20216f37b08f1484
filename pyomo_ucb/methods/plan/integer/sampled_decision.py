"""A first decision for an integer program, from a brief search on a few of its scenarios."""

from functools import partial

import numpy as np

from pyomo_ucb.arrays import Floats
from pyomo_ucb.backends.linear.highs import SMALL_SEARCH, Highs
from pyomo_ucb.backends.linear.solver import CheckedSolver
from pyomo_ucb.errors import SolverError
from pyomo_ucb.methods.plan.integer.conditions import may_choose_first
from pyomo_ucb.methods.plan.integer.simple_recourse import has_compact_form
from pyomo_ucb.methods.plan.strategy import Strategy
from pyomo_ucb.methods.recourse.diagnose import joint_program
from pyomo_ucb.methods.recourse.reformulation.implied_bounds import with_tighter_relaxation
from pyomo_ucb.methods.recourse.start import spaced
from pyomo_ucb.methods.run.judge import Job
from pyomo_ucb.program.batch import Batch, FirstStage
from pyomo_ucb.program.units import units_of
from pyomo_ucb.tolerances import Tolerances

_ONE_IN = 8  # scenarios, at most, so that the search costs little beside the solve
_MOST_SIZE, _MOST_SCENARIOS = 3000, 8  # constraints and variables, and scenarios, in the sample
_GAP, _NODES = 0.01, 30


class SampledDecision(Strategy):
    method = "sample"

    def applies(self, job: Job) -> str | None:
        if not may_choose_first(job):
            return None
        program = job.task.program.linear()
        if job.judge.best is not None or job.task.start is not None or len(program) < _ONE_IN:
            return None
        if program.has_integer_recourse or has_compact_form(program):
            return None
        return "A few scenarios give a first decision."

    def run(self, job: Job) -> None:
        program = with_tighter_relaxation(job.task).program.linear()
        count = np.clip(_MOST_SIZE // program.scenario_size, 1, min(_MOST_SCENARIOS, len(program) // _ONE_IN))
        sample, accuracy = program.batch_of(spaced(len(program), int(count))), units_of(program).tolerances(_GAP)
        x = program.comm.broadcast(_searched(program.first, sample, accuracy) if program.comm.rank == 0 else None)
        if x is not None:
            job.judge.offer(x)


def _searched(first: FirstStage, sample: Batch, accuracy: Tolerances) -> Floats | None:
    opener = partial(Highs, mip_max_nodes=_NODES, **SMALL_SEARCH)
    try:
        values = CheckedSolver(joint_program(first, sample), accuracy, opener).suggest().values
    except SolverError as error:
        if error.is_final:
            raise
        return None
    return None if values is None else values[: len(first)]
