"""What the strategies for coupled scenarios share."""

from abc import abstractmethod

from pyomo_ucb.checks import listing
from pyomo_ucb.errors import SolverError
from pyomo_ucb.methods.coupled.search import Search, Unsettled
from pyomo_ucb.methods.coupled.unmet import unbounded, why_unmet
from pyomo_ucb.methods.plan.strategy import Strategy
from pyomo_ucb.methods.run.judge import Job
from pyomo_ucb.methods.run.solvers import is_external


class CoupledStrategy(Strategy):
    """Runs `solve` on the job's search, and explains a task that has no optimum."""

    is_exact = True

    @staticmethod
    @abstractmethod
    def solve(search: Search) -> None:
        """Give decisions and bounds to the search, or raise Unsettled."""

    def run(self, job: Job) -> None:
        search = search_of(job)
        try:
            with job.run.comm.guard():
                self.solve(search)
        except Unsettled as doubt:
            if error := why_unmet(search):
                raise error from None
            if str(doubt) == "unbounded" and (self.method == "extensive" or not job.run.options.fallback):
                raise unbounded(search) from None
            raise SolverError(f"The solver found the problem {doubt}, and it is not. Rescale the model.") from None


def search_of(job: Job) -> Search:
    assert isinstance(job.judge, Search)
    return job.judge


def why_not_decomposed(job: Job) -> str | None:
    task = search_of(job).task
    if chances := task.requirements.places("chance"):
        names = listing(task.requirements[at].label for at in chances)
        return f"The chance constraint {names} needs a binary variable for each scenario."
    if task.marked.relaxed.has_integer_recourse:
        return "An integer recourse cannot be decomposed under constraints across scenarios."
    if job.run.options.method == "lshaped" and is_external(job.run):
        return "Under constraints across scenarios, L-shaped runs on HiGHS alone."
    return None
