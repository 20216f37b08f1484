"""Open a model in the solver that the run's options name."""

from typing import Any, Protocol

from ..backends.highs import Highs
from ..backends.model import Affine, Model
from ..backends.pyomo_solver import HIGHS, PyomoSolver, find_solver
from ..errors import NonlinearError
from ..problem.program import Program
from .run import Run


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
    program.memo(("solver", name), lambda: find_solver(name))
    return True


def open_solver(model: Model, program: Program, run: Run, **highs: Any) -> Highs | PyomoSolver:
    """`highs` are the built-in solver's settings, which the user's own options override."""
    options = run.options
    if is_external(program, run):
        return PyomoSolver(model, str(options.solver), options.solver_options, run.note)
    return Highs(model.linear(), **{**highs, **(options.solver_options or {})})
