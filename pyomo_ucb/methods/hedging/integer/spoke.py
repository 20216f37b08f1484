"""Where the recourse sees only integers, the search tree over relaxed cuts is far cheaper than a round of searches.

So it gets a few passes in each iteration, as a bounding spoke does in mpi-sppy. Its cuts are kept between them.
"""

from dataclasses import replace

from pyomo_ucb.methods.lshaped.integer.linking import is_linked_by_integers
from pyomo_ucb.methods.lshaped.integer.tree.search import search_tree, suits_tree
from pyomo_ucb.methods.recourse.evaluation import judge_of
from pyomo_ucb.methods.run.checkpoint import UNSAVED
from pyomo_ucb.methods.run.judge import Job
from pyomo_ucb.methods.run.solvers import decisive_options, is_external

_PASSES = 30


class TreeSpoke:
    """Every method is collective."""

    def __init__(self, job: Job) -> None:
        self._job = job
        is_allowed = job.run.options.fallback and not (is_external(job.run) or decisive_options(job.run, True))
        self._goes_on = is_allowed and suits_tree(job.task) and is_linked_by_integers(job.task.program.linear())

    def advance(self) -> None:
        job, judge = self._job, self._job.judge
        if not self._goes_on or judge.is_settled or job.run.stop_reason():
            return
        inner = job.run.built_in(method="lshaped", max_iterations=_PASSES)
        helper, before = judge_of(job.task, inner, share=0.9), judge.gap
        if judge.best is not None:
            helper.offer(judge.best.x)
        search_tree(replace(job, run=inner, judge=helper, section=UNSAVED), gives_way=True)
        helper.dismiss_contradiction()
        judge.prove(min(helper.bound, helper.objective))
        if helper.best is not None:
            judge.offer(helper.best.x, helper.best.recourse_costs(job.task.program.first))
        self._goes_on = helper.stop == "iteration_limit"
        if judge.gap < before:
            job.run.note("A search tree over the relaxed recourse's cuts narrowed the gap of progressive hedging.")
