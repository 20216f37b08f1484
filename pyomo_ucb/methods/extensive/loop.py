"""The extensive form: all scenarios in one program on rank 0.

A part of the objective goes in whole where it has a compact form that the solver takes. Otherwise its cuts are
generated one at a time (Algorithm 1 of the APUB paper), with integers restored once the cuts are good.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyomo_ucb import limits
from pyomo_ucb.ambiguity.base import Term, WeightSet
from pyomo_ucb.arrays import Floats
from pyomo_ucb.backends.model import Affine, Model, Solved
from pyomo_ucb.errors import Error, OptionError, SolverError, StoppedError
from pyomo_ucb.inputs.decision import violated_row
from pyomo_ucb.methods.lshaped.loop import refuse_if_unbounded
from pyomo_ucb.methods.recourse.continuous import integer_costs, recourse_costs, recourse_of
from pyomo_ucb.methods.recourse.diagnose import feasible_decision, infeasibility, unbounded_recourse
from pyomo_ucb.methods.recourse.start import sampled_start
from pyomo_ucb.methods.run.checkpoint import Section
from pyomo_ucb.methods.run.context import Run
from pyomo_ucb.methods.run.solvers import Scenarios, is_external, open_solver
from pyomo_ucb.methods.run.task import Solution, Task, cost_unit, gap_floor, relative_gap
from pyomo_ucb.program.batch import stack
from pyomo_ucb.program.blocks import scaled

_INTERIOR_FROM = 20_000  # rows, from which the interior-point method is the faster on a cold LP


def nonzeros(task: Task) -> int:
    """About how many entries the extensive form has. Collective."""
    batch = task.program.batch
    each = len(batch.t_rows) + len(batch.w_rows) + batch.columns
    return sum(task.program.comm.allgather(len(batch) * each))


def check_size(task: Task) -> None:
    if nonzeros(task) > limits.EXTENSIVE_NONZEROS:
        raise OptionError(
            f"The extensive form would have over {limits.EXTENSIVE_NONZEROS:,} entries. Use method='lshaped'."
        )


@dataclass(frozen=True)
class Form:
    """The model, with costs in `unit`, and an epigraph variable for each part that is left to cuts."""

    model: Model
    x: Affine
    costs: Affine
    epigraphs: list[tuple[WeightSet | Term, Affine]]
    unit: float


def build_form(task: Task, batch: Scenarios, whole: tuple[str, ...], unit: float = 1.0) -> Form:
    """The extensive form of `batch`, which holds all scenarios. Parts whose form is in `whole` go in whole."""
    model, first = Model(), task.program.first
    x = first.add_to(model)
    costs = batch.add_to(model, x) / unit
    if not task.has_fixed_weights:
        named = model.variables("cost", len(costs))
        model.constrain("cost", named - costs, 0.0, 0.0)
        costs = named
    objective, epigraphs = (first.cost @ x + first.constant) / unit, []
    for share, part in task.parts:
        if part.form not in whole:
            epigraphs.append((part, value := model.variables("worst_case")))
        else:
            value = part.bound(model, costs) if isinstance(part, WeightSet) else part.bound(model, x) / unit
        objective = objective + share * value
    model.objective = objective
    return Form(model, x, costs, epigraphs, unit)


class Extensive:
    """One solve. Every rank walks through it; only rank 0 has the form and the solver."""

    def __init__(self, task: Task, run: Run, section: Section) -> None:
        self.task, self.run, self.program, self.comm = task, run, task.program, task.program.comm
        self.unit, self.floor = cost_unit(self.program), gap_floor(self.program, run.options.gap)
        self.batch, self.integer = self._scenarios()
        self.best: Solution | None = None
        self.bound, self.iterations = -np.inf, 0
        self.stop: str | None = None
        self.section, saved = section, section.load()
        self.points: list[Floats] = list(saved.get("points", ()))  # x and then the costs, wherever cuts were made
        self.resumed = saved.get("iterations", 0)
        if saved:
            self.bound, self.iterations = saved["bound"], self.resumed
            run.iterations += self.resumed
            if len(saved["x"]):
                self._try(saved["x"], None)

    def _scenarios(self) -> tuple[Scenarios, bool]:
        """All of them, on rank 0, and whether any variable is integer."""
        check_size(self.task)
        integer = self.program.has_integer_recourse() or bool(self.program.first.integer.any())
        batches = self.comm.gather(self.program.batch)
        return scaled(stack(batches), 1.0) if batches else self.program.batch, integer

    def _parts(self) -> list[WeightSet | Term]:
        return [part for _, part in self.task.parts]

    def gap(self) -> float:
        return np.inf if self.best is None else relative_gap(self.best.objective, self.bound, self.floor)

    def _share(self, form: Form, solved: Solved) -> tuple[str, Floats | None, Floats | None, float]:
        if solved.values is None:
            return solved.status, None, None, solved.bound * self.unit
        x, costs = form.x.value(solved.values), form.costs.value(solved.values) * self.unit
        return solved.status, x, costs, solved.bound * self.unit

    def _costs(self, x: Floats, known: Floats | None) -> Floats:
        if self.program.has_integer_recourse() and known is not None:
            # Scenarios of no weight have an arbitrary recourse in the extensive form, so each is solved again.
            deadline = self.run.seconds + 5 if self.run.expired() else np.inf
            late = self.run.expired if deadline == np.inf else lambda: self.run.seconds > deadline
            costs = self.comm.concatenate(integer_costs(self.program.batch, x, self.run.options.gap / 20, late)[0])
            costs = np.minimum(costs, known)
        else:
            costs = recourse_costs(self.program, x)
        if costs.min() == -np.inf and costs.max() < np.inf:
            raise unbounded_recourse(self.program, int(costs.argmin()))
        return costs

    def _try(self, x: Floats, known: Floats | None) -> None:
        """Evaluate a decision on every scenario. `known` are costs that some recourse attains there."""
        x = self.program.first.tidy(x)
        if violated_row(self.program.first, x) is not None:
            return
        costs = self._costs(x, known)
        if (costs == np.inf).any():
            return
        solution = self.task.solution(x, costs, -np.inf, "extensive")
        if self.best is None or solution.objective < self.best.objective:
            self.best = solution

    def _finish_iteration(self, bound: float) -> None:
        objective = np.inf if self.best is None else self.best.objective
        self.bound, self.iterations = max(self.bound, bound), self.iterations + 1
        self.run.record(objective, min(self.bound, objective), self.gap())
        self.stop = self.run.stop_reason(self.iterations - self.resumed)
        state = {"bound": self.bound, "iterations": self.iterations, "x": self.best.x if self.best else np.empty(0)}
        self.section.save(lambda: {**state, "points": np.array(self.points)}, force=self.stop is not None)

    def _by_cones(self) -> None:
        """One conic solve, where every part has a compact form. Cut generation finishes what it leaves."""
        forms = {part.form for part in self._parts()}
        if self.integer or "cuts" in forms or "conic" not in forms or is_external(self.program, self.run):
            return
        answer = None
        if self.comm.rank == 0:
            from pyomo_ucb.backends.cones import solve_conic

            form = build_form(self.task, self.batch, ("linear", "conic"), self.unit)
            answer = self._share(form, solve_conic(form.model, self.run.expired))
        _, x, _, bound = self.comm.broadcast(answer)
        if x is not None:
            self._try(self._projected(x), None)
        if self.best is not None and relative_gap(bound, self.best.objective, self.floor) > 1e-7:
            bound = -np.inf  # a "bound" above an evaluated decision shows that the solve was inexact
        self._finish_iteration(bound if self.best is not None else -np.inf)

    def _projected(self, x: Floats) -> Floats:
        """An interior-point solution, with what is within rounding of a bound put on it."""
        first = self.program.first
        near = 1e-9 * max(1.0, np.abs(x).max())
        return np.where(x - first.lower < near, first.lower, np.where(first.upper - x < near, first.upper, x))

    def _cut(self, x: Floats, costs: Floats) -> None:
        self.points.append(np.concatenate([x, costs]))
        slopes = {term: term.at(x) for _, term in self.task.terms if term.form != "linear"}
        if self.comm.rank == 0 and self.form.epigraphs:
            form, rows = self.form, []
            for part, value in form.epigraphs:
                if isinstance(part, WeightSet):
                    rows.append(value - part.worst_case(costs) @ form.costs)
                else:
                    height, slope = slopes[part]
                    if height < np.inf:
                        rows.append(value - (slope @ form.x + (height - slope @ x)) / form.unit)
            body = Affine.stack([np.empty(0), *rows])
            self.solver.add_rows(body.coefficients(form.model.size), -body.offset)

    def _solve(self, box: tuple[Floats, float] | None = None) -> tuple[str, Any, Any, float]:
        answer = None
        if self.comm.rank == 0:
            first, columns = self.program.first, np.arange(len(self.program.first))
            if box is not None:
                lower, upper = np.maximum(first.lower, box[0] - box[1]), np.minimum(first.upper, box[0] + box[1])
                self.solver.set_bounds(columns, lower, upper)
            self.solver.set(time_limit=self.solver.clock + max(self.run.remaining, 0.0))
            answer = self._share(self.form, self.solver.solve(self.run.expired))
            self.solver.set(solver="choose")
            if box is not None:
                self.solver.set_bounds(columns, first.lower, first.upper)
        return self.comm.broadcast(answer)

    def _set_integer(self, integer: bool) -> None:
        if self.comm.rank == 0:
            self.solver.set_integer(np.flatnonzero(self.form.model.integer), integer)

    def _by_simplex(self) -> None:
        gap, first = self.run.options.gap, self.program.first
        generated = any(part.form != "linear" for part in self._parts())
        if self.comm.rank == 0:
            self.form = build_form(self.task, self.batch, ("linear",), self.unit)
            options: dict[str, Any] = {"mip_rel_gap": gap / 2, "mip_abs_gap": gap / 2 * self.floor / self.unit}
            if sum(len(rows.body) for rows in self.form.model.rows) > _INTERIOR_FROM and not self.integer:
                options["solver"] = "ipm"
            self.solver = open_solver(self.form.model, self.program, self.run, **options)
        relaxed = self.integer and generated
        if relaxed:
            self._set_integer(False)
        earlier, self.points = self.points, []
        for point in earlier:
            self._cut(point[: len(first)], point[len(first) :])
        if self.best is not None:
            self._cut(self.best.x, self.best.costs)
        elif generated:
            self._cut(*self._first_point())
        box, last = None, None
        while True:
            status, x, costs, bound = self._solve()
            if status == "infeasible":
                raise self._infeasibility()
            if status == "unbounded":
                box = self._wider(box, generated)
                status, x, costs, _ = self._solve(box)
            if x is None:
                self._finish_iteration(bound)
                return
            modelled = self.task.solution(x, costs, bound, "extensive").objective if generated else bound
            point = np.concatenate([x, costs])
            stalled = last is not None and np.allclose(point, last, rtol=1e-13, atol=0)
            settled = stalled or relative_gap(modelled, bound, self.floor) <= (max(gap, 1e-4) if relaxed else gap)
            if not relaxed:  # where another solver stops early, its point need not be feasible
                self._try(x, costs if status == "optimal" or not is_external(self.program, self.run) else None)
            if generated:
                self._cut(np.clip(x, first.lower, first.upper), costs)
            self._finish_iteration(bound)
            if self.stop or status == "stopped" or not generated or self.gap() <= gap or (stalled and not relaxed):
                return
            last = point
            if relaxed and settled:
                relaxed, last = False, None
                self._set_integer(True)

    def _first_point(self) -> tuple[Floats, Floats]:
        """A decision and costs at which to make the first cuts."""
        x = feasible_decision(self.program) if self.task.terms else sampled_start(self.program)
        costs = self.comm.concatenate(recourse_of(self.program).at(x).values)
        return x, np.where(np.isfinite(costs), costs, 0.0)

    def _infeasibility(self) -> Error:
        return infeasibility(self.program)

    def _wider(self, box: tuple[Floats, float] | None, generated: bool) -> tuple[Floats, float]:
        """For an unbounded form: raise if the problem is; otherwise a box in which to look for better cuts."""
        if box is None:
            x = feasible_decision(self.program)
            self._try(x, None)
            refuse_if_unbounded(self.task, self.run, x)
            box = x, max(1.0, float(np.abs(x).max()))
        if not generated or box[1] > 1e13:
            raise SolverError("HiGHS finds the problem unbounded, but no such direction exists. Rescale the model.")
        return box[0], 4 * box[1]

    def solution(self) -> Solution:
        """Solve."""
        self._by_cones()
        if self.gap() > self.run.options.gap and not self.stop:
            self._by_simplex()
        if self.best is None and self.stop and not self.program.nonlinear:
            self._try(sampled_start(self.program), None)
            if self.best is None or self.integer:
                self.best = None
                self._try(feasible_decision(self.program), None)
        if self.best is None and self.stop:
            raise StoppedError(f"Stopped ({self.stop}) before any feasible decision was found. Raise the limit.")
        if self.best is None:
            raise SolverError(
                "The solver gave no decision that is feasible in every scenario. Raise any limit in solver_options, "
                "or rescale the model."
            )
        return replace(self.best, bound=min(self.bound, self.best.objective), status=self.stop or "feasible")
