"""A live HiGHS model whose every edit and status is checked."""

import array
from collections.abc import Callable
from typing import Any, Literal

import highspy
import numpy as np
import scipy.sparse as sp

from pyomo_ucb.arrays import Bools, Floats, Ints
from pyomo_ucb.backends.model import Linear, Solved
from pyomo_ucb.errors import SolverError

Status = Literal["optimal", "infeasible", "unbounded", "stopped"]

_MODEL = highspy.HighsModelStatus
_ERROR = highspy.HighsStatus.kError
_STATUS: dict[Any, Status] = {
    _MODEL.kOptimal: "optimal",
    _MODEL.kInfeasible: "infeasible",
    _MODEL.kUnbounded: "unbounded",
    _MODEL.kTimeLimit: "stopped",
    _MODEL.kInterrupt: "stopped",
    _MODEL.kSolutionLimit: "stopped",  # also a limit on nodes
    _MODEL.kIterationLimit: "stopped",
}
_RETRIES: tuple[dict[str, Any], ...] = (
    {"presolve": "off", "solver": "simplex"},
    {"presolve": "on", "solver": "simplex"},
    {"presolve": "off", "solver": "simplex", "simplex_strategy": 4},  # primal simplex
    {"presolve": "off", "solver": "ipm"},
)
# HiGHS drops matrix entries at or below 1e-9 by default; this is the least that it accepts.
_SMALLEST_ENTRY = 1e-12


def _indices(index: Any) -> Ints:
    return np.asarray(index, dtype=np.int32)


def _floats(numbers: list[float]) -> Floats:
    return np.frombuffer(array.array("d", numbers))  # twice as fast as np.array


