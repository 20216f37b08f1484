"""Solve with the recourse's integers relaxed. That gives a bound, and often a decision whose LPs round at no cost."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pyomo_ucb.errors import UnboundedError
from pyomo_ucb.methods.recourse.diagnose import feasible_decision
from pyomo_ucb.methods.recourse.evaluation import judge_of
from pyomo_ucb.methods.run.judge import Job
from pyomo_ucb.program.batch import Varying
from pyomo_ucb.program.cache import once_a_program
from pyomo_ucb.program.program import LinearProgram


@once_a_program
def with_relaxed_recourse(program: LinearProgram) -> LinearProgram:
    batch = program.batch
    relaxed = replace(batch, integer=Varying.fixed(np.zeros(batch.columns), len(batch)))
    return replace(program, arrays=relaxed, template=None)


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
