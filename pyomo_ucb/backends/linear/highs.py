"""A live HiGHS model whose every edit and status is checked."""

import array
from collections import deque
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import highspy
import numpy as np
import scipy.sparse as sp

from pyomo_ucb import clock, tolerances
from pyomo_ucb.arrays import Bools, Floats, Ints, matrix_of
from pyomo_ucb.backends.highs_options import harmless_options
from pyomo_ucb.backends.model import Linear, SolverResult, Status
from pyomo_ucb.backends.watch import LeftBehind, watched
from pyomo_ucb.errors import SolverError, SolverSetupError
from pyomo_ucb.tolerances import Tolerances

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
# An LP with few entries is first tried unwatched, for a number of pivots that takes well under a second.
_FEW_ENTRIES, _FEW_PIVOTS = 30_000, 3000
_WARM_PIVOTS = 1500  # beyond one for each constraint and variable
_ANY_PIVOTS = 2**31 - 1
_KEPT_POINTS = 6  # of those that an integer search finds
# For one of many small integer programs, on which these cost more than they save.
SMALL_SEARCH: dict[str, Any] = {
    "mip_allow_restart": False,
    "mip_detect_symmetry": False,
    "mip_heuristic_run_feasibility_jump": False,
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_root_reduced_cost": False,
    "mip_pool_soft_limit": 50,
    "mip_pscost_minreliable": 0,
}
# For an extensive form, whose LPs are large beside its number of integers. It still restarts after fixing variables.
LEAN_SEARCH: dict[str, Any] = {
    "mip_heuristic_run_feasibility_jump": False,
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_root_reduced_cost": False,
    "mip_pool_soft_limit": 50,
    "mip_pscost_minreliable": 0,
    "mip_allow_cut_separation_at_nodes": False,
    "mip_find_analytic_centre": False,
}
_OF_LATER_VERSIONS = {"mip_allow_cut_separation_at_nodes", "mip_find_analytic_centre"}  # an older HiGHS does without


def _indices(index: Any) -> Ints:
    return np.asarray(index, dtype=np.int32)


def _floats(numbers: list[float]) -> Floats:
    return np.frombuffer(array.array("d", numbers))  # twice as fast as np.array


class _Gone:
    """Stands for a HiGHS object that was left running."""

    def __getattr__(self, name: str) -> Any:
        raise clock.current().stopped()


class _Progress:
    """An integer search's best point and bound so far, in case it has to be left running."""

    def __init__(self, raw: Any) -> None:
        self.so_far = SolverResult("stopped")
        self.points: deque[Floats] = deque(maxlen=_KEPT_POINTS)
        raw.cbMipImprovingSolution.subscribe(self._improved)
        raw.cbMipInterrupt.subscribe(self._bounded)

    def _improved(self, event: Any) -> None:
        found = event.data_out
        self.points.append(np.array(found.mip_solution))
        self.so_far = replace(self.so_far, values=self.points[-1], objective=found.objective_function_value)

    def _bounded(self, event: Any) -> None:
        self.so_far = replace(self.so_far, bound=event.data_out.mip_dual_bound)