class Highs:
    """A linear or integer program that keeps its basis between edits."""

    def __init__(self, program: Linear, **options: Any) -> None:
        self.raw = highspy.Highs()
        self.set(output_flag=False, small_matrix_value=_SMALLEST_ENTRY, **options)
        self.load(program)

    def set(self, **options: Any) -> None:
        for name, value in options.items():
            if self.raw.setOptionValue(name, value) == _ERROR:
                raise SolverError(f"HiGHS refused the option {name}={value!r}. See its list of options.")

    def load(self, program: Linear) -> None:
        """Replace the whole model."""
        matrix = program.matrix if program.matrix.format == "csc" else sp.csr_array(program.matrix)
        matrix.sum_duplicates()
        rows, columns = matrix.shape
        if np.isnan(program.cost).any() or np.isnan(matrix.data).any():
            raise SolverError("A cost or coefficient is not a number. Check the model's Params.")
        integer = np.zeros(columns) if program.integer is None else program.integer
        self.is_integer = bool(np.any(integer))
        self._check(
            self.raw.passModel(
                columns, rows, matrix.nnz, 1 if matrix.format == "csc" else 2, 1, program.constant,
                program.cost, program.lower, program.upper, program.row_lower, program.row_upper,
                _indices(matrix.indptr), _indices(matrix.indices), matrix.data, _indices(integer),
            )
        )  # fmt: skip

    @staticmethod
    def _check(status: Any) -> None:
        if status == _ERROR:
            raise SolverError(
                "HiGHS refused a coefficient or a bound: one is not a number, or is beyond 1e15 in size. "
                "Rescale the model."
            )

    @property
    def columns(self) -> int:
        return self.raw.getNumCol()

    @property
    def rows(self) -> int:
        return self.raw.getNumRow()

    @property
    def clock(self) -> float:
        """Where the next run's `time_limit` starts counting: an LP's counts from the object's first run."""
        return 0.0 if self.is_integer else self.raw.getRunTime()

    def program(self) -> Linear:
        """A copy of the model as it now is."""
        held = self.raw.getLp()
        stored = held.a_matrix_
        kind = sp.csc_array if stored.format_ == highspy.MatrixFormat.kColwise else sp.csr_array
        arrays = np.array(stored.value_, dtype=float), _indices(stored.index_), _indices(stored.start_)
        matrix = sp.csr_array(kind(arrays, shape=(self.rows, self.columns)))
        cost, lower, upper = (np.array(part) for part in (held.col_cost_, held.col_lower_, held.col_upper_))
        return Linear(cost, lower, upper, matrix, np.array(held.row_lower_), np.array(held.row_upper_))

    def set_costs(self, columns: Any, costs: Any) -> None:
        if np.isnan(costs).any():
            raise SolverError("A cost is not a number. Check the model's Params.")
        self._check(self.raw.changeColsCost(len(columns), _indices(columns), costs))

    def set_bounds(self, columns: Any, lower: Any, upper: Any) -> None:
        self._check(self.raw.changeColsBounds(len(columns), _indices(columns), lower, upper))

    def set_row_bounds(self, rows: Any, lower: Any, upper: Any) -> None:
        self._check(self.raw.changeRowsBounds(len(rows), _indices(rows), lower, upper))

    def set_integer(self, columns: Any, integer: bool) -> None:
        """Make `columns`, which must be all the integer columns, integer or continuous."""
        kinds = np.full(len(columns), integer, dtype=np.uint8)
        self._check(self.raw.changeColsIntegrality(len(columns), _indices(columns), kinds))
        self.is_integer = integer and len(columns) > 0

    def add_columns(self, count: int, lower: Any = -np.inf, upper: Any = np.inf) -> Ints:
        """Add columns of no cost; returns their indices."""
        start = self.columns
        self._check(self.raw.addVars(count, np.zeros(count) + lower, np.zeros(count) + upper))
        return np.arange(start, start + count)

    def add_rows(self, matrix: Any, lower: Any = -np.inf, upper: Any = np.inf) -> None:
        if sp.issparse(matrix):
            rows = sp.csr_array(matrix)
            count, starts, columns, values = rows.shape[0], rows.indptr, rows.indices, rows.data
        else:
            count, (at, columns) = len(matrix), np.nonzero(matrix)
            starts, values = np.searchsorted(at, np.arange(count)), matrix[at, columns]
        self.add_entries(starts[:count], columns, values, lower, upper)

    def add_entries(self, starts: Any, columns: Any, values: Floats, lower: Any, upper: Any = np.inf) -> None:
        """Add rows whose entries begin at `starts`. HiGHS drops the zeros."""
        if np.isnan(values).any():
            raise SolverError("A coefficient is not a number. Check the model's Params.")
        count = len(starts)
        bounds = np.zeros(count) + lower, np.zeros(count) + upper
        self._check(self.raw.addRows(count, *bounds, len(values), _indices(starts), _indices(columns), values))

    def rows_of(self, column: int) -> Ints:
        """The rows that hold `column`."""
        status, rows, values = self.raw.getColEntries(column)
        self._check(status)
        return rows[values != 0]

    def delete_rows(self, rows: Any) -> None:
        self._check(self.raw.deleteRows(len(rows), _indices(rows)))

    def run(self, stop: Callable[[], bool] | None = None) -> Status:
        """Solve, from the last basis if there is one. `stop` is asked now and then whether to give up.

        A run that ends without a verdict is repeated cold, with other settings.
        """
        if stop is None:
            return self._run()

        def interrupt(event: Any) -> None:
            event.interrupt(stop())

        events = (self.raw.cbSimplexInterrupt, self.raw.cbIpmInterrupt, self.raw.cbMipInterrupt)
        for event in events:
            event.subscribe(interrupt)
        try:
            return self._run()
        finally:
            for event in events:
                event.unsubscribe(interrupt)

    def _attempt(self) -> Any:
        failed, status = self.raw.run() == _ERROR, self.raw.getModelStatus()
        unasked = status == _MODEL.kTimeLimit and self.raw.getOptionValue("time_limit")[1] == np.inf
        return _MODEL.kSolveError if failed or unasked else status

    def _run(self) -> Status:
        status = self._attempt()
        if status == _MODEL.kOptimal:
            return "optimal"
        if status == _MODEL.kModelEmpty:
            program = self.raw.getLp()
            holds = max(program.row_lower_, default=0) <= 1e-7 and min(program.row_upper_, default=0) >= -1e-7
            return "optimal" if holds else "infeasible"
        if status == _MODEL.kUnboundedOrInfeasible:
            return self._unbounded_or_infeasible()
        if status == _MODEL.kInfeasible and self.raw.getOptionValue("presolve")[1] != "off":
            # Presolve's verdict is wrong on some unbounded and some barely feasible programs.
            status = self._retry({"presolve": "off"})
        for options in _RETRIES:
            if status in _STATUS:
                break
            status = self._retry(options)
        if status == _MODEL.kUnboundedOrInfeasible:
            return self._unbounded_or_infeasible()
        if status not in _STATUS:
            raise SolverError(
                f"HiGHS ended with '{self.raw.modelStatusToString(status)}', also when restarted cold. "
                "The usual cause is coefficients of very different sizes: rescale the model."
            )
        return _STATUS[status]

    def _retry(self, options: dict[str, Any]) -> Any:
        options = {"presolve": options["presolve"]} if self.is_integer else options
        before = {name: self.raw.getOptionValue(name)[1] for name in options}
        self.set(**options)
        self.raw.clearSolver()
        status = self._attempt()
        self.set(**before)
        return status

    def _unbounded_or_infeasible(self) -> Status:
        columns, costs = np.arange(self.columns), np.array(self.raw.getLp().col_cost_)
        self.set_costs(columns, np.zeros(len(costs)))
        status = self._retry({"presolve": "off"})
        self.set_costs(columns, costs)
        return "unbounded" if status == _MODEL.kOptimal else _STATUS.get(status, "infeasible")

    def solve(self, stop: Callable[[], bool] | None = None) -> Solved:
        """`run`, with the point, its value and the proved bound."""
        status = self.run(stop)
        if status in ("infeasible", "unbounded"):
            return Solved(status)
        bound = self.raw.getInfoValue("mip_dual_bound")[1] if self.is_integer else -np.inf
        if status == "optimal":
            return Solved(status, self.values(), self.objective, bound if self.is_integer else self.objective)
        if self.raw.getInfoValue("primal_solution_status")[1] == int(highspy.kSolutionStatusFeasible):
            return Solved(status, self.values(), self.objective, bound)
        return Solved(status, bound=bound)

    @property
    def objective(self) -> float:
        return self.raw.getObjectiveValue()

    def values(self) -> Floats:
        return _floats(self.raw.getSolution().col_value)

    def row_duals(self) -> Floats:
        """The objective's rate of change in each row's active bound."""
        return _floats(self.raw.getSolution().row_dual)

    def values_and_duals(self) -> tuple[Floats, Floats]:
        solution = self.raw.getSolution()
        return _floats(solution.col_value), _floats(solution.row_dual)

    def basic_variables(self) -> Ints | None:
        """The variable at each place of the factored basis, rows counted after columns; None if there is none."""
        if not self.raw.getNumNz():  # HiGHS solves such a program without a basis matrix
            return None
        status, variables = self.raw.getBasicVariables()
        return None if status == _ERROR else np.where(variables >= 0, variables, self.columns - 1 - variables)

    def basis_solve(self, sides: Floats) -> Floats | None:
        """B⁻¹·sides for the last run's basis B, whose column for a row is that of the identity."""
        status, solution = self.raw.getBasisSolve(sides)
        return None if status == _ERROR else solution

    def basic(self) -> Bools:
        """Which columns, and then which rows, are basic."""
        variables = self.basic_variables()
        if variables is None:
            known = self.raw.getBasis()
            kinds = [*known.col_status, *known.row_status]
            return np.array([kind == highspy.HighsBasisStatus.kBasic for kind in kinds], dtype=bool)
        basic = np.zeros(self.columns + self.rows, dtype=bool)
        basic[variables] = True
        return basic

    def basis(self) -> Any:
        """An opaque copy of the basis, for `start_from`."""
        return self.raw.getBasis()

    def start_from(self, basis: Any) -> None:
        if basis.valid:
            self._check(self.raw.setBasis(basis))
