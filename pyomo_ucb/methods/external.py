"""The extensive form of a nonlinear model, and what may be said of a nonlinear solver's answer."""

from dataclasses import replace

import numpy as np

from pyomo_ucb.arrays import Floats
from pyomo_ucb.errors import Error, InfeasibleError, UnboundedError
from pyomo_ucb.methods.extensive.loop import Extensive
from pyomo_ucb.methods.recourse.continuous import recourse_costs
from pyomo_ucb.methods.recourse.nonlinear import NonlinearScenarios, nonlinear_costs
from pyomo_ucb.methods.run.context import Run
from pyomo_ucb.methods.run.solvers import Scenarios
from pyomo_ucb.methods.run.task import Solution, judged
from pyomo_ucb.program.program import Program


class NonlinearExtensive(Extensive):
    def _scenarios(self) -> tuple[Scenarios, bool]:
        scenarios = NonlinearScenarios(self.program, range(len(self.program)), self.task.has_fixed_weights)
        return scenarios, bool(self.program.first.integer.any())

    def _costs(self, x: Floats, known: Floats | None) -> Floats:
        costs = nonlinear_costs(self.program, self.run).at(x)
        if costs.min() == -np.inf:
            raise no_optimum("unbounded", self.run, self.program.name(int(costs.argmin())))
        # On the edge of the feasible set, rounding can hide a recourse that the extensive form has found.
        return costs if known is None else np.where(np.isfinite(costs), costs, known)

    def _first_point(self) -> tuple[Floats, Floats]:
        return self.program.first.tidy(np.zeros(len(self.program.first))), np.zeros(len(self.program))

    def _infeasibility(self) -> Error:
        return no_optimum("infeasible", self.run)

    def _wider(self, box: tuple[Floats, float] | None, generated: bool) -> tuple[Floats, float]:
        if not generated or (box is not None and box[1] > 1e12):
            raise no_optimum("unbounded", self.run)
        return (self._first_point()[0], 100.0) if box is None else (box[0], 100 * box[1])


def no_optimum(status: str, run: Run, what: str = "the problem") -> Error:
    finding = f"The solver {run.options.solver!r} finds {what} {status}"
    if status == "unbounded":
        return UnboundedError(f"{finding}. Bound the variables, or check the objective's sense and signs.")
    return InfeasibleError(f"{finding}. Check the constraints; if they are not convex, try other starting values.")


def judged_nonlinear(solution: Solution, program: Program, run: Run) -> Solution:
    """A nonlinear solver's optimum is a bound only where the model is proved convex."""
    costs = nonlinear_costs(program, run)
    if costs.doubt:
        run.note(
            f"{costs.doubt} could not be proved convex, so the optimum may be only local, and no bound is claimed."
        )
        solution = replace(solution, bound=-np.inf)
        run.history[:] = [step._replace(bound=-program.sense * np.inf, gap=np.inf) for step in run.history]
    solution = replace(solution, recourse=lambda scenario: costs.second_stage(scenario, solution.x))
    return judged(solution, program, run.options.gap)


def total_costs(program: Program, x: Floats, run: Run) -> Floats:
    """Each scenario's whole cost at x, for any kind of model; +inf where it is infeasible. Collective."""
    if program.nonlinear:
        return nonlinear_costs(program, run).at(x)
    return recourse_costs(program, x) + program.first.cost @ x + program.first.constant
