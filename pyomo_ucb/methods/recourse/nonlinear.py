"""The scenarios of a nonlinear model, as copies of the user's own, for a Pyomo solver."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr.visitor import expression_to_string, identify_variables

from pyomo_ucb import clock, tolerances
from pyomo_ucb.arrays import Floats
from pyomo_ucb.backends.external.curvature import not_convex
from pyomo_ucb.backends.model import Affine, Model
from pyomo_ucb.backends.mpi import is_shared
from pyomo_ucb.errors import Error, InfeasibleError, SolverError, StoppedError, UnboundedError
from pyomo_ucb.inputs.models.reading import contents
from pyomo_ucb.methods.recourse.scenarios import Copies, Scenarios
from pyomo_ucb.methods.run.context import Run
from pyomo_ucb.methods.run.solvers import named_solver
from pyomo_ucb.program.program import Program

_TOGETHER = 50  # scenarios in one evaluation by the solver


class _Scenario:
    """One scenario's model with its objective switched off. `cost` is that objective, to be minimised."""

    def __init__(self, program: Program, index: int) -> None:
        built = program.scenario_model(index)
        parts = contents(built.model)
        self.model, self.first_stage = built.model, built.first_stage
        self.cost, self.doubt = program.sense * parts.objective.expr, not_convex(built.model)
        parts.objective.deactivate()
        leading = {id(variable) for variable in built.first_stage}
        self.recourse = {each.name: each for each in parts.variables if id(each) not in leading}
        self.early = [  # the constraints that hold no recourse variable
            row
            for row in parts.constraints
            if all(id(each) in leading for each in identify_variables(row.body, include_fixed=False))
        ]
        for variable in (each for each in parts.variables if each.value is None):
            variable.set_value(_inside(variable), skip_validation=True)

    def admits(self, x: Floats) -> bool:
        """Fix the first stage at x, and say whether its own constraints hold."""
        for variable, value in zip(self.first_stage, x.tolist(), strict=True):
            variable.set_value(value, skip_validation=True)
            variable.fix()
        return all(_within(each) for each in (*self.first_stage, *self.early))


def _inside(variable: Any) -> float:
    """A start at which logarithms and roots of a non-negative variable have derivatives."""
    lower, upper = (side * np.inf if end is None else end for side, end in zip((-1, 1), variable.bounds, strict=True))
    margin = min(1.0, (upper - lower) / 2)
    value = float(np.clip(0.0, lower + margin, upper - margin))
    return round(value) if variable.is_integer() else value


def _within(component: Any) -> bool:
    value = pyo.value(getattr(component, "body", component), exception=False)
    if not isinstance(value, int | float):
        return False
    slack = tolerances.LENIENCY * (1 + abs(value))
    return (component.lb is None or value >= component.lb - slack) and (
        component.ub is None or value <= component.ub + slack
    )


class _Copies:
    """Stands in for a `Batch` in a model. With `direct`, a scenario's cost goes into the objective as it is."""

    def __init__(self, program: Program, scenarios: Sequence[int], direct: bool) -> None:
        self._program, self._scenarios, self._direct = program, scenarios, direct

    def add_to(self, model: Model, x: Affine) -> Affine:
        start = model.size

        def attach(block: Any, variables: list[Any]) -> None:
            block.scenario, block.same_decision = pyo.Block(self._scenarios), pyo.ConstraintList()
            block.above_cost, seen = pyo.ConstraintList(), set()
            for at, index in enumerate(self._scenarios, start):
                clock.check()
                scenario = _Scenario(self._program, index)
                for row in scenario.early:  # a repeated equality would make the constraints dependent
                    key = row.lb, expression_to_string(row.body, compute_values=True), row.ub
                    if key in seen:
                        row.deactivate()
                    seen.add(key)
                block.scenario[index].copy = scenario.model
                for own, shared in zip(scenario.first_stage, variables, strict=False):
                    if not (own.fixed and shared.fixed):
                        block.same_decision.add(own == shared)
                    if at == start:
                        shared.set_value(own.value, skip_validation=True)
                if self._direct:
                    block.scenario[index].cost = pyo.Expression(expr=scenario.cost)
                    variables[at] = block.scenario[index].cost
                else:
                    block.above_cost.add(scenario.cost <= variables[at])

        model.attachments.append(attach)
        return model.variables("scenario_cost", len(self._scenarios))


