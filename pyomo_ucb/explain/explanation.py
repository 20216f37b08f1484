"""What a result works out only when it is asked, so that an ordinary solve pays nothing for it.

None of it is collective: a script may ask on one rank alone.
"""

import math
from collections import defaultdict
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from pyomo_ucb import clock, limits, tolerances
from pyomo_ucb.arrays import Floats
from pyomo_ucb.backends.mpi import SERIAL
from pyomo_ucb.errors import ModelError, OptionError, StoppedError
from pyomo_ucb.explain.differences import duals_by_differences
from pyomo_ucb.explain.duals import extensive_duals
from pyomo_ucb.explain.marked_duals import marked_duals
from pyomo_ucb.explain.second_stages import second_stages_from
from pyomo_ucb.formulations.base import Formulation, OneTask
from pyomo_ucb.inputs.models.parts import contents
from pyomo_ucb.inputs.named_expressions import NamedExpressions
from pyomo_ucb.methods.recourse.evaluation import total_costs
from pyomo_ucb.methods.run.context import Run, start
from pyomo_ucb.methods.run.judge import Solution
from pyomo_ucb.methods.run.task import Task
from pyomo_ucb.program.batch import stack
from pyomo_ucb.program.cache import Cache
from pyomo_ucb.program.program import Program, without_cache

_CHANGED = "The model has changed since it was solved, so {} cannot be worked out. Solve it again."
_ONE_BY_ONE = 300  # observations, up to which each second stage is that of `Result.recourse`
_BRIEF_NONZEROS = 500_000  # of an extensive form whose duals are worth trying within a few seconds


class Explanation:
    """The duals, second-stage values and named Expressions of one solution, each computed at most once."""

    def __init__(self, program: Program, solution: Solution, formulation: Formulation | None, run: Run) -> None:
        """Collective. Without a `formulation`, there are duals only if the solution's task has an extensive form."""
        task = solution.task
        solved = program if task is None else task.program
        self._task = None
        if task is not None and solved.is_linear and not task.terms:
            self._task = replace(task, program=without_cache(solved))
        self._program, self._solution = without_cache(program), replace(solution, task=None)
        self._formulation, self._options = formulation, run.options
        self._nonzeros = solved.linear().nonzeros if solved.is_linear else 0
        self._has_integer_recourse = solved.is_linear and solved.linear().has_integer_recourse
        self.has_integers = solved.has_integers or any(mark.kind == "chance" for mark in solved.marks)
        self.seconds_left = run.clock.remaining()  # of the user's time limit
        self._second_stages: list[dict[str, float]] = []
        self._known = Cache()

    @contextmanager
    def timed(self, seconds: float = math.inf) -> Iterator[None]:
        """Work that nobody asked for by name ends with StoppedError after `seconds`, or at the user's time limit."""
        timer = clock.Clock(min(seconds, self.seconds_left))
        try:
            with clock.running(timer):
                yield
        finally:
            self.seconds_left -= timer.seconds

    def duals(self) -> dict[str, float]:
        """In the model's own sense."""
        clock.check()
        if clock.current().remaining() < math.inf and self._nonzeros > _BRIEF_NONZEROS:
            raise StoppedError("The duals of so large a problem take a while.")
        if self._nonzeros > limits.EXTENSIVE_NONZEROS:
            raise OptionError(
                f"The duals need the extensive form, which would have over {limits.EXTENSIVE_NONZEROS:,} entries. "
                "Solve on fewer scenarios."
            )
        if self._task is None:
            duals = self._duals_by_differences()
        elif self._task.program.marks:
            with _serial_run() as run:
                duals = marked_duals(self._task_on_one_rank(self._task), self._solution.x, run)
        else:
            duals = extensive_duals(self._task_on_one_rank(self._task), self._solution.x)
        return {name: self._program.sense * dual + 0.0 for name, dual in duals.items()}

    def _task_on_one_rank(self, task: Task) -> Task:
        """Scenarios that a formulation drew on other ranks cannot be fetched, so they are drawn again."""
        if task.program.is_spread and task.program is not self._program and isinstance(self._formulation, OneTask):
            return self._formulation._task(on_one_rank(self._program))
        return replace(task, program=on_one_rank(task.program))

    def _duals_by_differences(self) -> dict[str, float]:
        program, x, formulation = on_one_rank(self._program), self._solution.x, self._formulation
        if formulation is None:
            raise OptionError("This result has no duals. Pass its formulation to solve, and ask that result.")
        options: dict[str, Any] = {"gap": tolerances.EVALUATION_GAP}
        if not program.is_linear:
            options = {name: getattr(self._options, name) for name in ("solver", "solver_options", "gap")}
        with _serial_run(**options) as run:
            if not program.is_linear and not _agree(total_costs(program, x, run), self._solution.costs):
                raise ModelError(_CHANGED.format("its duals"))
            return duals_by_differences(program, x, lambda changed: _optimum(formulation, changed, run))

    def second_stages(self) -> list[dict[str, float]]:
        """Every observation's second-stage values. If the clock runs out, a later call goes on from there."""
        recourse, known = self._solution.recourse, self._second_stages
        if recourse is None:
            raise OptionError("This formulation gives no second-stage values.")
        while len(known) < len(self._solution.costs):
            clock.check()
            for values in self._next_second_stages(len(known)):
                known.append(recourse(len(known)) if values is None else values)
        return known

    def _next_second_stages(self, start: int) -> list[dict[str, float] | None]:
        """Many plain LPs are solved together. Among equally good solutions, they may not take `recourse`'s."""
        program = self._program
        is_plain = self._task is not None and not program.marks and not self._has_integer_recourse
        if is_plain and len(program) > _ONE_BY_ONE and program.linear().template is not None:
            return second_stages_from(program.linear(), self._solution.x, start)
        return [None]

    def objective_terms(self) -> dict[str, float]:
        """What each variable with a cost adds to the sample average, and the rest as "constant". In the model's sense.

        A nonlinear objective has no such terms.
        """
        return self._known.get("terms", self._objective_terms) if self._program.is_linear else {}

    def _objective_terms(self) -> dict[str, float]:
        program, x = self._program.linear(), self._solution.x
        first_cost = program.first.cost.copy()
        second: dict[str, float] = defaultdict(float)
        constant = program.first.constant
        for at, values in enumerate(self.second_stages()):
            clock.check()
            scenario, probability = program.single(at), program.probabilities[at]
            first_cost += probability * scenario.first_cost.dense()[0]
            constant += probability * scenario.constant.dense()[0, 0]
            for name, cost in zip(scenario.column_names, scenario.cost.dense()[0].tolist(), strict=True):
                if cost:
                    second[name] += probability * cost * values.get(name, 0.0)
        terms = {program.first.names[at]: first_cost[at] * x[at] for at in np.flatnonzero(first_cost)} | second
        if constant:
            terms["constant" + "_" * ("constant" in terms)] = constant
        return {name: float(program.sense * term + 0.0) for name, term in terms.items()}

    def expressions(self) -> dict[str, Floats]:
        """Each named Expression's value in every observation."""
        return self._known.get("expressions", self._expressions)

    def _expressions(self) -> dict[str, Floats]:
        program, count = self._program, len(self._solution.costs)
        if program.expressions is None:
            rows = [self._built_expressions(scenario) for scenario in range(count)] if self._builds_expressions else []
            return _columns(rows)
        if not program.expressions.names:
            return {}
        variables = {**_columns(self.second_stages()), **self._first_stage}
        return dict(program.expressions.values(variables, program.data[:count]))

    @cached_property
    def _first_stage(self) -> dict[str, float]:
        return dict(zip(self._program.first.names, self._solution.x.tolist(), strict=True))

    @property
    def _builds_expressions(self) -> bool:
        """Whether the first scenario has a Pyomo model, and that model has a named Expression."""
        if not self._program.names and self._program.observations is None:
            return False
        try:
            return bool(NamedExpressions(self._program.scenario_model(0).model).names)
        except ModelError:  # as for SMPS files
            return False

    def _built_expressions(self, scenario: int) -> dict[str, float]:
        """From the model that the builder or creator makes anew, which must still have the cost that it had."""
        clock.check()
        model, no_data = self._program.scenario_model(scenario).model, np.empty((1, 0))
        named, variables = NamedExpressions(model), self.second_stages()[scenario] | self._first_stage
        cost = self._program.sense * named.value_of(contents(model).objective.expr, variables, no_data)
        if not _agree(cost, self._solution.costs, scenario):
            raise ModelError(_CHANGED.format("its Expressions"))
        return {name: float(values[0]) for name, values in named.values(variables, no_data).items()}


