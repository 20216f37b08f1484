"""Open a model in the solver that the run's options name."""

from typing import Any, Protocol

from pyomo_ucb.backends.linear.highs import Highs
from pyomo_ucb.backends.model import Affine, Model
from pyomo_ucb.backends.outside.solver import HIGHS, NamedSolver, PyomoSolver
from pyomo_ucb.errors import NonlinearError
from pyomo_ucb.methods.run.context import Run
from pyomo_ucb.program.program import Program


class Scenarios(Protocol):
    def add_to(self, model: Model, x: Affine) -> Affine:
        """Put each scenario's recourse in `model`; returns the vector of their costs."""


def is_external(program: Program, run: Run) -> bool:
    """Whether a Pyomo solver takes the place of the built-in ones. If so, it must be available."""
    name = run.options.solver
    if name is None and program.nonlinear:
        raise NonlinearError(program.nonlinear)
    if name is None or (name in HIGHS and not program.nonlinear):
        return False
    named_solver(run)
    return True


def named_solver(run: Run) -> NamedSolver:
    """Made once a run, since Pyomo starts a process to find out whether a solver is there."""
    if not run.solvers:
        run.solvers.append(NamedSolver(str(run.options.solver), run.options.solver_options))
    return run.solvers[0]


def open_solver(model: Model, program: Program, run: Run, **highs: Any) -> Highs | PyomoSolver:
    """`highs` are the built-in solver's settings, which the user's own options override."""
    if is_external(program, run):
        return PyomoSolver(model, named_solver(run), run.note)
    return Highs(model.linear(), **{**highs, **(run.options.solver_options or {})})
