"""Lower each big-M by which a first-stage integer switches the recourse, before any cut is made.

A cut's slope is M times a dual. With M at 1e6 it says nothing of any other point, and the search is an enumeration.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from pyomo_ucb.backends.linear.big_m import BIG, tightened
from pyomo_ucb.methods.recourse.diagnose import joint_program
from pyomo_ucb.methods.run.task import Task
from pyomo_ucb.program.batch import Batch, FirstStage, Varying
from pyomo_ucb.program.cache import once_a_program
from pyomo_ucb.program.program import LinearProgram
from pyomo_ucb.program.units import typical, units_of

_HUGE = 2.0**20


def with_lower_big_ms(task: Task) -> Task:
    """A task with the same costs at every integer decision. Collective."""
    lowered = lowered_big_ms(task.program.linear())
    return task if lowered is None else replace(task, program=lowered)


def is_switched_by_big_m(program: LinearProgram) -> bool:
    """Collective."""
    if not units_of(program).big_m_rows:
        return False
    batch = program.batch
    is_big = program.first.integer[batch.t_columns] & (np.abs(typical(batch.technology)) > BIG)
    return any(program.comm.allgather(bool(is_big.any())))


def has_huge_m(program: LinearProgram) -> bool:
    """Whether a big-M is so large that the relaxation's numbers are unsafe. Collective."""
    if not units_of(program).big_m_rows:
        return False
    entries = np.concatenate([typical(program.batch.technology), program.first.matrix.data])
    return bool(max(program.comm.allgather(np.abs(entries).max(initial=0))) > _HUGE)


@once_a_program
def lowered_big_ms(program: LinearProgram) -> LinearProgram | None:
    """None if no M can be lowered. Collective."""
    if not is_switched_by_big_m(program):
        return None
    batch = _tightened(program.first, program.batch) if len(program.batch) else program.batch
    if not any(program.comm.allgather(batch is not program.batch)):
        return None
    lowered = replace(program, arrays=batch, template=None)
    lowered.cache.get((lowered_big_ms, ()), lambda: None)  # once is enough
    return lowered


def _tightened(first: FirstStage, batch: Batch) -> Batch:
    """Each scenario with the Ms that its own rows can need; the same object if none is lower."""
    joint = joint_program(first, batch)
    switches = joint.integer_mask & (np.arange(len(joint.cost)) < len(first))
    tight = tightened(replace(joint, integer=switches), np.inf, by_programs=False)
    if len(tight.row_lower) > len(joint.row_lower):  # a row with two sides has become two rows
        return batch
    own_rows = len(first.row_lower) + np.arange(len(batch) * batch.rows).reshape(len(batch), batch.rows)
    places = own_rows[:, batch.t_rows].ravel(), np.tile(batch.t_columns, len(batch))
    technology = sp.csr_array(tight.matrix)[places].reshape(len(batch), -1)
    if np.array_equal(technology, batch.technology.dense()):
        return batch
    return replace(
        batch,
        technology=Varying.of(technology),
        row_lower=Varying.of(tight.row_lower[own_rows]),
        row_upper=Varying.of(tight.row_upper[own_rows]),
    )
