"""Add those implied bounds to the recourse that the linear relaxation of a few scenarios violates."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from pyomo_ucb import tolerances
from pyomo_ucb.arrays import Ints
from pyomo_ucb.backends.linear.solver import CheckedSolver
from pyomo_ucb.errors import SolverError
from pyomo_ucb.methods.recourse.diagnose import joint_program
from pyomo_ucb.methods.recourse.reformulation.big_m import with_lower_big_ms
from pyomo_ucb.methods.recourse.start import spaced
from pyomo_ucb.methods.run.task import Task
from pyomo_ucb.program.batch import Batch, FirstStage
from pyomo_ucb.program.cache import once_a_program
from pyomo_ucb.program.program import LinearProgram
from pyomo_ucb.program.structure.implied_bounds import implied_constraints, with_constraints

_SAMPLE_SIZE = 3000  # constraints and variables in the sample's LP
_MOST_SCENARIOS, _MOST_ROUNDS = 10, 30


def with_tighter_relaxation(task: Task) -> Task:
    """A task with the same costs at every integer decision, lower big-Ms, and implied bounds. Collective."""
    task = with_lower_big_ms(task)
    tighter = _with_implied_bounds(task.program.linear())
    return task if tighter is None else replace(task, program=tighter)


@once_a_program
def _with_implied_bounds(program: LinearProgram) -> LinearProgram | None:
    if not program.first.integer.any() or program.has_integer_recourse:
        return None
    program, comm = program.aligned(), program.comm
    implied = implied_constraints(program)
    if implied is None:
        return None
    both = replace(program, arrays=with_constraints(program.batch, implied), template=None)
    count = int(np.clip(_SAMPLE_SIZE // program.scenario_size, 1, _MOST_SCENARIOS))
    sample = both.batch_of(spaced(len(program), count))
    chosen = comm.broadcast(_violated(program.first, sample, program.batch.rows) if comm.rank == 0 else None)
    if not len(chosen):
        return None
    tighter = replace(program, arrays=with_constraints(program.batch, implied.select(chosen)), template=None)
    tighter.cache.get((_with_implied_bounds, ()), lambda: None)  # once is enough
    return tighter


def _violated(first: FirstStage, sample: Batch, own_rows: int) -> Ints:
    """Add the constraints after the sample's own as its LP violates them. Returns their places among themselves."""
    implied = sample.select(np.arange(own_rows, sample.rows))
    matrix = sp.hstack([implied.stacked_technology(), implied.stacked_recourse()], format="csr")
    solver = CheckedSolver(replace(joint_program(first, sample.select(np.arange(own_rows))), integer=None))
    sizes, is_added = abs(matrix), np.zeros(matrix.shape[0], dtype=bool)
    for _ in range(_MOST_ROUNDS):
        try:
            values = solver.suggest().values
        except SolverError as error:
            if error.is_final:
                raise
            break
        if values is None:
            break
        is_violated = ~is_added & (matrix @ values > tolerances.LENIENCY * (sizes @ np.abs(values)))
        if not is_violated.any():
            break
        solver.add_rows(matrix[np.flatnonzero(is_violated)], upper=0.0)
        is_added |= is_violated
    return np.flatnonzero(is_added.reshape(len(sample), -1).any(axis=0))
