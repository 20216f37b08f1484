"""Any solver that Pyomo knows, behind the part of `Highs`'s interface that the methods use."""

import contextlib
import importlib.metadata
import io
import logging
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pyomo.environ as pyo
import scipy.sparse as sp
from pyomo.common.errors import InfeasibleConstraintException
from pyomo.common.log import LoggingIntercept

from pyomo_ucb.backends.model import Affine, Model, Solved
from pyomo_ucb.backends.outside.export import expressions, finite, write_model, write_rows
from pyomo_ucb.checks import suggestion
from pyomo_ucb.errors import SolverError

HIGHS = ("highs", "appsi_highs")
_END = pyo.TerminationCondition
_SOLVED = (_END.optimal, _END.locallyOptimal, _END.globallyOptimal)
_LIMITED = (_END.maxTimeLimit, _END.maxIterations, _END.maxEvaluations, _END.userInterrupt, _END.feasible)
# HiGHS's quadratic solver can cycle, and by default adds a curvature of its own that biases the optimum.
_QUADRATIC = {"qp_iteration_limit": 20_000, "qp_regularization_value": 0.0}


@contextlib.contextmanager
def _quiet() -> Iterator[None]:
    with LoggingIntercept(io.StringIO(), "pyomo", logging.WARNING):
        yield


def find_solver(name: str) -> Any:
    """SolverFactory returns a stand-in for a name that it does not know, so availability is the only test."""
    for entry in importlib.metadata.entry_points(group="pyomo.solvers") if name not in pyo.SolverFactory else ():
        with contextlib.suppress(ImportError):
            entry.load()
    with _quiet(), contextlib.suppress(Exception):
        solver = pyo.SolverFactory(name)
        if solver.available(exception_flag=False):
            return solver
    known = sorted(each for each in pyo.SolverFactory if not each.startswith("_"))
    hint = "" if name in known else f" {suggestion(name, known)}"
    raise SolverError(f"The solver {name!r} is not available to Pyomo. Install it, or put it on the PATH.{hint}")


class NamedSolver:
    """One of Pyomo's solvers with the user's options. `note` is told when Clarabel has to stand in for HiGHS."""

    def __init__(self, name: str, options: Mapping[str, Any] | None) -> None:
        self._name, self._options = name, {**(_QUADRATIC if name in HIGHS else {}), **(options or {})}
        self._solver = self._new()

    def _new(self) -> Any:
        solver = find_solver(self._name)
        solver.options.update(self._options)
        return solver

    def minimise(self, model: Any, note: Callable[[str], None], seconds: float = np.inf) -> Solved:
        """Solve a Pyomo model, and load its values. `values` is empty where there are some, and else None."""
        if self._name not in HIGHS:
            return _run(self._name, self._solver, model, seconds)
        from pyomo_ucb.backends.outside.quadratic import solve_quadratic

        try:
            solved = _run(self._name, self._new(), model, seconds)  # one that has failed holds half a model
            if solved.status == "optimal":
                return solved
        except SolverError:
            if (fallback := solve_quadratic(model)) is None:
                raise
        else:
            fallback = solve_quadratic(model) or solved
        note("Clarabel solved the quadratic programs that HiGHS could not.")
        return fallback


def _run(name: str, solver: Any, model: Any, seconds: float) -> Solved:
    limit = {"timelimit": max(1, int(np.ceil(seconds)))} if np.isfinite(seconds) else {}
    try:
        with _quiet():
            results = solver.solve(model, load_solutions=False, **limit)
            end = results.solver.termination_condition
            loaded = end in _SOLVED + _LIMITED and len(results.solution) > 0
            if loaded:
                model.solutions.load_from(results)
    except InfeasibleConstraintException:
        return Solved("infeasible")
    except Exception as error:  # each of Pyomo's interfaces raises its own kinds
        if "Timeout" in type(error).__name__:
            return Solved("stopped")
        raise SolverError(
            f"The solver {name!r} cannot solve this model: {type(error).__name__}: {str(error)[:300].strip()}. "
            "Check solver_options, or name a solver for this kind of model, such as 'ipopt' for a nonlinear one."
        ) from error
    if end in (_END.infeasible, _END.unbounded, _END.infeasibleOrUnbounded):
        return Solved("unbounded" if end == _END.unbounded else "infeasible")
    if end not in _SOLVED + _LIMITED:
        raise SolverError(
            f"The solver {name!r} ended with '{end}' ({results.solver.message}). Check solver_options, give the "
            "variables bounds and starting values, or name another solver."
        )
    return _checked(name, model, end in _SOLVED, results.problem[0].lower_bound) if loaded else Solved("stopped")


