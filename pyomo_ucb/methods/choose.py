"""The method that `auto` starts with."""

from pyomo_ucb.methods.plan.order import _FIRST_CHOICES
from pyomo_ucb.methods.recourse.evaluation import judge_of
from pyomo_ucb.methods.run.checkpoint import UNSAVED
from pyomo_ucb.methods.run.context import Run
from pyomo_ucb.methods.run.judge import Job
from pyomo_ucb.methods.run.task import Task


def pick(task: Task, run: Run) -> str:
    job = Job(task, run, judge_of(task, run), UNSAVED, None)  # type: ignore[arg-type]
    return next(each.method for each in _FIRST_CHOICES if each.applies(job))
