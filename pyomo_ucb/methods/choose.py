"""Pick a method for a task, run it, and decide whether its answer is optimal."""

from pyomo_ucb.errors import OptionError
from pyomo_ucb.methods.extensive.loop import Extensive, nonzeros
from pyomo_ucb.methods.external import NonlinearExtensive, judged_nonlinear
from pyomo_ucb.methods.lshaped.loop import is_binary, solve_lshaped
from pyomo_ucb.methods.run.context import Run
from pyomo_ucb.methods.run.solvers import is_external
from pyomo_ucb.methods.run.task import Solution, Task, judged

_STORED = ("x", "objective", "bound", "costs", "weights", "method", "status", "gap")


def pick(task: Task, run: Run) -> str:
    """The method that `auto` stands for. Collective."""
    program, method = task.program, run.options.method
    external = is_external(program, run)
    if method == "lshaped" and external:
        what = program.nonlinear or f"It cannot use solver={run.options.solver!r}."
        raise OptionError(f"L-shaped solves linear models with HiGHS. {what} Use method='extensive' or 'ph'.")
    if method == "lshaped" and run.options.solver_options:
        raise OptionError("L-shaped sets HiGHS's options itself. Use method='extensive' or 'ph' with solver_options.")
    if method != "auto":
        return method
    if external or run.options.solver_options:
        return "extensive"
    if program.has_integer_recourse():
        return "lshaped" if is_binary(program) and len(program.first) <= 12 and len(program) > 10 else "extensive"
    if run.sharing and not program.first.integer.any():
        return "lshaped"
    forms = {part.form for _, part in task.parts}
    # Cuts are slow to close in on a smooth term, or in many dimensions; few rows make any form small.
    slow = len(program.first) > (2 if "conic" in forms or len(program) < 200 else 6)
    if task.terms and "cuts" not in forms and slow and nonzeros(task) < 20_000:
        return "extensive"
    small = 20_000 if program.first.integer.any() else 2_000
    return "extensive" if forms <= {"linear"} and nonzeros(task) < small else "lshaped"


def minimise(task: Task, run: Run) -> Solution:
    """Solve the task as the run's options say. Collective."""
    program, method = task.program, pick(task, run)
    tolerance = max(run.options.gap, 1e-12)
    finished, section = run.section("solution"), run.section(method)
    saved = finished.load()
    if saved and saved["gap"] <= tolerance:
        run.iterations += saved["iterations"]
        return Solution(**{name: saved[name] for name in _STORED})
    run.progress.heading(f"{method}: {len(program):,} scenarios, {len(program.first):,} first-stage variables")
    before = run.iterations
    if method == "ph":
        from pyomo_ucb.methods.hedging.loop import solve_hedging

        solution = solve_hedging(task, run, section)
    elif method == "lshaped":
        solution = solve_lshaped(task, run, section)
    else:
        solution = (NonlinearExtensive if program.nonlinear else Extensive)(task, run, section).solution()
    if program.nonlinear:
        return judged_nonlinear(solution, program, run)
    solution = judged(solution, program, tolerance)
    state = {name: getattr(solution, name) for name in _STORED}
    finished.save(lambda: {**state, "iterations": run.iterations - before}, force=True)
    return solution