def _checked(name: str, model: Any, optimal: bool, bound: Any) -> Solved:
    integers = [each for each in model.component_data_objects(pyo.Var) if each.is_integer() and not each.fixed]
    for each in integers:
        if each.value is not None and abs(each.value - round(each.value)) > 1e-4 and not each.stale:
            if not optimal:
                return Solved("stopped")
            raise SolverError(
                f"The solver {name!r} ignores integrality: it gave an integer variable the value {each.value:g}. "
                "Name a solver for integer models; nothing is relaxed."
            )
    objective = pyo.value(next(model.component_data_objects(pyo.Objective, active=True)))
    least = objective if optimal else -np.inf
    if integers:  # the solver's "optimal" allows for a gap of its own, so only its bound is a proof
        least = min(bound, objective) if isinstance(bound, int | float) and np.isfinite(bound) else -np.inf
    return Solved("optimal" if optimal else "stopped", np.empty(0), objective, least)


class PyomoSolver:
    """A `Model` as a live Pyomo model. Of HiGHS's own options it heeds only `time_limit`."""

    clock = 0.0

    def __init__(self, model: Model, solver: NamedSolver, note: Callable[[str], None]) -> None:
        self._solver, self._note, self._seconds = solver, note, np.inf
        program, bare = model.linear(), model.copy()
        self._cost, self._constant = program.cost.copy(), program.constant
        self._lower, self._upper = program.row_lower.copy(), program.row_upper.copy()
        bare.rows = []
        self._model = pyo.ConcreteModel()
        self._variables = write_model(self._model, bare)
        self._bodies = expressions(Affine(program.matrix), self._variables)
        self._model.objective = pyo.Objective(expr=0.0)

    def set(self, time_limit: float | None = None, **_: Any) -> None:
        self._seconds = self._seconds if time_limit is None else time_limit

    def set_costs(self, columns: Any, costs: Any) -> None:
        self._cost[columns] = costs

    def set_bounds(self, columns: Any, lower: Any, upper: Any) -> None:
        for at, low, high in zip(columns, lower, upper, strict=True):
            self._variables[at].bounds = finite(low), finite(high)

    def set_row_bounds(self, rows: Any, lower: Any, upper: Any) -> None:
        self._lower[rows], self._upper[rows] = lower, upper

    def set_integer(self, columns: Any, integer: bool) -> None:
        for at in columns:
            self._variables[at].domain = pyo.Integers if integer else pyo.Reals

    def add_rows(self, matrix: Any, lower: Any = -np.inf, upper: Any = np.inf) -> None:
        count = matrix.shape[0]
        self._bodies += expressions(Affine(sp.csr_array(matrix)), self._variables)
        self._lower = np.concatenate([self._lower, np.zeros(count) + lower])
        self._upper = np.concatenate([self._upper, np.zeros(count) + upper])

    def solve(self, stop: Callable[[], bool] | None = None) -> Solved:
        model = self._model
        model.del_component("all_rows")
        write_rows(model, "all", self._bodies, self._lower, self._upper, self._variables[0])
        model.objective.expr = expressions(Affine(self._cost[None], self._constant), self._variables)[0]
        solved = self._solver.minimise(model, self._note, self._seconds)
        if solved.values is None:
            return solved
        values = [pyo.value(each, exception=False) for each in self._variables]
        return replace(solved, values=np.nan_to_num(np.array(values, dtype=float), nan=0.0))
