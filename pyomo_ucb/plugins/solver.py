"""`SolverFactory("ucb")`."""

import inspect
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, ClassVar

import pyomo.environ as pyo
from pyomo.common.collections import Bunch
from pyomo.common.config import ConfigDict
from pyomo.opt import SolutionStatus, SolverResults, SolverStatus, TerminationCondition
from pyomo.opt.results.solution import Solution

from pyomo_ucb.backends.internals.interfaces import key_by_name, parsed_options
from pyomo_ucb.backends.mpi import world
from pyomo_ucb.errors import InfeasibleError, OptionError, SolverError, UnboundedError
from pyomo_ucb.inputs.problem import Problem
from pyomo_ucb.plugins.options import annotated_problem, configured, declared
from pyomo_ucb.result import Result
from pyomo_ucb.solving.solve import solve
from pyomo_ucb.version import __version__

_ENDS = {
    "optimal": TerminationCondition.optimal,
    "feasible": TerminationCondition.feasible,
    "time_limit": TerminationCondition.maxTimeLimit,
    "iteration_limit": TerminationCondition.maxIterations,
    "interrupted": TerminationCondition.userInterrupt,
}
# Pyomo's arguments that change no answer: they concern a file of the model, which is never written, or are hints.
_WITHOUT_EFFECT = (
    "keepfiles", "symbolic_solver_labels", "solver_io", "io_options", "writer_config", "file_determinism",
    "skip_trivial_constraints", "output_fixed_variable_bounds", "warmstart", "save_results", "use_signal_handling",
)  # fmt: skip


@pyo.SolverFactory.register("ucb", doc="Solve an annotated model under one of pyomo_ucb's formulations.")
class Solver:
    """Its options are those of `pyomo_ucb.solve`. The results' attribute `ucb` is the `Result`."""

    name = "ucb"
    CONFIG: ClassVar[ConfigDict] = declared(
        "ucb", {key: each.default for key, each in list(inspect.signature(solve).parameters.items())[1:]}, "solve"
    )

    def __init__(self, options: Any = None, **keywords: Any) -> None:
        # Checked in `solve`, since SolverFactory swallows a constructor's exception.
        given = {name: value for name, value in keywords.items() if name not in _WITHOUT_EFFECT}
        self.options, self.config = Bunch(**{**(options or {}), **given}), self.CONFIG()

    def __enter__(self) -> "Solver":
        return self

    def __exit__(self, *_: Any) -> None:
        pass

    def available(self, exception_flag: bool = True) -> bool:
        return True

    def license_is_valid(self) -> bool:
        return True

    def version(self) -> tuple[int, ...]:
        return tuple(int(part) for part in __version__.split(".") if part.isdigit())

    def warm_start_capable(self) -> bool:
        return False

    def set_options(self, options: Any) -> None:
        """A dict, or text such as "gap=1e-4 method=lshaped"."""
        self.options.update(parsed_options(options) if isinstance(options, str) else options)

    def solve(
        self,
        model: Any,
        tee: bool = False,
        load_solutions: bool = True,
        timelimit: float | None = None,
        *,
        logfile: str | os.PathLike[str] | None = None,
        solnfile: str | os.PathLike[str] | None = None,
        report_timing: bool = False,
        suffixes: Sequence[str] | None = None,
        options_string: str = "",
        raise_exception_on_nonoptimal_result: bool = False,
        **keywords: Any,
    ) -> SolverResults:
        """`logfile` gets the iterations and the result as text, and `solnfile` the result as JSON."""
        if suffixes:
            raise OptionError(f"SolverFactory('ucb') returns no suffixes, such as {suffixes!r}. Use to_pyomo for them.")
        given = {
            **self.options,
            **dict((keywords.pop("options", None) or {}).items()),
            **parsed_options(options_string),
        }
        given |= {name: value for name, value in keywords.items() if name not in _WITHOUT_EFFECT}
        options = configured(self.config, "SolverFactory('ucb')", given)
        options["progress"] = True if tee else options["progress"]
        options["time_limit"] = options["time_limit"] if timelimit is None else timelimit
        problem, results = annotated_problem(model, options.pop("data")), SolverResults()
        results.solver.name, results.problem.name = "ucb", problem.model.name
        writes = world(options["comm"]).rank == 0
        try:
            result = solve(problem, **options)
        except (InfeasibleError, UnboundedError) as error:
            if logfile is not None and writes:
                Path(logfile).write_text(f"{error}\n", encoding="utf-8")
            if raise_exception_on_nonoptimal_result:
                raise
            _fill_failure(results, error)
            return results
        if logfile is not None and writes:
            Path(logfile).write_text(_log_of(result), encoding="utf-8")
        if solnfile is not None:
            result.save(solnfile)
        if report_timing and writes:
            print(f"{result.seconds:12.2f} seconds required for the solve")
        if raise_exception_on_nonoptimal_result and result.status != "optimal":
            raise SolverError(f"The solve ended as {result.status!r}, with a gap of {result.gap:.2g}.")
        _fill(results, result, load_solutions)
        if load_solutions:
            result.load(problem.model if isinstance(model, Problem) else model)
        return results


def _log_of(result: Result) -> str:
    iterations = result.to_frame("history").to_string(index=False)
    return f"{iterations}\n\n{result}\n"


def _fill_failure(results: SolverResults, error: Exception) -> None:
    is_infeasible = isinstance(error, InfeasibleError)
    end = TerminationCondition.infeasible if is_infeasible else TerminationCondition.unbounded
    results.solver.status, results.solver.termination_condition = SolverStatus.warning, end
    results.solver.message = str(error)


def _fill(results: SolverResults, result: Result, loaded: bool) -> None:
    solver, problem = results.solver, results.problem
    solver.status = SolverStatus.ok if result.status in ("optimal", "feasible") else SolverStatus.aborted
    solver.termination_condition, solver.wallclock_time = _ENDS[result.status], result.seconds
    solver.message = (
        "No certificate comes with this decision." if result.certificate is None else str(result.certificate)
    )
    problem.sense = getattr(pyo, result.sense)
    problem.lower_bound, problem.upper_bound = sorted((result.bound, result.objective))
    vars(results).update(ucb=result)
    solution = Solution()
    key_by_name(results, solution)
    if not loaded:
        solution.status = SolutionStatus.optimal if result.status == "optimal" else SolutionStatus.feasible
        solution.variable.update({name: {"Value": value} for name, value in result.first_stage.items()})
        results.solution.insert(solution)
