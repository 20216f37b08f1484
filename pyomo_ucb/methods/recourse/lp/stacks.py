"""Solve a batch's recourse problems with HiGHS, many to an LP, each LP starting from its last basis."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pyomo_ucb import tolerances
from pyomo_ucb.arrays import Floats, Ints
from pyomo_ucb.backends.linear.checked import CheckedLP
from pyomo_ucb.backends.linear.engine import Opener
from pyomo_ucb.backends.linear.highs import Highs
from pyomo_ucb.backends.linear.scaling import CostRange
from pyomo_ucb.backends.model import Linear
from pyomo_ucb.errors import SolverError, StoppedError
from pyomo_ucb.program.batch import Batch, Varying
from pyomo_ucb.tolerances import Tolerances

MOST_VIOLATION = 10 * tolerances.FEASIBILITY  # by which an answer may miss a bound
_STACK_SIZE = 3000  # rows and columns in one LP: enough to hide the cost of a call
_CHECKED_SIZE = 600  # the same, where each is checked
ALONE_FROM = 400  # rows and columns, from which a scenario has an LP to itself
# A warm solve takes few pivots, so that setting up steepest-edge weights would cost more than they save.
# Perturbing the costs adds pivots too. Should the simplex method stall without both, they come back.
WARM: dict[str, Any] = {"simplex_dual_edge_weight_strategy": 0, "dual_simplex_cost_perturbation_multiplier": 0.0}
_LIVE_SIZE = 3_000_000  # rows and columns in the LPs that stay loaded; the rest keep only their bases


def stacked_program(batch: Batch, activity: Any, integer: bool = False, slack: Any = 0.0, matrix: Any = None) -> Linear:
    """The batch's recourse problems side by side. `activity` is T x, a row for each scenario."""
    return Linear(
        batch.cost.dense().ravel(),
        batch.lower.dense().ravel(),
        batch.upper.dense().ravel(),
        batch.stacked_recourse() if matrix is None else matrix,
        (batch.row_lower.dense() - activity - slack).ravel(),
        (batch.row_upper.dense() - activity + slack).ravel(),
        batch.integer.dense().ravel() != 0 if integer else None,
    )


class Inexact(Exception):
    """An answer misses the tolerances, so that the batch needs `CheckedStacks`."""


@dataclass
class _Optimum:
    """An LP's last optimum, and how far each basic variable may move before its basis stops being optimal."""

    activity: Floats
    values: Floats
    duals: Floats
    slack_below: Floats
    slack_above: Floats

    @cached_property
    def _is_far(self) -> bool:
        return bool(max(np.abs(self.activity).max(initial=0), np.abs(self.values).max()) > tolerances.FAR)

    def has_digits_for(self, activity: Floats, values: Floats) -> bool:
        """Whether a step from here to these is exact. From far out, it would bring the far point's rounding along."""
        pairs = (self.activity, activity), (self.values, values)
        return not self._is_far or all((abs(old) <= tolerances.FAR * (1 + abs(new))).all() for old, new in pairs)


class _Stack:
    """One LP of a few scenarios. Only the bounds of the rows that hold x, the `linked` ones, ever change."""

    def __init__(self, program: Linear, scenarios: int, linked: Ints) -> None:
        self._program, self._scenarios = program, scenarios
        rows = len(program.row_lower) // scenarios
        self._linked = (linked + rows * np.arange(scenarios)[:, None]).ravel().astype(np.int32)
        self._lower, self._upper = program.row_lower[self._linked], program.row_upper[self._linked]
        self.solver = Highs(program, presolve="off", **WARM)
        self.solver.tighten(tolerances.FEASIBILITY)
        self._least = np.concatenate([program.lower, -program.row_upper]) - MOST_VIOLATION
        self._most = np.concatenate([program.upper, -program.row_lower]) + MOST_VIOLATION
        self._last: _Optimum | None = None

    def solve(self, activity: Floats) -> tuple[Floats, Floats] | None:
        """`activity` is T x on the linked rows, a row for each scenario."""
        last, solver, program = self._last, self.solver, self._program
        if last is not None:  # one solve with the factored basis costs a twentieth of a call to the simplex method
            change, sides = last.activity - activity, np.zeros(len(program.row_lower))
            sides[self._linked] = change.ravel()
            moves = solver.basis_solve(sides)
            if moves is not None and (moves <= last.slack_above).all() and (moves >= last.slack_below).all():
                values = last.values + (last.duals * change).sum(axis=1)
                if last.has_digits_for(activity, values):
                    return values, last.duals
        self._last, shift = None, activity.ravel()
        solver.set_row_bounds(self._linked, self._lower - shift, self._upper - shift)
        if solver.run() != "optimal":
            return None
        if solver.infeasibility() > MOST_VIOLATION:
            raise Inexact
        if not len(program.cost):
            return np.zeros(self._scenarios), np.zeros_like(activity)
        y, duals = solver.values_and_duals()
        values = (y * program.cost).reshape(self._scenarios, -1).sum(axis=1)
        duals = duals[self._linked].reshape(activity.shape)
        if (basic := solver.basic_variables()) is not None:
            rows = program.matrix @ y
            rows[self._linked] += shift
            # HiGHS's variable for a row is minus its activity.
            point = np.concatenate([y, -rows])[basic]
            below, above = self._least[basic] - point, self._most[basic] - point
            self._last = _Optimum(activity.copy(), values, duals, below, above)
        return values, duals


