"""The L-shaped method: all ranks evaluate a decision, and rank 0's master proposes the next.

Integers are relaxed until the cuts are good, in `descent`, and then restored, in `integers`.
"""

from pyomo_ucb.methods.lshaped.cut_model import cut_model
from pyomo_ucb.methods.lshaped.descent import descend
from pyomo_ucb.methods.lshaped.integers import branch, require_suitable
from pyomo_ucb.methods.lshaped.search import Search
from pyomo_ucb.methods.recourse.pricing import subproblem_opener
from pyomo_ucb.methods.run.judge import Job
from pyomo_ucb.program.units import units_of


def solve_lshaped(job: Job, groups: int | None = None) -> None:
    program, saved = job.task.program.linear(), job.section.load()
    require_suitable(program)
    search = Search(job, cut_model(program, saved.get("groups", groups), subproblem_opener(job.run)), saved)
    start = saved.get("x", job.task.start)
    if not program.has_integers:
        descend(search, start)
        return
    # A big-M makes the relaxation useless, and its numbers unsafe.
    if saved.get("relaxed", True) and not units_of(program).big_m_rows:
        descend(search, start)
        start = None
    branch(search, start)
