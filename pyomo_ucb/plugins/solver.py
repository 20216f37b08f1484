"""`SolverFactory("ucb")`."""

import inspect
from typing import Any, ClassVar

import pyomo.environ as pyo
from pyomo.common.collections import Bunch
from pyomo.common.config import ConfigDict
from pyomo.opt import SolutionStatus, SolverResults, SolverStatus, TerminationCondition
from pyomo.opt.results.solution import Solution

from pyomo_ucb.errors import InfeasibleError, UnboundedError
from pyomo_ucb.plugins.options import annotated_problem, configured, declared
from pyomo_ucb.result import Result
from pyomo_ucb.solve import solve
from pyomo_ucb.version import __version__

_ENDS = {
    "optimal": TerminationCondition.optimal,
    "feasible": TerminationCondition.feasible,
    "time_limit": TerminationCondition.maxTimeLimit,
    "iteration_limit": TerminationCondition.maxIterations,
    "interrupted": TerminationCondition.userInterrupt,
}


@pyo.SolverFactory.register("ucb", doc="Solve an annotated model under one of pyomo_ucb's formulations.")
class Solver:
    """Its options are those of `pyomo_ucb.solve`. The results' attribute `ucb` is the `Result`."""

    name = "ucb"
    CONFIG: ClassVar[ConfigDict] = declared(
        "ucb", {key: each.default for key, each in list(inspect.signature(solve).parameters.items())[1:]}, "solve"
    )

    def __init__(self, options: Any = None, **keywords: Any) -> None:
        # Checked in `solve`, since SolverFactory swallows a constructor's exception.
        self.options, self.config = Bunch(**{**(options or {}), **keywords}), self.CONFIG()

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

    def solve(
        self,
        model: Any,
        tee: bool = False,
        load_solutions: bool = True,
        timelimit: float | None = None,
        **keywords: Any,
    ) -> SolverResults:
        given = {**self.options, **dict((keywords.pop("options", None) or {}).items()), **keywords}
        options = configured(self.config, "SolverFactory('ucb')", given)
        options["progress"] = True if tee else options["progress"]
        options["time_limit"] = options["time_limit"] if timelimit is None else timelimit
        problem, results = annotated_problem(model, options.pop("data")), SolverResults()
        results.solver.name, results.problem.name = "ucb", problem.model.name
        try:
            result = solve(problem, **options)
        except (InfeasibleError, UnboundedError) as error:
            end = (
                TerminationCondition.infeasible
                if isinstance(error, InfeasibleError)
                else TerminationCondition.unbounded
            )
            results.solver.status, results.solver.termination_condition = SolverStatus.warning, end
            results.solver.message = str(error)
            return results
        _fill(results, result, load_solutions)
        if load_solutions:
            result.load(problem.model)
        return results


def _fill(results: SolverResults, result: Result, loaded: bool) -> None:
    solver, problem = results.solver, results.problem
    solver.status = SolverStatus.ok if result.status in ("optimal", "feasible") else SolverStatus.aborted
    solver.termination_condition, solver.wallclock_time = _ENDS[result.status], result.seconds
    solver.message = "No promise comes with this decision." if result.certificate is None else str(result.certificate)
    problem.sense = getattr(pyo, result.sense)
    problem.lower_bound, problem.upper_bound = sorted((result.bound, result.objective))
    vars(results).update(ucb=result, _smap=None, _smap_id=None)
    if not loaded:
        solution = Solution()
        solution.status = SolutionStatus.optimal if result.status == "optimal" else SolutionStatus.feasible
        solution.variable.update({name: {"Value": value} for name, value in result.first_stage.items()})
        solution._cuid = False
        results.solution.insert(solution)
