"""Any solver that Pyomo knows: its options, its limits, and what its statuses mean."""

import contextlib
import importlib.metadata
import io
import logging
import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.errors import InfeasibleConstraintException
from pyomo.common.log import LoggingIntercept
from pyomo.solvers.plugins.solvers.persistent_solver import PersistentSolver

from pyomo_ucb import clock
from pyomo_ucb.backends.model import Solved, Status
from pyomo_ucb.backends.outside.dialects import dialect_of
from pyomo_ucb.backends.outside.quadratic import solve_quadratic
from pyomo_ucb.backends.outside.stopping import Stopper
from pyomo_ucb.backends.watch import LeftBehind, watched
from pyomo_ucb.checks import suggestion
from pyomo_ucb.errors import Error, SolverError, SolverSetupError, StoppedError

HIGHS = ("highs", "appsi_highs")
_END = pyo.TerminationCondition
_SOLVED = (_END.optimal, _END.locallyOptimal, _END.globallyOptimal)
_LIMITED = (
    _END.maxTimeLimit, _END.maxIterations, _END.maxEvaluations, _END.userInterrupt, _END.feasible,
    _END.intermediateNonInteger, _END.resourceInterrupt,
)  # fmt: skip
_FRACTIONAL = 1e-4  # from which an integer's value shows that integrality was ignored


@contextlib.contextmanager
def _quiet() -> Iterator[None]:
    with LoggingIntercept(io.StringIO(), "pyomo", logging.WARNING):
        yield


def _available(name: str) -> Any:
    """SolverFactory returns a stand-in for a name that it does not know, so availability is the only test."""
    for entry in importlib.metadata.entry_points(group="pyomo.solvers") if name not in pyo.SolverFactory else ():
        with contextlib.suppress(ImportError):
            entry.load()
    with _quiet(), contextlib.suppress(Exception):
        solver = pyo.SolverFactory(name)
        if solver.available(exception_flag=False):
            return solver
    return None


def find_solver(name: str) -> Any:
    if (solver := _available(name)) is not None:
        return solver
    known = sorted(each for each in pyo.SolverFactory if not each.startswith("_"))
    hint = "" if name in known else f" {suggestion(name, known)}"
    raise SolverSetupError(f"The solver {name!r} is not available to Pyomo. Install it, or put it on the PATH.{hint}")


