"""The extensive form as the first choice: where it is asked for, is the only way, or is small."""

from pyomo_ucb.methods.extensive.loop import solve_extensive
from pyomo_ucb.methods.plan.strategy import Strategy, is_first_choice
from pyomo_ucb.methods.run.judge import Job
from pyomo_ucb.methods.run.solvers import decisive_options, is_external

_TINY_FORM, _SMALL_FORM = 2_000, 20_000  # nonzeros
_MANY_SCENARIOS = 200


class ExtensiveForm(Strategy):
    method = "extensive"
    is_exact = True

    def applies(self, job: Job) -> str | None:
        if job.run.options.method == "extensive":
            return "It was asked for."
        if not is_first_choice(job):
            return None
        return _why_it_is_needed(job) or _why_it_is_faster(job)

    def run(self, job: Job) -> None:
        solve_extensive(job.part("extensive"))


def _why_it_is_needed(job: Job) -> str | None:
    if not job.task.program.is_linear:
        return "The model is nonlinear."
    if is_external(job.run):
        return f"The solver {job.run.options.solver!r} takes the problem in one piece."
    if names := decisive_options(job.run, job.task.program.has_integers):
        return f"The solver option {names[0]!r} is meant for one solver run on the whole problem."
    if job.section.part("extensive").load():
        return "The checkpoint holds its state."
    return None


def _why_it_is_faster(job: Job) -> str | None:
    task, program = job.task, job.task.program.linear()
    if job.section.part("lshaped").load():
        return None
    if job.run.winner == "extensive":
        return "It finished an earlier solve of this model, on which decomposition was slow."
    if program.has_integer_recourse:
        return None
    if job.run.sharing and not program.has_integers:
        return None  # the tasks of a sweep share L-shaped's cuts
    forms = {part.form for _, part in task.parts}
    if forms <= {"linear"} and program.nonzeros < _TINY_FORM:
        return "The problem is small."
    # Cuts are slow to close in on a smooth term, or in many dimensions.
    few_variables = 2 if "conic" in forms or len(program) < _MANY_SCENARIOS else 6
    has_compact_terms = bool(task.terms) and "cuts" not in forms
    if has_compact_terms and len(program.first) > few_variables and program.nonzeros < _SMALL_FORM:
        return "The problem is small, and cuts would be slow to describe its worst case."
    return None