class NonlinearScenarios(Scenarios):
    """The user's solver evaluates each decision. Its optimum is a bound only where the model is proved convex."""

    size = 120

    def __init__(self, program: Program, run: Run) -> None:
        if run.options.solver is None:
            program.linear()  # it names the nonlinear term, and asks for a solver
        named_solver(run)
        self._program, self._run = program, run
        self.has_integers = bool(program.first.integer.any())
        self._scenarios = []
        for index in program.owned:
            program.comm.poll()
            self._scenarios.append(_Scenario(program, index))
        doubts = program.comm.allgather(next((each.doubt for each in self._scenarios if each.doubt), None))
        self.doubt = next(filter(None, doubts), None)

    def costs(
        self, x: Floats, gap: float, allowed: float = tolerances.VIOLATION, attained: Floats | None = None
    ) -> Floats:
        costs = np.full(len(self._scenarios), np.inf)
        admitted = [at for at, scenario in enumerate(self._scenarios) if scenario.admits(x)]
        try:
            for start in range(0, len(admitted), _TOGETHER):
                self._program.comm.poll()
                some = admitted[start : start + _TOGETHER]
                costs[some] = self._solve([self._scenarios[at] for at in some])
        except StoppedError as error:
            if attained is None or is_shared(error):
                raise
        costs = self._program.comm.concatenate(costs)
        # On the edge of the feasible set, rounding can hide a recourse that the extensive form has found.
        return costs if attained is None else np.where(costs == np.inf, attained, costs)

    def owned(self, span: slice, direct: bool) -> Copies:
        return _Copies(self._program, range(span.start, span.stop), direct)

    def gathered(self, direct: bool) -> Copies:
        return nonlinear_copies(self._program, direct)

    def guesses(self) -> Iterator[Floats]:
        yield self._program.first.tidy(np.zeros(len(self._program.first)))

    def infeasibility(self) -> Error:
        return InfeasibleError(
            f"The solver {self._run.options.solver!r} finds the problem infeasible. Check the constraints; if they "
            "are not convex, try other starting values."
        )

    def unbounded(self, scenario: int) -> Error:
        return unbounded_by(self._run, self._program.name(scenario))

    def _solve(self, scenarios: list[_Scenario]) -> list[float]:
        joint, options = pyo.ConcreteModel(), self._run.options
        for at, scenario in enumerate(scenarios):
            joint.add_component(f"scenario{at}", scenario.model)
            for row in scenario.early:
                row.deactivate()
        joint.cost = pyo.Objective(expr=sum(scenario.cost for scenario in scenarios))
        status = "optimal"
        try:
            rows = joint.component_data_objects(pyo.Constraint, active=True)
            if next(rows, None) is not None or not joint.cost.is_fixed():
                status = named_solver(self._run).minimise(joint).status
        finally:
            for scenario in scenarios:
                joint.del_component(scenario.model)
        if status == "optimal":
            return [pyo.value(scenario.cost) for scenario in scenarios]
        if len(scenarios) > 1:
            return self._solve(scenarios[: len(scenarios) // 2]) + self._solve(scenarios[len(scenarios) // 2 :])
        if status == "stopped":
            raise SolverError(
                f"The solver {options.solver!r} stopped at a limit of its own. Raise it in solver_options."
            )
        return [np.inf if status == "infeasible" else -np.inf]

    def second_stage(self, x: Floats) -> Callable[[int], dict[str, float]]:
        def values(index: int) -> dict[str, float]:
            scenario = _Scenario(self._program, index)
            if not (scenario.admits(x) and np.isfinite(self._solve([scenario])[0])):
                raise SolverError(f"At this decision, the solver finds no recourse for {self._program.name(index)}.")
            return {name: float(variable.value) for name, variable in scenario.recourse.items()}

        return values


def nonlinear_copies(program: Program, direct: bool) -> Copies:
    return _Copies(program, range(len(program)), direct)


def unbounded_by(run: Run, what: str) -> UnboundedError:
    return UnboundedError(
        f"The solver {run.options.solver!r} finds {what} unbounded. Bound the variables, or check the objective's "
        "sense and signs."
    )
