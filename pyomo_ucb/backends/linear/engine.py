"""What the checked solvers need of HiGHS, or of a solver that stands in for it."""

from collections.abc import Callable
from typing import Any, Protocol

from pyomo_ucb.arrays import Floats
from pyomo_ucb.backends.model import Linear, SolverResult
from pyomo_ucb.tolerances import Tolerances


class Editable(Protocol):
    """A live program."""

    def set_costs(self, columns: Any, costs: Floats) -> None: ...

    def set_bounds(self, columns: Any, lower: Floats, upper: Floats) -> None: ...

    def set_row_bounds(self, rows: Any, lower: Floats, upper: Floats) -> None: ...

    def add_rows(self, matrix: Any, lower: Any = ..., upper: Any = ...) -> None: ...

    def solve(self, search: bool = False) -> SolverResult:
        """A `search` ends as "stopped" at the soft deadline. Any other solve raises at the hard deadline."""


class Engine(Editable, Protocol):
    """A solver that is taken at its word for nothing: an LP's answer has duals, and no bound."""

    def aim_for(self, tolerances: Tolerances) -> None:
        """The gap at which to end an integer program."""

    def tighten(self, tolerance: float) -> None:
        """Ask for this feasibility tolerance, if the solver has one."""


Opener = Callable[[Linear], Engine]
