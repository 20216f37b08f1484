"""Solve with the recourse's integers relaxed. That gives a bound, and often a decision whose LPs round at no cost."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pyomo_ucb import tolerances
from pyomo_ucb.arrays import Bools, Floats, Ints
from pyomo_ucb.errors import UnboundedError
from pyomo_ucb.methods.recourse.diagnose import feasible_decision
from pyomo_ucb.methods.recourse.evaluation import judge_of
from pyomo_ucb.methods.run.judge import Job
from pyomo_ucb.program.batch import Batch, Varying
from pyomo_ucb.program.cache import once_a_program
from pyomo_ucb.program.program import LinearProgram

_LARGEST_STEP = 2**20


@once_a_program
def with_relaxed_recourse(program: LinearProgram) -> LinearProgram:
    """The recourse's integers are relaxed, once the limits on them are rounded."""
    batch = _with_rounded_limits(program.batch, program.first.integer)
    return replace(program, arrays=batch.relaxed(), template=None)


def _with_rounded_limits(batch: Batch, is_first_integer: Bools) -> Batch:
    """A sum of integers with integer coefficients is a multiple of their greatest common divisor."""
    is_integer = (batch.integer.base != 0) & ~batch.integer.mask()
    entries = batch.technology.then(batch.recourse)
    rows = np.concatenate([batch.t_rows, batch.w_rows])
    is_exact = np.concatenate([is_first_integer[batch.t_columns], is_integer[batch.w_columns]])
    is_exact &= ~entries.mask() & (entries.base % 1 == 0) & (np.abs(entries.base) < _LARGEST_STEP)
    steps = np.zeros(batch.rows, dtype=int)
    np.gcd.at(steps, rows[is_exact], entries.base[is_exact].astype(int))
    steps[rows[~is_exact]] = 0
    return replace(
        batch,
        lower=_rounded(batch.lower, is_integer, -1),
        upper=_rounded(batch.upper, is_integer, 1),
        row_lower=_rounded(batch.row_lower, steps, -1),
        row_upper=_rounded(batch.row_upper, steps, 1),
    )


def _rounded(limits: Varying, steps: Ints | Bools, sign: int) -> Varying:
    """Upper limits, or lower ones if the sign is -1, moved inward to a multiple of their step unless that is 0."""

    def inward(values: Floats, own: Ints | Bools) -> Floats:
        multiples = np.floor(sign * values / np.maximum(own, 1) + tolerances.LENIENCY)
        return np.where(own > 0, sign * multiples * np.maximum(own, 1), values)

    return Varying(inward(limits.base, steps), limits.index, inward(limits.values, steps[limits.index]))


def solve_relaxed(job: Job, solve: Callable[[Job], None]) -> None:
    """`solve` takes the relaxation. Its iterations and bounds go into this job's log. Collective."""
    program = job.task.program.linear()
    task = replace(job.task, program=with_relaxed_recourse(program))
    helper = judge_of(task, job.run, share=0.8)
    helper.report_to(job.judge)
    try:
        solve(replace(job, task=task, judge=helper, section=job.section.part("relaxed")))
    except UnboundedError:
        feasible_decision(program)  # with its integers, it may be infeasible instead
        raise
    if helper.best is not None:
        job.judge.offer(helper.best.x)
