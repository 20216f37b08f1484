"""The optimal value of the sample problem under one resample after another.

A resample changes only the weights, so all of them share one extensive form and its bases, or one set of cuts.
That keeps the constraints of the scenarios left out: where those might bind, the resample is solved by itself.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from pyomo_ucb import tolerances
from pyomo_ucb.ambiguity.base import FixedWeights
from pyomo_ucb.arrays import Bools, Floats
from pyomo_ucb.backends.linear.highs import Highs
from pyomo_ucb.backends.linear.solver import CheckedSolver
from pyomo_ucb.backends.mpi import SERIAL, Comm
from pyomo_ucb.errors import UnboundedError
from pyomo_ucb.methods.lshaped.cut_model import cut_model
from pyomo_ucb.methods.minimise import minimise
from pyomo_ucb.methods.recourse.diagnose import infeasibility, joint_program
from pyomo_ucb.methods.run.context import Run
from pyomo_ucb.methods.run.solvers import decisive_options, is_external
from pyomo_ucb.methods.run.task import Task
from pyomo_ucb.program.program import LinearProgram, Program
from pyomo_ucb.program.units import cost_unit, units_of

_SMALL = 60_000  # nonzeros, up to which an extensive form is the faster
_MOST_CELLS = 1_000_000  # variables times scenarios, up to which a basis is tested on all resamples at once


@dataclass
class _Vertex:
    """An optimal basis. It stays optimal for the weights w with `margins·w >= 0`."""

    costs: Floats  # of each scenario
    margins: Floats
    pulls: Floats  # `pulls·w` are the forces on x of the scenarios `pulling`, which must vanish with their weights
    pulling: np.ndarray
    hits: int = 0

    def serves(self, weights: Floats) -> Bools:
        loose = (np.abs(weights @ self.pulls.T) <= tolerances.FEASIBILITY) | (weights[:, self.pulling] > 0)
        return np.asarray((weights @ self.margins.T >= -tolerances.FEASIBILITY).all(axis=1) & loose.all(axis=1))


class _SharedForm:
    """For a program in usual units, in which a tolerance on the reduced costs checks the duals."""

    def __init__(self, program: LinearProgram) -> None:
        first, self._unit = program.first, cost_unit(program)
        self._batch = batch = program.batch
        self._form = form = replace(joint_program(first, batch), constant=0.0)
        self._solver, count = Highs(form, presolve="off", dual_feasibility_tolerance=tolerances.FEASIBILITY), len(batch)
        index = np.arange(count * batch.columns), np.repeat(np.arange(count), batch.columns)
        own = sp.csr_array((batch.cost.dense().ravel(), index), (len(index[0]), count))
        self._costs = (
            sp.vstack([sp.csr_array((first.cost + batch.first_cost.dense()).T), own], format="csr") / self._unit
        )
        self._constants = first.constant + batch.constant.dense()[:, 0]
        self._matrix = sp.hstack([form.matrix, -sp.eye_array(len(form.row_lower))], format="csc")
        self._lower, self._upper = np.append(form.lower, form.row_lower), np.append(form.upper, form.row_upper)
        technology = sp.coo_array(batch.stacked_technology())
        index = (
            technology.row // max(batch.rows, 1) * len(first) + technology.col,
            len(first.row_lower) + technology.row,
        )
        self._forces = sp.csr_array((technology.data, index), (count * len(first), len(form.row_lower)))
        self._owners = np.repeat(np.arange(count), len(first))
        self._vertices: list[_Vertex] = []
        self._worth_testing = self._matrix.shape[1] * count <= _MOST_CELLS

    def _run(self, weights: Floats) -> bool:
        self._solver.set_costs(np.arange(self._costs.shape[0]), self._costs @ weights)
        return self._solver.run() == "optimal"

    def values(self, weights: Floats) -> Floats:
        """NaN for a resample that needs a solve of its own."""
        values, left = np.full(len(weights), np.nan), np.arange(len(weights))

        def without_those_served(vertex: _Vertex) -> np.ndarray:
            served = vertex.serves(weights[left])
            values[left[served]] = weights[left[served]] @ vertex.costs
            vertex.hits += int(served.sum())
            return left[~served]

        self._vertices.sort(key=lambda vertex: -vertex.hits)
        for known in self._vertices:
            left = without_those_served(known) if len(left) else left
        while len(left):
            at, vertex = left[0], None
            # A little weight on the scenarios left out gives them their optimal recourse, as others will need.
            if self._worth_testing and self._run(weights[at] + 1e-5 / len(weights[at])):
                vertex = self._vertex()
            if vertex is not None:
                self._vertices.append(vertex)
                left = without_those_served(vertex)
                hits = sum(each.hits for each in self._vertices)
                self._worth_testing = len(self._vertices) < 150 + hits / 3
            if len(left) and left[0] == at:
                values[at], left = self._value(weights[at]), left[1:]
        return values

    def _value(self, weights: Floats) -> float:
        if not self._run(weights):
            return np.nan
        if (
            np.abs(self._forces @ self._solver.values_and_duals()[1])[weights[self._owners] == 0].max(initial=0)
            > tolerances.FEASIBILITY
        ):
            return np.nan
        return self._solver.objective * self._unit + float(weights @ self._constants)

    def _vertex(self) -> _Vertex | None:
        from scipy.sparse.linalg import splu

        values, basic = self._solver.values(), self._solver.basic()
        point = np.append(values, self._form.matrix @ values)
        costs = np.zeros((len(point), self._costs.shape[1]))
        costs[: len(values)] = self._costs.toarray()
        try:
            duals = splu(self._matrix[:, basic]).solve(costs[basic], "T") if basic.any() else costs[:0]
        except (RuntimeError, ValueError):  # a singular basis
            return None
        reduced, movable = costs - self._matrix.T @ duals, ~basic & (self._lower < self._upper)
        at_lower = np.isfinite(self._lower) & (point - self._lower <= self._upper - point)
        at_upper = np.isfinite(self._upper) & ~at_lower
        margins = np.vstack([reduced[movable & ~at_upper], -reduced[movable & ~at_lower]])
        pulls = self._forces @ duals
        pulls[np.arange(len(pulls)), self._owners] = 0.0
        pulling = np.abs(pulls).max(axis=1) > tolerances.FEASIBILITY
        own = values @ costs[: len(values)] * self._unit + self._constants
        return _Vertex(
            own, margins[margins.min(axis=1) < -tolerances.FEASIBILITY], pulls[pulling], self._owners[pulling]
        )


class Resampler:
    """`quick` says whether a resample takes well under a second. Making one is collective.

    Each rank solves resamples of its own, unless it would have to hold too much for that. The ranks then solve
    them `together`, and `values` is collective.
    """

    def __init__(self, program: Program, run: Run, size: int) -> None:
        program, is_large_part = program.opened(), 8 * size >= len(program)
        self.together = program.is_bulky and (program.is_spread or is_large_part)
        self._program, self._run = program if self.together else program.serial(), run
        program = program if program.is_bulky else self._program  # measuring a program builds its scenarios
        is_left_to_us = run.options.method == "auto" and not is_external(run) and not decisive_options(run)
        entries = program.nonzeros if is_left_to_us else np.inf
        self._direct = entries * size / len(program) <= _SMALL
        self._accuracy = units_of(program).tolerances(run.options.gap)
        continuous = is_left_to_us and not program.has_integers and units_of(program).is_usual
        alike = continuous and is_large_part  # a small resample shares too little with the others
        self.quick = continuous and entries <= _SMALL and (alike or entries < 5000)
        self._shared = _SharedForm(program.linear()) if self.quick and not program.is_bulky else None
        self._by_cuts = alike and not self._direct and len(program) <= 1000

    def values(self, weights: Floats) -> Floats:
        """A proved lower bound on the optimum for each row of weights; -inf where it is unbounded."""
        if self._direct and self.together:
            return self._in_turns(weights)
        values = np.full(len(weights), np.nan) if self._shared is None else self._shared.values(weights)
        for at in np.flatnonzero(np.isnan(values)):
            if self._direct:
                values[at] = self._directly(self._part(weights[at]))
                continue
            try:
                with self._program.comm.guard():
                    values[at] = self._minimised(weights[at])
            except UnboundedError:
                values[at] = -np.inf
        return values

    def _part(self, weights: Floats, comm: Comm | None = None) -> Program:
        used = np.flatnonzero(weights)
        return replace(self._program.take(used, comm), probabilities=weights[used])

    def _in_turns(self, weights: Floats) -> Floats:
        """Each rank fetches the scenarios of one small resample at a time."""
        comm, values = self._program.comm, []
        for start in range(0, len(weights), comm.size):
            at = start + comm.rank
            part = self._part(weights[at] if at < len(weights) else np.zeros(0), SERIAL)
            values += comm.allgather(self._directly(part) if len(part) else np.nan)
        return np.array(values[: len(weights)])

    def _minimised(self, weights: Floats) -> float:
        program = self._program
        run = self._run.inner(program.comm)
        if self._by_cuts:
            solution = minimise(Task.of(program, FixedWeights(weights)), run.built_in(method="lshaped"), len(program))
            self._by_cuts = not cut_model(program.linear(), len(program)).has_cut_off
            if self._by_cuts:
                return solution.bound
        solution = minimise(Task.of(self._part(weights)), run)
        for note in run.notes:
            self._run.note(note)
        return solution.bound

    def _directly(self, part: Program) -> float:
        form = joint_program(part.first, part.linear().batch, part.probabilities)
        solved = CheckedSolver(form, self._accuracy).solve(search=bool(form.integer_mask.any()))
        if solved.status == "infeasible":
            raise infeasibility(part.linear())
        return solved.bound
