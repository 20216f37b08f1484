"""The extensive form of coupled scenarios: first where it is needed or faster, and last where a gap is left."""

from pyomo_ucb.errors import OptionError
from pyomo_ucb.methods.coupled.extensive import solve_extensive
from pyomo_ucb.methods.plan.coupled.base import CoupledStrategy, search_of, why_not_decomposed
from pyomo_ucb.methods.plan.strategy import LARGEST_FORM
from pyomo_ucb.methods.run.judge import Job
from pyomo_ucb.methods.run.solvers import decisive_options, is_external

_SMALL_FORM = 5_000  # nonzeros


class CoupledExtensive(CoupledStrategy):
    method = "extensive"
    solve = staticmethod(solve_extensive)

    def applies(self, job: Job) -> str | None:
        run, relaxed, asked = job.run, search_of(job).task.marked.relaxed, job.run.options.method
        if asked == "extensive":
            return "It was asked for."
        if obstacle := why_not_decomposed(job):
            if asked != "auto" and not run.options.fallback:
                raise OptionError(f"method={asked!r} cannot solve this problem. {obstacle} Use method='extensive'.")
            if asked != "auto":
                run.note(f"{obstacle} So the extensive form took the place of method={asked!r}.")
            return obstacle
        if asked != "auto":
            return None
        if is_external(run) or decisive_options(run, relaxed.has_integers):
            return "The solver, or its options, are meant for one run on the whole problem."
        if relaxed.nonzeros < _SMALL_FORM:
            return "The problem is small."
        return None


class CoupledExtensiveLast(CoupledStrategy):
    method = "extensive"
    solve = staticmethod(solve_extensive)
    is_recovery = True

    def applies(self, job: Job) -> str | None:
        is_too_large = search_of(job).task.marked.relaxed.nonzeros > LARGEST_FORM
        if job.judge.stop or "extensive" in job.tried or not job.run.options.fallback or is_too_large:
            return None
        job.judge.dismiss_contradiction()
        return "Decomposition left a gap, or would be slow to close it."