class Stacks:
    """The continuous recourse of a batch. `solve` gives None if some scenario has no optimum."""

    def __init__(self, batch: Batch, poll: Callable[[], None], slack: Floats | None = None) -> None:
        self._batch, self._poll, self._slack = batch, poll, slack
        size = max(1, batch.rows + batch.columns)
        step = 1 if size > ALONE_FROM else _STACK_SIZE // size
        self._spans = [slice(at, min(at + step, len(batch))) for at in range(0, len(batch), step)]
        self._live_limit = max(1, _LIVE_SIZE // (step * size))
        self._live: dict[int, _Stack] = {}
        self._bases: dict[int, Any] = {}
        self._linked = np.unique(batch.t_rows)
        self._matrices: dict[int, Any] = {}  # by number of scenarios, where W is the same in all

    def restart(self) -> None:
        self._live, self._bases = {}, {}

    def solve(self, activity: Varying) -> tuple[Floats, Floats] | None:
        """Each scenario's optimal value, and its duals on the rows that hold x."""
        linked = activity.select(self._linked).dense()
        values, duals = np.empty(len(linked)), np.empty(linked.shape)
        for at, span in enumerate(self._spans):
            self._poll()
            stack = self._live.get(at) or self._load(at)
            solved = stack.solve(linked[span])
            if solved is None:
                return None
            values[span], duals[span] = solved
            if at not in self._live:
                self._bases[at] = stack.solver.basis()
        return values, duals

    def _load(self, at: int) -> _Stack:
        span = self._spans[at]
        part, count = self._batch.take(span), span.stop - span.start
        if part.recourse.varies or count not in self._matrices:
            self._matrices[count] = part.stacked_recourse().tocsc()
        slack = 0.0 if self._slack is None else self._slack[span, None]
        stack = _Stack(stacked_program(part, 0.0, slack=slack, matrix=self._matrices[count]), count, self._linked)
        if at in self._bases:
            stack.solver.start_from(self._bases[at])
        elif self._live and count == self._spans[0].stop:
            stack.solver.start_from(self._live[len(self._live) - 1].solver.basis())
        if len(self._live) < self._live_limit:
            self._live[at] = stack
        return stack


class CheckedStacks:
    """The same job as `Stacks`, for numbers of very different sizes or for the user's own solver."""

    def __init__(self, batch: Batch, poll: Callable[[], None], opener: Opener, slack: Floats | None = None) -> None:
        self._batch, self._poll, self._opener = batch, poll, opener
        self._slack = np.zeros(len(batch)) if slack is None else slack
        step = max(1, _CHECKED_SIZE // max(1, batch.rows + batch.columns))
        self._spans = [slice(at, at + step) for at in range(0, len(batch), step)]
        self._live: dict[int, tuple[CheckedLP, Linear]] = {}
        self._linked = np.unique(batch.t_rows)

    def restart(self) -> None:
        self._live = {}

    def _stack(self, at: int) -> tuple[CheckedLP, Linear]:
        if at in self._live:
            return self._live[at]
        program = stacked_program(self._batch.take(self._spans[at]), 0.0, slack=self._slack[self._spans[at], None])
        accuracy = Tolerances(tolerances.EVALUATION_GAP, CostRange.of(program.cost).smallest)
        stack = CheckedLP(program, accuracy, self._opener, strict=True), program
        if len(self._live) * _CHECKED_SIZE < _LIVE_SIZE / 10:
            self._live[at] = stack
        return stack

    def solve(self, activity: Varying) -> tuple[Floats, Floats] | None:
        values, duals = np.empty(len(self._batch)), np.empty((len(self._batch), len(self._linked)))
        for at, span in enumerate(self._spans):
            self._poll()
            (solver, program), shift = self._stack(at), activity.dense(span)
            rows = np.arange(shift.size)
            solver.set_row_bounds(rows, program.row_lower - shift.ravel(), program.row_upper - shift.ravel())
            solved = solver.solve()
            if solved.status == "stopped":
                raise StoppedError("The solver stopped at a limit of its own. Raise it in solver_options.")
            if solved.values is None or solved.duals is None:
                return None
            if not solver.is_nearly_proved(solved):
                raise SolverError("The solver's duals do not prove a scenario's cost. Rescale the model.")
            values[span] = (solved.values * program.cost).reshape(len(shift), -1).sum(axis=1)
            duals[span] = solved.duals.reshape(shift.shape)[:, self._linked]
        return values, duals
