"""The L-shaped method with integers. Each of its strategies goes on from what the judge has heard."""

from dataclasses import replace

from pyomo_ucb.methods.lshaped.integer.boxes import search_boxes, suits_boxes
from pyomo_ucb.methods.lshaped.integer.linking import is_linked_by_binaries
from pyomo_ucb.methods.lshaped.integer.relaxed import solve_relaxed
from pyomo_ucb.methods.lshaped.integer.tree.search import search_tree, suits_tree
from pyomo_ucb.methods.lshaped.loop import solve_lshaped
from pyomo_ucb.methods.plan.integer.conditions import gives_way, is_decomposing, is_resuming_masters, may_search
from pyomo_ucb.methods.plan.strategy import Strategy
from pyomo_ucb.methods.recourse.reformulation.big_m import with_lower_big_ms
from pyomo_ucb.methods.recourse.reformulation.implied_bounds import with_tighter_relaxation
from pyomo_ucb.methods.run.judge import Job


class _Decomposition(Strategy):
    method = "lshaped"
    is_exact = True


class BranchAndCut(_Decomposition):
    def applies(self, job: Job) -> str | None:
        return "The first stage suits one search tree with lazy cuts." if _takes_tree(job) else None

    def run(self, job: Job) -> None:
        search_tree(_tightened(job), gives_way(job))


class BoxSearch(_Decomposition):
    def applies(self, job: Job) -> str | None:
        if not may_search(job) or _takes_tree(job) or not suits_boxes(with_lower_big_ms(job.task)):
            return None
        return "The integer recourse has few enough points to enumerate."

    def run(self, job: Job) -> None:
        search_boxes(_tightened(job))


class RelaxedRecourse(_Decomposition):
    def applies(self, job: Job) -> str | None:
        if not is_decomposing(job) or is_resuming_masters(job) or _takes_tree(job):
            return None
        program = job.task.program.linear()
        if not program.has_integer_recourse or (is_linked_by_binaries(program) and not gives_way(job)):
            return None
        return "With the recourse's integers relaxed, the problem gives a decision and a bound."

    def run(self, job: Job) -> None:
        solve_relaxed(_tightened(job), _solve_continuous_recourse)


class IntegerMasters(_Decomposition):
    def applies(self, job: Job) -> str | None:
        if not is_decomposing(job) or (job.tried and gives_way(job)):
            return None
        return "A gap is left." if job.tried else "The problem is decomposed, with an integer master in each iteration."

    def run(self, job: Job) -> None:
        solve_lshaped(job.part("lshaped"), gives_way=gives_way(job))


def _takes_tree(job: Job) -> bool:
    return may_search(job) and suits_tree(with_lower_big_ms(job.task))


def _tightened(job: Job) -> Job:
    return replace(job.part("lshaped"), task=with_tighter_relaxation(job.task))


def _solve_continuous_recourse(job: Job) -> None:
    if _takes_tree(replace(job, tried=[])):
        search_tree(replace(job, task=with_tighter_relaxation(job.task)), gives_way=False)
    if not job.judge.is_finished:
        solve_lshaped(job)
