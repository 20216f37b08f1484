"""Any solver that Pyomo knows, with the user's options and the run's limits."""

import contextlib
import importlib.metadata
import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.errors import InfeasibleConstraintException
from pyomo.solvers.plugins.solvers.persistent_solver import PersistentSolver

from pyomo_ucb import clock
from pyomo_ucb.backends.external.dialects import dialect_of, interfaces_of
from pyomo_ucb.backends.external.quadratic import solve_quadratic
from pyomo_ucb.backends.external.statuses import Ending, complaint_in_log, ending_of, message_of, reported_bound
from pyomo_ucb.backends.external.stopping import Watch
from pyomo_ucb.backends.internals.patches import logs_silenced, setting_up_a_solver
from pyomo_ucb.backends.model import SolverResult
from pyomo_ucb.checks import suggestion
from pyomo_ucb.errors import Error, SolverError, SolverSetupError, StoppedError
from pyomo_ucb.tolerances import Tolerances

HIGHS = ("highs", "appsi_highs")
_FRACTIONAL = 1e-4  # from which an integer's value shows that integrality was ignored


def _available(name: str) -> Any:
    """SolverFactory returns a stand-in for a name that it does not know, so availability is the only test."""
    for entry in importlib.metadata.entry_points(group="pyomo.solvers") if name not in pyo.SolverFactory else ():
        with contextlib.suppress(ImportError):
            entry.load()
    with setting_up_a_solver(), logs_silenced(), contextlib.suppress(Exception):
        solver = pyo.SolverFactory(name)
        if solver.available(exception_flag=False):
            return solver
    return None


def find_solver(name: str) -> Any:
    if (solver := _available(name)) is not None:
        return solver
    raise _missing(name)


def _missing(name: str) -> SolverSetupError:
    known = sorted(each for each in pyo.SolverFactory if not each.startswith("_"))
    hint = "" if name in known else f" {suggestion(name, known)}"
    return SolverSetupError(f"The solver {name!r} is not available to Pyomo. Install it, or put it on the PATH.{hint}")


