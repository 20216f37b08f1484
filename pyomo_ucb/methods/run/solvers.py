"""The solver that the run's options name."""

import re
from functools import partial
from typing import Any

from pyomo_ucb.backends.external.dialects import dialect_of
from pyomo_ucb.backends.external.engine import ExternalEngine
from pyomo_ucb.backends.external.solver import HIGHS, NamedSolver
from pyomo_ucb.backends.highs_options import changes_the_answer
from pyomo_ucb.backends.linear.engine import Opener
from pyomo_ucb.backends.linear.highs import Highs
from pyomo_ucb.backends.linear.solver import CheckedSolver
from pyomo_ucb.backends.model import Model
from pyomo_ucb.methods.run.context import Run
from pyomo_ucb.tolerances import Tolerances

_TIME_OPTION = re.compile("time|tmlim|^sec", re.IGNORECASE)


def is_external(run: Run) -> bool:
    """Whether one of Pyomo's solvers takes the place of HiGHS on linear programs."""
    return run.options.solver is not None and run.options.solver not in HIGHS


def decisive_options(run: Run, has_integers: bool = True) -> list[str]:
    """The user's solver options that may change what a solver returns, such as a limit or a tolerance."""
    names = list(run.options.solver_options or ())
    if is_external(run):
        return names
    return [name for name in names if changes_the_answer(name) and (has_integers or not name.startswith("mip_"))]


def named_solver(run: Run) -> NamedSolver:
    """Made once a run, since Pyomo starts a process to find out whether a solver is there."""
    return run.shared.get("solver", lambda: NamedSolver(str(run.options.solver), run.options.solver_options, run.note))


def opener_of(run: Run, **highs: Any) -> Opener:
    """`highs` are settings for HiGHS, which the user's own options override."""
    if is_external(run):
        return partial(ExternalEngine, solver=named_solver(run))
    return partial(Highs, preferred=run.options.solver_options, **highs)


def open_model(model: Model, run: Run, accuracy: Tolerances, **highs: Any) -> CheckedSolver | ExternalEngine:
    """A live solver. A model that holds nonlinear scenarios goes to the named one, and is taken at its word."""
    if not model.attachments:
        return CheckedSolver(model.linear(), accuracy, opener_of(run, **highs))
    engine = ExternalEngine(model.linear(), named_solver(run), model)
    engine.aim_for(accuracy)
    return engine


def why_stopped(run: Run) -> str:
    """The status after a solver has stopped early, perhaps at a limit among the user's own options. Collective."""
    options = run.options.solver_options or {}
    limits = [value for name, value in options.items() if _TIME_OPTION.search(name) and isinstance(value, int | float)]
    limits.append(dialect_of(run.options.solver or "highs").users_limit(options))
    is_late = run.clock.remaining() < 1.5 or run.seconds > 0.5 * min(limits)
    return run.stop_reason() or ("time_limit" if run.comm.broadcast(is_late) else "feasible")
