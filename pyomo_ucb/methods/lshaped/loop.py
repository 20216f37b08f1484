"""The L-shaped method: all ranks evaluate a decision, and rank 0's master proposes the next.

With integers it has stages, each of which goes on from what the judge has heard while there is a gap.
"""

from dataclasses import replace

import numpy as np

from pyomo_ucb.methods.lshaped.cut_model import cut_model
from pyomo_ucb.methods.lshaped.descent import descend
from pyomo_ucb.methods.lshaped.integer.boxes import search_boxes
from pyomo_ucb.methods.lshaped.integer.linking import is_linked_by_binaries
from pyomo_ucb.methods.lshaped.integer.relaxed import solve_relaxed
from pyomo_ucb.methods.lshaped.integer.repeated import repeat_master
from pyomo_ucb.methods.lshaped.integer.tree.search import search_tree, suits_tree
from pyomo_ucb.methods.lshaped.search import Search
from pyomo_ucb.methods.recourse.evaluation import subproblem_opener
from pyomo_ucb.methods.recourse.reformulation.big_m import with_lower_big_ms
from pyomo_ucb.methods.run.judge import Job
from pyomo_ucb.program.units import units_of


def solve_lshaped(job: Job, last_iteration: float = np.inf, gives_way: bool = False) -> None:
    """Without integers, it ends its turn once the judge has counted `last_iteration`.

    With integers it may end with a gap, and does so early if it `gives_way` to another method.
    """
    job = replace(job, task=with_lower_big_ms(job.task))
    program, saved = job.task.program.linear(), job.section.load()
    if program.has_integers and not saved:
        _search_integers(job, gives_way)
        if job.judge.is_finished or gives_way:
            return
    search = Search(job, cut_model(program, saved.get("groups", job.groups), subproblem_opener(job.run)), saved)
    start = saved.get("x", job.task.start)
    if not program.has_integers:
        descend(search, start, last_iteration)
        return
    # A big-M makes the relaxation useless, and its numbers unsafe.
    if saved.get("relaxed", True) and not units_of(program).big_m_rows:
        descend(search, start)
        start = None
    repeat_master(search, start)


def continue_lshaped(job: Job, last_iteration: float) -> None:
    """Go on after an earlier turn on a program without integers, with that turn's cuts."""
    groups = job.section.load().get("groups", job.groups)
    cuts = cut_model(job.task.program.linear(), groups, subproblem_opener(job.run))
    descend(Search(job, cuts, {}, is_continued=True), None, last_iteration)


def _search_integers(job: Job, gives_way: bool) -> None:
    """The stages that are quick where they suit the program."""
    program, is_built_in = job.task.program.linear(), subproblem_opener(job.run) is None
    if is_built_in and suits_tree(job.task):
        search_tree(job, gives_way)
    elif program.has_integer_recourse:
        if is_built_in:
            search_boxes(job)
        if not job.judge.is_finished and (gives_way or not is_linked_by_binaries(program)):
            solve_relaxed(job, solve_lshaped)
