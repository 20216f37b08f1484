"""Solve a coupled task by its extensive form."""

from pyomo_ucb.methods.coupled.extensive import solve_extensive
from pyomo_ucb.methods.coupled.search import Search
from pyomo_ucb.methods.coupled.verdict import coupled_verdict
from pyomo_ucb.methods.run.context import Run
from pyomo_ucb.methods.run.judge import Solution
from pyomo_ucb.methods.run.task import Task


def minimise_coupled(task: Task, run: Run) -> Solution:
    search = Search(task, run)
    solve_extensive(search)
    return coupled_verdict(search, "extensive")
