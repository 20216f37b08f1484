"""The `ucb.*` transformations and `SolverFactory("ucb")`, which importing the package registers."""

import inspect
from dataclasses import MISSING, fields
from typing import Any, ClassVar

import pyomo.environ as pyo
from pyomo.common.collections import Bunch
from pyomo.common.config import ConfigDict, ConfigValue
from pyomo.opt import SolutionStatus, SolverResults, SolverStatus, TerminationCondition
from pyomo.opt.results.solution import Solution

from . import checks
from .errors import InfeasibleError, ModelError, OptionError, UnboundedError
from .formulations.apub import APUB
from .formulations.robust_saa import RobustSAA
from .formulations.saa import SAA
from .formulations.scenario import ScenarioApproach
from .formulations.tro import TRO
from .problem.annotated import AnnotatedProblem
from .reformulate import reformulate
from .result import Result
from .solve import solve
from .version import __version__

_ENDS = {
    "optimal": TerminationCondition.optimal,
    "feasible": TerminationCondition.feasible,
    "time_limit": TerminationCondition.maxTimeLimit,
    "iteration_limit": TerminationCondition.maxIterations,
    "interrupted": TerminationCondition.userInterrupt,
}


class _UnknownOption(OptionError, ValueError):
    """A ValueError too, as a ConfigDict raises."""


def _config(name: str, defaults: dict[str, Any], owner: str) -> ConfigDict:
    config = ConfigDict(name)
    for key, default in defaults.items():
        config.declare(key, ConfigValue(default, description=f"As for {owner}."))
    config.declare("data", ConfigValue(None, description="Observations, instead of the annotation's own."))
    return config


def _configured(config: ConfigDict, name: str, keywords: dict[str, Any]) -> dict[str, Any]:
    """The values themselves: a ConfigValue would call one that is callable, as a Pyomo component is."""
    given = {**dict((keywords.pop("options", None) or {}).items()), **keywords}
    for key in given.keys() - config.keys():
        raise _UnknownOption(f"{name} has no option {key!r}. {checks.suggestion(key, config.keys())}")
    return {**config.value(), **given}


def _problem(model: Any, data: Any) -> AnnotatedProblem:
    problem = getattr(model, "_ucb_problem", model)
    if not isinstance(problem, AnnotatedProblem):
        raise ModelError("The model is not annotated. Call pyomo_ucb.annotate on it first.")
    return problem if data is None else problem.with_data(data)


def _register(name: str, kind: Any) -> None:
    defaults = {part.name: None if part.default is MISSING else part.default for part in fields(kind)}

    @pyo.TransformationFactory.register(name, doc=f"Reformulate an annotated model as {kind.__name__}.")
    class Reformulation(pyo.Transformation):
        CONFIG = _config(name, defaults, kind.__name__)

        def _apply_to(self, model: Any, **keywords: Any) -> None:
            options = _configured(self.CONFIG, name, keywords)
            data = options.pop("data")
            _problem(model, None)
            reformulate(_problem(model.clone(), data), kind(**options), model)


for _name, _kind in {
    "saa": SAA,
    "apub": APUB,
    "tro": TRO,
    "robust_saa": RobustSAA,
    "scenario": ScenarioApproach,
}.items():
    _register(f"ucb.{_name}", _kind)


@pyo.SolverFactory.register("ucb", doc="Solve an annotated model under one of pyomo_ucb's formulations.")
class Solver:
    """Its options are those of `pyomo_ucb.solve`. The results' attribute `ucb` is the `Result`."""

    name = "ucb"
    CONFIG: ClassVar[ConfigDict] = _config(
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
        options = _configured(self.config, "SolverFactory('ucb')", given)
        options["progress"] = True if tee else options["progress"]
        options["time_limit"] = options["time_limit"] if timelimit is None else timelimit
        problem, results = _problem(model, options.pop("data")), SolverResults()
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
