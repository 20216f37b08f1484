"""Column-and-constraint generation (Zeng and Zhao, 2013), for a worst case whose pieces are too many to enumerate.

Each round solves the task with the worst case confined to the points found so far, which gives a bound. The judge's
evaluation of that decision searches the whole support, and so finds the next points.
"""

from dataclasses import replace

from pyomo_ucb.errors import UnboundedError
from pyomo_ucb.methods.generation.term import GeneratedBall
from pyomo_ucb.methods.plan.strategy import Strategy
from pyomo_ucb.methods.run.judge import Job

_ROUGH_GAP = 1e-3  # for the first rounds
_GAP_SHARE = 0.1  # of the task's gap so far, to which a round is solved


class Generation(Strategy):
    method = "generation"

    def applies(self, job: Job) -> str | None:
        if _generated_term(job) is None:
            return None
        return "The cost has too many pieces to enumerate, so its worst points are generated as they are needed."

    def run(self, job: Job) -> None:
        term, judge, section = _generated_term(job), job.judge, job.section.part("generation")
        assert term is not None
        if saved := section.load():
            judge.offer(saved["x"])
            judge.prove(saved["bound"])
        final_gap = job.run.options.gap / 2
        is_exhausted = False
        while not judge.is_finished:
            gap = final_gap if is_exhausted else max(final_gap, min(_ROUGH_GAP, _GAP_SHARE * judge.gap))
            relaxed = replace(term.relaxed_in(job.task), start=judge.best.x if judge.best else job.task.start)
            try:
                solution = job.minimise(relaxed, job.run.inner(job.run.comm, gap=gap, max_iterations=None))
            except UnboundedError:
                break  # the points so far may not bound it
            job.tried[:] = [solution.method]
            size = term.size
            judge.prove(solution.bound)
            judge.offer(solution.x)
            judge.end_iteration()
            if judge.best is not None:
                state = {"x": judge.best.x, "bound": judge.bound}
                section.save(state.copy, force=judge.stop is not None)
            is_exhausted = term.size == size
            if is_exhausted and gap == final_gap:
                break
        if not judge.is_finished:
            job.tried.clear()  # the first choice of method goes on, with the term's own cuts


def _generated_term(job: Job) -> GeneratedBall | None:
    return next((term for _, term in job.task.terms if isinstance(term, GeneratedBall)), None)
