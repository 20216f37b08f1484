"""The L-shaped method: all ranks evaluate a decision, and rank 0's master proposes the next."""

from dataclasses import replace

import numpy as np

from pyomo_ucb.methods.lshaped.cut_model import cut_model
from pyomo_ucb.methods.lshaped.descent import descend
from pyomo_ucb.methods.lshaped.integer.repeated import repeat_master
from pyomo_ucb.methods.lshaped.search import Search
from pyomo_ucb.methods.recourse.evaluation import subproblem_opener
from pyomo_ucb.methods.recourse.reformulation.implied_bounds import with_tighter_relaxation
from pyomo_ucb.methods.run.judge import Job
from pyomo_ucb.program.units import units_of


def solve_lshaped(job: Job, last_iteration: float = np.inf, gives_way: bool = False) -> None:
    """Without integers, it ends its turn once the judge has counted `last_iteration`.

    With integers it may end with a gap, and does so early if it `gives_way` to another method.
    """
    job = replace(job, task=with_tighter_relaxation(job.task))
    program, saved = job.task.program.linear(), job.section.load()
    search = Search(job, cut_model(program, saved.get("groups", job.groups), subproblem_opener(job.run)), saved)
    start = saved.get("x", job.task.start)
    if not program.has_integers:
        descend(search, start, last_iteration)
        return
    # A big-M makes the relaxation useless, and its numbers unsafe.
    if saved.get("relaxed", True) and not units_of(program).big_m_rows:
        descend(search, start)
        start = None
    repeat_master(search, start, gives_way)


def continue_lshaped(job: Job, last_iteration: float) -> None:
    """Go on after an earlier turn on a program without integers, with that turn's cuts."""
    groups = job.section.load().get("groups", job.groups)
    cuts = cut_model(job.task.program.linear(), groups, subproblem_opener(job.run))
    descend(Search(job, cuts, {}, is_continued=True), None, last_iteration)