class Highs:
    """A linear or integer program that keeps its basis between edits."""

    def __init__(
        self, program: Linear, preferred: Mapping[str, Any] | None = None, start: Floats | None = None, **options: Any
    ) -> None:
        """`preferred` are the user's own options, which nothing here overrides. A search tests `start` first."""
        self.raw: Any = highspy.Highs()
        self._preferred: Mapping[str, Any] = {}
        defaults = {"output_flag": False, "small_matrix_value": _SMALLEST_ENTRY}
        self.set(**{**defaults, **harmless_options(), **options, **(preferred or {})})
        self._preferred = preferred or {}
        self._unwatched = False  # whether the limit on pivots is set
        self._interior = options.get("solver") == "ipm"
        self.load(program)
        if start is not None and self.is_integer:
            self.raw.setSolution(len(start), _indices(np.arange(len(start))), start)  # it may well refuse
        elif program.start is not None and self.is_integer:
            known = np.flatnonzero(program.integer_mask[: len(program.start)])
            self.raw.setSolution(len(known), _indices(known), program.start[known])

    def set(self, **options: Any) -> None:
        for name, value in options.items():
            is_refused = name not in self._preferred and self.raw.setOptionValue(name, value) == _ERROR
            if is_refused and name not in _OF_LATER_VERSIONS:
                raise SolverSetupError(f"HiGHS refused the option {name}={value!r}. See its list of options.")

    def aim_for(self, tolerances: Tolerances) -> None:
        self.set(mip_rel_gap=tolerances.gap, mip_abs_gap=tolerances.slack(0.0))

    def tighten(self, tolerance: float) -> None:
        self.set(
            primal_feasibility_tolerance=tolerance,
            dual_feasibility_tolerance=min(tolerance, tolerances.FEASIBILITY),
            mip_feasibility_tolerance=tolerance,
        )

    def load(self, program: Linear) -> None:
        """Replace the whole model."""
        matrix = program.matrix if isinstance(program.matrix, sp.csc_array) else sp.csr_array(program.matrix)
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
        bounds = np.full(count, lower, dtype=float), np.full(count, upper, dtype=float)
        self._check(self.raw.addRows(count, *bounds, len(values), _indices(starts), _indices(columns), values))

    def rows_of(self, column: int) -> Ints:
        """The rows that hold `column`."""
        status, rows, values = self.raw.getColEntries(column)
        self._check(status)
        return rows[values != 0]

    def delete_rows(self, rows: Any) -> None:
        self._check(self.raw.deleteRows(len(rows), _indices(rows)))

    def run(self, search: bool = False) -> Status:
        """Solve, from the last basis if there is one. A run that ends without a verdict is repeated cold.

        A `search` ends as "stopped" at the soft deadline. Any other solve raises at the hard deadline.
        """
        self._search = search
        try:
            status = self._run()
            if self._interior:  # later runs start from the basis that this one has found
                self.set(solver="choose")
                self._interior = False
            return status
        except LeftBehind:
            self.raw = _Gone()
            if not search:
                raise clock.current().stopped() from None
            return "stopped"

    def _attempt(self) -> Any:
        if not (self.is_integer or self._preferred) and self.raw.getNumNz() <= _FEW_ENTRIES:
            if not self._unwatched:
                self.set(simplex_iteration_limit=_FEW_PIVOTS, ipm_iteration_limit=300)
                self._unwatched = True
            status = _MODEL.kSolveError if self.raw.run() == _ERROR else self.raw.getModelStatus()
            if status != _MODEL.kIterationLimit:
                return _MODEL.kSolveError if status == _MODEL.kTimeLimit else status  # none was set
            # So many pivots suggest that the simplex method stalls without its safeguards.
            self.set(simplex_dual_edge_weight_strategy=-1, dual_simplex_cost_perturbation_multiplier=1.0)
        if self._unwatched:
            self.set(simplex_iteration_limit=_ANY_PIVOTS, ipm_iteration_limit=_ANY_PIVOTS)
            self._unwatched = False
        if self.is_integer or self._preferred or not self.raw.getBasis().valid:
            return self._watched_attempt()
        return self._warm_attempt()

    def _warm_attempt(self) -> Any:
        """On a degenerate LP the simplex method can stall. The interior-point method then starts afresh."""
        self.set(simplex_iteration_limit=_WARM_PIVOTS + self.rows + self.columns)
        status = self._watched_attempt()
        self.set(simplex_iteration_limit=_ANY_PIVOTS)
        return self._retry({"solver": "ipm"}) if status == _MODEL.kIterationLimit else status

    def _watched_attempt(self) -> Any:
        raw, remaining = self.raw, partial(clock.current().remaining, grace=not self._search)
        seconds = min(max(remaining(), 0.0), float(self._preferred.get("time_limit", np.inf)))
        # An LP's time limit counts from the object's first run.
        raw.setOptionValue("time_limit", seconds + (0.0 if self.is_integer else raw.getRunTime()))
        failed = watched(raw.run, remaining, lambda: raw.setOptionValue("time_limit", 0.0)) == _ERROR
        raw.setOptionValue("time_limit", np.inf)
        status = raw.getModelStatus()
        if status == _MODEL.kTimeLimit and not self._search:
            clock.check()
        unasked = status == _MODEL.kTimeLimit and min(seconds, remaining()) == np.inf
        return _MODEL.kSolveError if failed or unasked else status

    def _run(self) -> Status:
        status = self._attempt()
        if status == _MODEL.kOptimal:
            return "optimal"
        if status == _MODEL.kModelEmpty:
            program = self.raw.getLp()
            violation = max(max(program.row_lower_, default=0), -min(program.row_upper_, default=0))
            return "optimal" if violation <= tolerances.VIOLATION else "infeasible"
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

    def solve(self, search: bool = False) -> SolverResult:
        """`run`, with the point and its value; an LP's duals, or the bound of an integer program's search."""
        progress = _Progress(self.raw) if self.is_integer and search else None
        status = self.run(search)
        if isinstance(self.raw, _Gone):
            return SolverResult(status) if progress is None else progress.so_far
        if status in ("infeasible", "unbounded"):
            return SolverResult(status)
        if status == "optimal" and not self.is_integer:
            values, duals = self.values_and_duals()
            return SolverResult(status, values, self.objective, duals=duals)
        bound = self.raw.getInfoValue("mip_dual_bound")[1] if self.is_integer else -np.inf
        if self.raw.getInfoValue("primal_solution_status")[1] == int(highspy.kSolutionStatusFeasible):
            earlier = tuple(progress.points)[:-1] if progress else ()
            return SolverResult(status, self.values(), self.objective, bound, earlier=earlier)
        return SolverResult(status, bound=bound)

    def infeasibility(self) -> float:
        """The most by which the last answer breaks a bound, a row or the sign of a reduced cost."""
        information = self.raw.getInfoValue
        return max(information("max_primal_infeasibility")[1], information("max_dual_infeasibility")[1])

    def rows_at(self, rows: Ints) -> tuple[Any, Floats, Floats]:
        """The matrix of these sorted rows, and their lower and upper sides."""
        if not len(rows):
            return np.empty((0, self.columns)), np.empty(0), np.empty(0)
        rows = _indices(rows)
        _, _, lower, upper, count = self.raw.getRows(len(rows), rows)
        _, starts, columns, values = self.raw.getRowsEntries(len(rows), rows)
        at = starts.searchsorted(np.arange(count), "right") - 1
        return matrix_of(values[:count], at, columns[:count], (len(rows), self.columns)), lower, upper

    @property
    def objective(self) -> float:
        return self.raw.getObjectiveValue()

    def values(self) -> Floats:
        return _floats(self.raw.getSolution().col_value)

    def objective_and_duals(self) -> tuple[float, Floats]:
        return self.raw.getObjectiveValue(), _floats(self.raw.getSolution().row_dual)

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

    def forget_basis(self) -> None:
        self.raw.clearSolver()

    def basis(self) -> Any:
        """An opaque copy of the basis, for `start_from`."""
        return self.raw.getBasis()

    def start_from(self, basis: Any) -> None:
        if basis.valid:
            self._check(self.raw.setBasis(basis))
