"""The master problem of a coupled task, and what it asks of a source of cuts."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from pyomo_ucb import tolerances
from pyomo_ucb.arrays import Floats, Ints
from pyomo_ucb.backends.linear.highs import Highs
from pyomo_ucb.backends.linear.proofs import dual_bound
from pyomo_ucb.backends.linear.scaling import Scaling, row_factors
from pyomo_ucb.backends.linear.solver import CheckedSolver
from pyomo_ucb.backends.model import Linear, Model, SolverResult
from pyomo_ucb.methods.coupled.risk import WorstCases
from pyomo_ucb.methods.coupled.search import CoupledTask
from pyomo_ucb.methods.recourse.marked.outcomes import Outcomes
from pyomo_ucb.program.units import units_of
from pyomo_ucb.tolerances import Tolerances

_IDLE = 8  # solves for which a cut may be slack before it is deleted
_LEAST_DELETED = 200  # cuts, below which it is not worth it
_NEVER_OLD = -(10**9)  # the age of a cut that is never deleted
_REFINEMENTS = 1  # rounds of cuts on the worst cases, before a point is proposed


@dataclass(frozen=True)
class Cuts:
    """`matrix @ v >= lower`, in the master's variables v."""

    matrix: sp.csr_array
    lower: Floats

    @staticmethod
    def of(rows: Ints, columns: Ints, entries: Floats, lower: Floats, width: int) -> "Cuts":
        kept = entries != 0
        return Cuts(sp.csr_array((entries[kept], (rows[kept], columns[kept])), shape=(len(lower), width)), lower)

    @staticmethod
    def joined(parts: "list[Cuts]", width: int) -> "Cuts":
        matrix = sp.vstack([sp.csr_array((0, width)), *(part.matrix for part in parts)], format="csr")
        return Cuts(matrix, np.concatenate([np.empty(0), *(part.lower for part in parts)]))

    def broken_by(self, values: Floats) -> "Cuts":
        slack = tolerances.FEASIBILITY + tolerances.ROUNDING * (abs(self.matrix) @ np.abs(values))
        rows = np.flatnonzero(self.matrix @ values < self.lower - slack)
        return Cuts(self.matrix[rows], self.lower[rows])


class CutSource(ABC):
    """Builds the master's model, whose first variables are x and whose last rows are the requirements'.

    x is in the program's `units`, costs are in the task's `unit`, and each g is divided by its size.
    """

    model: Model
    worst_cases: WorstCases | None = None  # if the model holds any that are left to cuts
    boxed: int  # how many of the model's first variables a trust region holds

    def __init__(self, task: CoupledTask) -> None:
        self.task, self.model, first = task, Model(), task.first
        units = task.marked.units
        scaled = self.model.variables(
            "first_stage", len(first), first.lower / units, first.upper / units, first.integer
        )
        rules = Scaling(row_factors(first.matrix, units * ~first.integer), units).applied(first.linear())
        self.model.constrain("first_stage", scaled.premultiplied(rules.matrix), rules.row_lower, rules.row_upper)
        self.first_cost = ((first.cost * units) @ scaled + first.constant) / task.unit

    def decision(self, values: Floats) -> Floats:
        first = self.task.first
        return np.clip(values[: len(first)] * self.task.marked.units, first.lower, first.upper)

    @abstractmethod
    def start(self, x: Floats) -> tuple[Floats, Outcomes | None, Cuts]:
        """A point of the master with this decision, and what `evaluate` gives there. Collective."""

    @abstractmethod
    def evaluate(self, values: Floats) -> tuple[Outcomes | None, Cuts]:
        """The cuts at a point of the master; and the outcomes, unless some scenario is infeasible. Collective."""

    def can_attain(self, x: Floats, outcomes: Outcomes) -> bool:
        """Whether one recourse has all of these outcomes at once. Collective."""
        return True


@dataclass(frozen=True)
class Proposal:
    status: str
    values: Floats | None = None
    objective: float = np.inf  # of the model, in the program's units
    bound: float = -np.inf  # that it proves for the task
    multipliers: Floats | None = None