class NamedSolver:
    """The user's solver with their options. `note` is told when another solver has to help it."""

    def __init__(self, name: str, options: Mapping[str, Any] | None, note: Callable[[str], None]) -> None:
        self.name, self.dialect, self.note = name, dialect_of(name), note
        self._options = dict(options or {})
        self._set_before: set[str] = set()  # an interface keeps its options from one solve to the next
        for self._interface in interfaces_of(name):
            self._shared = _available(self._interface)
            if self._shared is not None:
                return
        raise _missing(name)

    def open(self) -> Any:
        """An interface for one live model. Those that start a program keep nothing, and are shared."""
        return self._shared if _is_program(self._shared) else pyo.SolverFactory(self._interface)

    def minimise(self, model: Any, search: bool = False, accuracy: Tolerances | None = None) -> SolverResult:
        """Solve a Pyomo model, and load its values. `values` is empty where there are some, and else None."""
        interface = self.open()
        if isinstance(interface, PersistentSolver):
            with setting_up_a_solver(), self.refusals():
                interface.set_instance(model)
        return self.run(interface, model, self.dialect.gap_options(accuracy) if accuracy else {}, search)

    def run(self, interface: Any, model: Any, settings: Mapping[str, Any], search: bool) -> SolverResult:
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
        self.note("Clarabel solved the quadratic programs that HiGHS could not.")
        return fallback

    @contextmanager
    def refusals(self) -> Iterator[None]:
        """Each of Pyomo's interfaces raises its own kinds of error."""
        try:
            with logs_silenced():
                yield
        except Error:
            raise
        except Exception as error:
            cause = f"{type(error).__name__}: {str(error)[:300].strip() or getattr(error, 'errno', '')}"
            raise self._refusal(cause, is_licence=_is_about_licence(error)) from error

    def _refusal(self, cause: str, is_licence: bool = False) -> SolverSetupError:
        remedy = "Name a solver for this kind of model, such as 'ipopt' for a nonlinear one."
        if is_licence:
            remedy = "Use a licence that covers it, or method='lshaped', whose programs are smaller."
        elif self._options:
            remedy = (
                f"Check {', '.join(map(repr, self._options))} in solver_options. {remedy.replace('Name', 'Or name')}"
            )
        return SolverSetupError(f"The solver {self.name!r} cannot solve this model: {cause.rstrip('.')}. {remedy}")

    def _solve(self, interface: Any, model: Any, keywords: dict[str, Any]) -> Any:
        """Pyomo's results, unless the solver's program has objected to the user's options."""
        try:
            return interface.solve(model, **keywords)
        finally:
            complaint = complaint_in_log(interface) if self._options else None
            if complaint is not None and any(str(word) in complaint for word in chain(*self._options.items())):
                raise self._refusal(complaint)

    def _run(self, interface: Any, model: Any, settings: Mapping[str, Any], search: bool) -> SolverResult:
        watch = Watch(interface, self.dialect, search, partial(self._configure, interface, settings))
        keywords: dict[str, Any] = {"load_solutions": False}
        if self.dialect.time_limit is None and watch.remaining() < np.inf:
            keywords["timelimit"] = max(1, math.floor(watch.remaining()))
        with self.refusals():
            try:
                results = watch.results(partial(self._solve, interface, model, keywords))
            except InfeasibleConstraintException:
                return SolverResult("infeasible")
            if watch.is_left_behind:
                self._shared = pyo.SolverFactory(self._interface)
            ending = "stopped" if results is None else self._ending(results, interface, watch)
            if ending == "stopped" and watch.is_cut_short and not search:
                raise clock.current().stopped()
            if ending == "infeasible":
                return SolverResult("infeasible")
            if ending == "no optimum":
                return self._infeasible_or_unbounded(model, search)
            if results is None or not _load(results, model):
                return SolverResult("stopped")
        return self._result(model, ending, reported_bound(results, interface))

    def _configure(self, interface: Any, settings: Mapping[str, Any], seconds: float) -> None:
        options = self.dialect.options(settings, self._options, seconds)
        for name in self._set_before.intersection(interface.options):
            del interface.options[name]
        self._set_before.update(options)
        interface.options.update(options)

    def _ending(self, results: Any, interface: Any, watch: Watch) -> Ending:
        ending = ending_of(results, interface, watch.held)
        if ending == "failed" and watch.is_cut_short:
            return "stopped"
        if _is_program(interface) and (watch.is_cut_short or self._is_out_of_time(results, interface)):
            return "stopped"  # CBC and GLPK can pass off an unfinished LP as an infeasible one
        if ending == "failed":
            raise SolverError(
                f"The solver {self.name!r} ended with '{results.solver.termination_condition}' "
                f"({message_of(results)}). Check solver_options, give the variables bounds and starting values, or "
                "name another solver."
            )
        return ending

    def _is_out_of_time(self, results: Any, interface: Any) -> bool:
        limit, seconds = interface.options.get(self.dialect.time_limit), getattr(results.solver, "time", None)
        return limit is not None and isinstance(seconds, float) and seconds >= limit

    def _infeasible_or_unbounded(self, model: Any, search: bool) -> SolverResult:
        """Without its objective, the model can only be infeasible."""
        objective = _objective(model)
        if objective.is_fixed():
            return SolverResult("infeasible")
        if next(model.component_data_objects(pyo.Constraint, active=True), None) is None:
            return SolverResult("unbounded")
        expression, objective.expr = objective.expr, 0.0
        try:
            status = self.minimise(model, search).status
        finally:
            objective.expr = expression
        return SolverResult("unbounded" if status == "optimal" else status)

    def _result(self, model: Any, ending: Ending, reported: float | None) -> SolverResult:
        integers = [each for each in model.component_data_objects(pyo.Var) if each.is_integer() and not each.fixed]
        for each in integers:
            if each.value is not None and abs(each.value - round(each.value)) > _FRACTIONAL and not each.stale:
                if ending == "stopped":
                    return SolverResult("stopped")
                raise SolverSetupError(
                    f"The solver {self.name!r} ignores integrality: it gave an integer variable the value "
                    f"{each.value:g}. Name a solver for integer models; nothing is relaxed."
                )
        objective = pyo.value(_objective(model))
        bound = _proved(ending, objective, reported, bool(integers))
        return SolverResult("stopped" if ending == "stopped" else "optimal", np.empty(0), objective, bound)


def _proved(ending: Ending, objective: float, reported: float | None, has_integers: bool) -> float:
    """An "optimal" search allows for a gap of the solver's own, so that only its bound is a proof."""
    if reported is None:
        return objective if ending == "optimal" and not has_integers else -np.inf
    if ending == "optimal":
        return reported
    is_own_value = math.isclose(reported, objective, rel_tol=1e-7, abs_tol=1e-7)  # as some interfaces give for a bound
    return reported if ending == "stopped" and has_integers and not is_own_value else -np.inf


def _is_about_licence(error: Exception) -> bool:
    is_gurobis = getattr(error, "errno", None) in (10009, 10010)  # NO_LICENSE, SIZE_LIMIT_EXCEEDED
    return is_gurobis or any(word in str(error).lower() for word in ("licen", "size limits"))


def _is_program(interface: Any) -> bool:
    return hasattr(interface, "executable")


def _objective(model: Any) -> Any:
    return next(model.component_data_objects(pyo.Objective, active=True))


def _load(results: Any, model: Any) -> bool:
    """Put the solver's values in the model; whether it had any."""
    if not len(results.solution) or not len(results.solution(0).variable):
        return _objective(model).is_fixed() and bool(results.solution)
    results.solver.status = pyo.SolverStatus.ok  # Pyomo refuses to load after some limits
    model.solutions.load_from(results)
    return True