class NamedSolver:
    """The user's solver with their options. `note` is told when Clarabel has to stand in for HiGHS."""

    def __init__(self, name: str, options: Mapping[str, Any] | None, note: Callable[[str], None]) -> None:
        self.name, self.dialect, self._note = name, dialect_of(name), note
        self._options = dict(options or {})
        self._set_before: set[str] = set()  # an interface keeps its options from one solve to the next
        live = self.dialect.live
        # The persistent interface is the faster, and needs no program on the PATH.
        self._interface = live if live and "_" not in name and _available(live) is not None else name
        self._shared = find_solver(self._interface)

    def open(self) -> Any:
        """An interface for one live model. Those that start a program keep nothing, and are shared."""
        return self._shared if hasattr(self._shared, "executable") else pyo.SolverFactory(self._interface)

    def minimise(self, model: Any, search: bool = False) -> Solved:
        """Solve a Pyomo model, and load its values. `values` is empty where there are some, and else None."""
        interface = self.open()
        if isinstance(interface, PersistentSolver):
            with self.refusals():
                interface.set_instance(model)
        return self.run(interface, model, {}, search)

    def run(self, interface: Any, model: Any, settings: Mapping[str, Any], search: bool) -> Solved:
        """As `minimise`, on an interface that is up to date. The user's options override `settings`."""
        if self.name not in HIGHS:
            return self._run(interface, model, settings, search)
        try:
            solved = self._run(self.open(), model, settings, search)  # one that has failed holds half a model
            if solved.status == "optimal" or clock.current().remaining() <= 0:
                return solved
        except StoppedError:
            raise
        except SolverError:
            if (fallback := solve_quadratic(model)) is None:
                raise
        else:
            fallback = solve_quadratic(model) or solved
        self._note("Clarabel solved the quadratic programs that HiGHS could not.")
        return fallback

    @contextmanager
    def refusals(self) -> Iterator[None]:
        """Each of Pyomo's interfaces raises its own kinds of error."""
        try:
            with _quiet():
                yield
        except Error:
            raise
        except Exception as error:
            raise SolverSetupError(
                f"The solver {self.name!r} cannot solve this model: {type(error).__name__}: "
                f"{str(error)[:300].strip()}. Check solver_options, or name a solver for this kind of model, such "
                "as 'ipopt' for a nonlinear one."
            ) from error

    def _run(self, interface: Any, model: Any, settings: Mapping[str, Any], search: bool) -> Solved:
        remaining = partial(clock.current().remaining, grace=not search)
        keywords = self._configure(interface, settings, remaining())
        with self.refusals():
            try:
                results = _solve_watched(interface, model, keywords, remaining)
            except InfeasibleConstraintException:
                return Solved("infeasible")
            status = "stopped" if results is None else self._status(results, model)
            if status == "stopped" and not search:
                clock.check()
            if results is None or status in ("infeasible", "unbounded") or not _load(results, model):
                return Solved("stopped" if status == "optimal" else status)
        return self._answer(model, status, _reported_bound(results))

    def _configure(self, interface: Any, settings: Mapping[str, Any], seconds: float) -> dict[str, Any]:
        """Set the options; returns the keywords of `solve`. Of two time limits, the shorter holds."""
        given = {name.lower(): name for name in self._options}
        options = {**self.dialect.defaults, **settings}
        options = {name: value for name, value in options.items() if name.lower() not in given} | self._options
        keywords: dict[str, Any] = {"load_solutions": False}
        if seconds < np.inf and self.dialect.time_limit:
            spellings = [given[each.lower()] for each in self.dialect.time_limit if each.lower() in given]
            own = [float(options.pop(name)) for name in spellings]
            limit = min([self.dialect.seconds(seconds), *own])
            options[self.dialect.time_limit[0]] = int(limit) if self.dialect.whole_seconds else limit
        elif seconds < np.inf:
            keywords["timelimit"] = max(1, math.floor(seconds))
        for name in self._set_before.intersection(interface.options):
            del interface.options[name]
        self._set_before.update(options)
        interface.options.update(options)
        return keywords

    def _status(self, results: Any, model: Any) -> Status:
        end, message = results.solver.termination_condition, str(results.solver.message)
        if end == _END.infeasibleOrUnbounded or "infeasible or unbounded" in message:
            return self._infeasible_or_unbounded(model)
        if end in (_END.infeasible, _END.unbounded):
            return "infeasible" if end == _END.infeasible else "unbounded"
        if end in _SOLVED or "gap limit" in message:
            return "optimal"
        if end in _LIMITED or "limit" in message.lower() or clock.current().remaining() <= 0:
            return "stopped"
        if end == _END.other and self.name == "glpk":  # how Pyomo reports that GLPK's presolver has ended it
            return self._infeasible_or_unbounded(model)
        raise SolverError(
            f"The solver {self.name!r} ended with '{end}' ({message}). Check solver_options, give the "
            "variables bounds and starting values, or name another solver."
        )

    def _infeasible_or_unbounded(self, model: Any) -> Status:
        """Without its objective, the model can only be infeasible."""
        objective = next(model.component_data_objects(pyo.Objective, active=True))
        if objective.is_fixed():
            return "infeasible"
        expression, objective.expr = objective.expr, 0.0
        try:
            status = self.minimise(model).status
        finally:
            objective.expr = expression
        return "unbounded" if status == "optimal" else status

    def _answer(self, model: Any, status: Status, bound: float) -> Solved:
        integers = [each for each in model.component_data_objects(pyo.Var) if each.is_integer() and not each.fixed]
        for each in integers:
            if each.value is not None and abs(each.value - round(each.value)) > _FRACTIONAL and not each.stale:
                if status == "stopped":
                    return Solved(status)
                raise SolverSetupError(
                    f"The solver {self.name!r} ignores integrality: it gave an integer variable the value "
                    f"{each.value:g}. Name a solver for integer models; nothing is relaxed."
                )
        objective = pyo.value(next(model.component_data_objects(pyo.Objective, active=True)))
        if not integers:  # with them, "optimal" allows for a gap of the solver's own, and only its bound is a proof
            bound = objective if status == "optimal" else -np.inf
        return Solved(status, np.empty(0), objective, bound)


def _solve_watched(interface: Any, model: Any, keywords: dict[str, Any], remaining: Callable[[], float]) -> Any:
    """Pyomo's results; None if the solver was stopped and left none."""
    if remaining() <= 0:
        return None
    stopper = Stopper(interface)
    try:
        return watched(lambda: interface.solve(model, **keywords), remaining, stopper.ask)
    except LeftBehind:
        stopper.kill()
    except Exception as error:
        if remaining() > 0 and "Timeout" not in type(error).__name__:
            raise
    return None


def _load(results: Any, model: Any) -> bool:
    """Put the solver's values in the model; whether it had any."""
    if not len(results.solution) or not len(results.solution(0).variable):
        return next(model.component_data_objects(pyo.Objective, active=True)).is_fixed() and bool(results.solution)
    results.solver.status = pyo.SolverStatus.ok  # Pyomo refuses to load after some limits
    model.solutions.load_from(results)
    return True


def _reported_bound(results: Any) -> float:
    """SCIP's is kept with the solver, and every other's with the problem."""
    for bound in (getattr(results.solver, "dual_bound", None), results.problem[0].lower_bound):
        if isinstance(bound, int | float) and abs(bound) < 1e20:
            return float(bound)
    return -np.inf