class Master:
    """Rank 0 holds the solver. `propose` and `feasible_point` are collective."""

    def __init__(self, source: CutSource) -> None:
        self._source, self._task = source, source.task
        self._program = source.model.linear()
        self._fixed = len(self._program.row_lower)
        self._ages = np.zeros(0, dtype=int)  # of the cuts
        self._patience = _IDLE
        if self._task.comm.rank == 0:
            self._solver = Highs(replace(self._program, integer=None), presolve="off")
            self._solver.tighten(tolerances.FEASIBILITY)

    def add(self, cuts: Cuts, age: int = 0) -> None:
        if self._task.comm.rank == 0 and len(cuts.lower):
            self._solver.add_rows(cuts.matrix, cuts.lower)
            self._ages = np.concatenate([self._ages, np.full(len(cuts.lower), age)])

    def prune(self) -> None:
        """Delete the cuts that have long been slack. Each time they are kept longer, so that they cannot cycle."""
        old = self._ages >= self._patience
        if old.sum() >= _LEAST_DELETED:
            self._solver.delete_rows(self._fixed + np.flatnonzero(old))
            self._ages, self._patience = self._ages[~old], self._patience + 1

    def propose(self, box: tuple[Floats, Floats] | None = None, accuracy: Tolerances | None = None) -> Proposal:
        """The model's minimiser within a box. Without one it proves a bound, and with `accuracy` it heeds integers."""
        comm = self._task.comm
        return comm.broadcast(self._proposal(box, accuracy) if comm.rank == 0 else None)

    def tighten(self, margins: Floats) -> None:
        """Give the requirements' rows these margins, in place of any earlier ones."""
        rows = np.arange(self._fixed - len(margins), self._fixed)
        if self._task.comm.rank == 0:
            upper = self._program.row_upper[rows] - margins / self._task.sizes
            self._solver.set_row_bounds(rows, self._program.row_lower[rows], upper)

    def feasible_point(self, box: tuple[Floats, Floats]) -> Proposal:
        """Any point in the box that no cut excludes."""
        columns = np.arange(len(self._program.cost))
        if self._task.comm.rank == 0:
            self._solver.set_costs(columns, np.zeros(len(columns)))
        proposal = self.propose(box)
        if self._task.comm.rank == 0:
            self._solver.set_costs(columns, self._program.cost)
        return replace(proposal, objective=-np.inf)

    def _proposal(self, box: tuple[Floats, Floats] | None, accuracy: Tolerances | None) -> Proposal:
        task, columns = self._task, np.arange(self._source.boxed)
        lower, upper = self._program.lower[columns], self._program.upper[columns]
        if box is not None:
            lower, upper = np.clip(box[0], lower, upper), np.clip(box[1], lower, upper)
        self._solver.set_bounds(columns, lower, upper)
        solved = self._solver.solve()
        for _ in range(_REFINEMENTS):
            if solved.values is not None and self._refined(solved.values):
                solved = self._solver.solve()
        if accuracy is not None and solved.status == "optimal":
            solved = self._search(accuracy)
        if solved.values is None or solved.status != "optimal":
            return Proposal(solved.status)
        bound, multipliers = solved.bound if box is None else -np.inf, None
        if solved.duals is not None:
            self._ages = np.where((solved.duals[self._fixed :] == 0) | (self._ages < 0), self._ages + 1, 0)
            own = solved.duals[self._fixed - len(task.sizes) : self._fixed]
            multipliers = np.maximum(-own, 0.0) * task.unit / task.sizes
            least = min(1.0, units_of(task.marked.relaxed).costs.smallest / task.unit)
            bound = -np.inf if box is not None else dual_bound(self._held(), solved.duals, solved.values, least)
        return Proposal(solved.status, solved.values, solved.objective * task.unit, bound * task.unit, multipliers)

    def _held(self) -> Linear:
        return replace(self._solver.program(), constant=self._program.constant)

    def _search(self, accuracy: Tolerances) -> SolverResult:
        program = replace(self._held(), integer=self._program.integer)
        return CheckedSolver(program, accuracy.in_units(self._task.unit)).solve(search=True)

    def refine(self, values: Floats) -> bool:
        """Cut off this point if it understates a worst case; whether it does. Collective."""
        comm = self._task.comm
        return self._source.worst_cases is not None and comm.broadcast(comm.rank == 0 and self._refined(values))

    def _refined(self, values: Floats) -> bool:
        if self._source.worst_cases is None or not len(broken := self._source.worst_cases.cuts(values)):
            return False
        self.add(Cuts(broken.coefficients(len(values)), -broken.offset), _NEVER_OLD)
        return True
