"""One subproblem of progressive hedging: a batch of scenarios with its own copy of the decision.

The proximal terms are piecewise linear, with pieces that double in length from a width that follows the size of
the steps. So a subproblem is a warm-started LP, or a MILP: HiGHS has no MIQP, and its QP solver can cycle.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from pyomo_ucb import tolerances
from pyomo_ucb.arrays import Floats
from pyomo_ucb.backends.external.engine import ExternalEngine
from pyomo_ucb.backends.linear.highs import SMALL_SEARCH
from pyomo_ucb.backends.linear.solver import CheckedSolver
from pyomo_ucb.backends.model import Affine, Model
from pyomo_ucb.methods.recourse.scenarios import Copies
from pyomo_ucb.methods.run.context import Run
from pyomo_ucb.methods.run.solvers import open_model
from pyomo_ucb.program.program import Program
from pyomo_ucb.program.units import cost_unit, units_of

_ENDS = np.concatenate([[0.0], 2.0 ** np.arange(8)])  # of the pieces, in widths; the last piece goes on
_LENGTHS = np.append(np.diff(_ENDS)[:-1], np.inf)
_SLOPES = (_ENDS[1:] + _ENDS[:-1]) / 2


@dataclass(frozen=True)
class Pull:
    """`Σ strength/2 · (v - centre)²`, followed closely for steps from `width` to a hundred times that."""

    centre: Floats
    strength: Floats
    width: Floats


@dataclass(frozen=True)
class Reply:
    status: str
    x: Floats | None
    costs: Floats
    bound: float


@dataclass(frozen=True)
class Search:
    """`linear·x + weights·costs >= reply.bound`, for the scenarios from `start` on."""

    start: int
    linear: Floats
    weights: Floats
    reply: Reply


class Epigraph:
    """Stands in for scenarios where the objective has terms: one cost, held from below by cuts."""

    def add_to(self, model: Model, x: Affine) -> Affine:
        return model.variables("terms")


class Bundle:
    """Minimises `linear·x + weights·costs`, with or without pulls. `span` are its scenarios, `mass` their share."""

    def __init__(self, program: Program, run: Run, scenarios: Copies, span: slice, mass: float, moving: bool) -> None:
        self.span, self.mass = span, mass
        self.last_search: Search | None = None
        self._program, self._run, self._unit, self._moving = program, run, cost_unit(program), moving
        self._model = model = Model()
        self._x = program.first.add_to(model)
        self._costs = scenarios.add_to(model, self._x) / self._unit
        if moving:  # the pull may hold a cost above the least that the recourse allows
            named = model.variables("cost", len(self._costs))
            model.constrain("cost", named - self._costs, lower=0.0)
            self._costs = named
        self._held = model.copy()
        pulled = Affine.stack([self._x, self._costs]) if moving else self._x
        pieces = self._held.variables("pull", len(pulled) * 2 * len(_SLOPES), 0.0)
        sums = sp.kron(sp.eye_array(len(pulled)), np.repeat([1.0, -1.0], len(_SLOPES))[None])
        self._held.constrain("pull", pulled - pieces.premultiplied(sums), 0.0, 0.0)
        self._rows = sum(len(rows.body) for rows in model.rows) + np.arange(len(pulled))

    def _open(self, model: Model) -> CheckedSolver | ExternalEngine:
        accuracy = units_of(self._program).tolerances(self._run.options.gap).share(0.1).in_units(self._unit)
        if model.integer.any():
            accuracy = accuracy.share(2).at_least(0.1 * tolerances.RELAXED_GAP)
        return open_model(model, self._run, accuracy, mip_max_nodes=2000, **SMALL_SEARCH)

    @cached_property
    def _free(self) -> CheckedSolver | ExternalEngine:
        return self._open(self._model)

    @cached_property
    def _pulled(self) -> CheckedSolver | ExternalEngine:
        return self._open(self._held)

    def learn(self, x: Floats, costs: Floats) -> None:
        """Hear of a decision at which its scenarios have these costs."""

    def add_cut(self, x: Floats, value: float, slope: Floats) -> None:
        """For an Epigraph: its cost is at least `value + slope·(u - x)` at every u."""
        row = self._costs - (slope @ self._x + (value - slope @ x)) / self._unit
        for solver, model in ((self._free, self._model), (self._pulled, self._held)):
            solver.add_rows(row.coefficients(model.size), -row.offset)

    def _solve(self, solver: CheckedSolver | ExternalEngine, linear: Floats, weights: Floats, prove: bool) -> Reply:
        columns = self._model.size
        cost = self._costs.coefficients(columns).T @ weights
        cost[: len(linear)] += linear / self._unit
        solver.set_costs(np.arange(columns), cost)
        solved = solver.solve(search=True) if prove else solver.suggest()
        bound = (solved.bound + float(weights @ self._costs.offset)) * self._unit
        if solved.values is None:
            return Reply(solved.status, None, np.empty(0), bound)
        return Reply(solved.status, self._x.value(solved.values), self._costs.value(solved.values) * self._unit, bound)

    def relaxed(self, linear: Floats, weights: Floats) -> Reply:
        """Without pulls: its bound is this batch's part of the Lagrangian bound."""
        self.last_search = None
        reply = self._solve(self._free, linear, weights, prove=True)
        self.last_search = Search(self.span.start, linear, weights, reply)
        return reply

    def pulled(self, linear: Floats, weights: Floats, decision: Pull, costs: Pull) -> Reply:
        unit, solver = self._unit, self._pulled
        centre, strength, width = decision.centre, decision.strength / unit, decision.width
        if self._moving:
            centre = np.concatenate([centre, costs.centre / unit])
            strength, width = np.append(strength, costs.strength * unit), np.append(width, costs.width / unit)
        columns = np.arange(self._model.size, self._held.size)
        solver.set_row_bounds(self._rows, centre, centre)
        for widened in width * 30.0 ** np.arange(8)[:, None]:  # the last piece's slope may be too low to hold x
            solver.set_bounds(columns, np.zeros(len(columns)), np.outer(widened, np.tile(_LENGTHS, 2)).ravel())
            solver.set_costs(columns, np.outer(strength * widened, np.tile(_SLOPES, 2)).ravel())
            answer = self._solve(solver, linear, weights, prove=False)
            if answer.status != "unbounded":
                break
        return answer