def _serial_run(**options: Any) -> AbstractContextManager[Run]:
    """A silent run on this rank, which ends when the present clock does."""
    seconds = clock.current().remaining()
    if seconds <= 0:  # as after SIGTERM, when a new run would end the process before its files are written
        raise StoppedError("No time was left for the duals.")
    return start(SERIAL, time_limit=seconds, progress=False, **options)


def _agree(now: Floats, costs: Floats, which: int | slice = slice(None)) -> bool:
    """Loosely, since an integer or nonlinear recourse was evaluated only to within a gap."""
    slack = 100 * tolerances.LENIENCY * max(1.0, float(np.abs(costs).max()))
    return bool(np.all(np.abs(now - costs[which]) <= slack))


def _columns(rows: list[dict[str, float]]) -> dict[str, Floats]:
    """NaN where a scenario's model lacks a name."""
    names = dict.fromkeys(name for row in rows for name in row)
    return {name: np.array([row.get(name, np.nan) for row in rows]) for name in names}


def _optimum(formulation: Formulation, program: Program, run: Run) -> float:
    objective = formulation._solve(program, run.inner()).objective
    if run.expired():
        raise StoppedError("Stopped before the duals were found.")
    return objective


def on_one_rank(program: Program) -> Program:
    """All of the program on this rank. Unlike `Program.serial` it is not collective, and builds what it lacks."""
    if not program.is_spread:
        return replace(program, comm=SERIAL)
    linear, shared = program.linear(), set(program.first.row_names)
    batch = stack([linear.single(scenario) for scenario in range(len(program))])
    own_rows = np.flatnonzero([name not in shared for name in batch.row_names])
    return replace(linear, comm=SERIAL, arrays=batch.select(own_rows))
