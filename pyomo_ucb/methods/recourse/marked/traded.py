"""The recourse problems at one decision, in which cost is traded against the marked constraints."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from pyomo_ucb import tolerances
from pyomo_ucb.arrays import Bools, Floats
from pyomo_ucb.backends.linear.highs import Highs
from pyomo_ucb.backends.linear.solver import CheckedSolver
from pyomo_ucb.backends.model import Affine, Model
from pyomo_ucb.errors import SolverError, UnboundedError
from pyomo_ucb.methods.recourse.continuous import Recourse
from pyomo_ucb.methods.recourse.integer import batch_costs
from pyomo_ucb.methods.recourse.marked.outcomes import Outcomes
from pyomo_ucb.program.batch import Batch, Varying
from pyomo_ucb.program.constraints.requirements import MarkedProgram

_CHUNK_SIZE = 6000  # rows and columns in one LP
TIGHT_HIGHS = partial(
    Highs, primal_feasibility_tolerance=tolerances.FEASIBILITY, dual_feasibility_tolerance=tolerances.FEASIBILITY
)


def chunks_of(batch: Batch) -> Iterator[slice]:
    """Runs of scenarios that are solved side by side in one LP. An integer recourse is solved alone."""
    step = 1 if batch.integer_columns().any() else max(1, _CHUNK_SIZE // max(1, batch.rows + batch.columns))
    return (slice(start, start + step) for start in range(0, len(batch), step))


class TradedRecourse:
    """A live solver for a few scenarios at the decision x. `thresholds` are those of a `Policy`. Not collective."""

    def __init__(self, marked: MarkedProgram, batch: Batch, x: Floats, thresholds: Mapping[str, float]) -> None:
        self._marked, self._x, self._thresholds = marked, x, thresholds
        self._bounds = marked.requirements.bounds(batch)
        self._feasible = np.ones(len(batch), dtype=bool)
        self.premiums = np.zeros((len(batch), len(marked.requirements)))  # what it costs to meet a chance constraint
        self._load(batch)
        if not self._is_feasible():
            self._load_feasible(batch)

    def _is_feasible(self) -> bool:
        """The first solve, from whose basis the others start."""
        objective = self._costs.coefficients(self._width).sum(axis=0)
        self._solver.set_costs(np.arange(self._width), np.asarray(objective))
        return self._solver.solve().status != "infeasible"

    def _load(self, batch: Batch) -> None:
        requirements, sides = self._marked.requirements, len(self._marked.sizes)
        model, self._count = Model(), len(batch)
        self._costs, self._g = requirements.add_to(model, Affine.of(self._x), batch)
        self._columns = batch.columns
        self._charged: list[Affine] = []  # for each requirement, what its multiplier applies to in each scenario
        self._switches: dict[int, range] = {}  # the columns that let a chance constraint be broken
        for at, requirement in enumerate(requirements):
            own = [self._g[side::sides] for side in requirement.sides]
            if requirement.kind == "expectation":
                self._charged.append(own[0])
                continue
            excess = model.variables("excess", len(batch), lower=0.0)
            for g in own:
                model.constrain("excess", g - excess, upper=self._thresholds.get(requirement.label, 0.0))
            self._charged.append(excess / requirement.tail if requirement.kind == "cvar" else excess)
            if requirement.kind == "chance" and requirements.has_recourse[requirement.sides].any():
                self._switches[at] = model.blocks[-1][1]
        model.variables("unused", 1, 0.0, 0.0)  # so that a model without recourse is not empty
        self._width = model.size
        self._solver = CheckedSolver(model.linear(), opener=TIGHT_HIGHS)

    def _load_feasible(self, batch: Batch) -> None:
        """Leave out the infeasible scenarios, and widen the rows of the others by what rounding may need."""
        marked = self._marked
        ordinary = batch.select(marked.requirements.ordinary)
        free = replace(ordinary, cost=Varying.fixed(np.zeros(batch.columns), len(batch)))
        self._feasible = batch_costs(Recourse(free, marked.first, marked.units), self._x, tolerances.LENIENCY) < np.inf
        if not self._feasible.any():
            return
        batch = batch.take(np.flatnonzero(self._feasible))
        widths = np.zeros((len(batch), batch.rows))
        widths[:, marked.requirements.ordinary] = (
            1 + np.abs(batch.activity(self._x).dense())[:, marked.requirements.ordinary]
        )
        for slack in (0.0, tolerances.FEASIBILITY, tolerances.LENIENCY):
            lower, upper = batch.row_lower.dense() - slack * widths, batch.row_upper.dense() + slack * widths
            self._load(replace(batch, row_lower=Varying.of(lower), row_upper=Varying.of(upper)))
            if self._is_feasible():
                return
        raise SolverError("HiGHS finds a recourse problem both feasible and infeasible. Rescale the model.")

    def outcomes(self, multipliers: Mapping[str, float]) -> Outcomes:
        """Under one rule of a `Policy`."""
        costs, excess = np.full(len(self._feasible), np.inf), np.full(self._bounds.shape, np.inf)
        if self._feasible.any():
            values, first = self._best(multipliers), self._marked.first
            costs[self._feasible] = self._costs.value(values) + first.cost @ self._x + first.constant
            excess[self._feasible] = self._g.value(values).reshape(self._count, -1)
        return Outcomes(costs, excess, self._bounds)

    def within(self, allowances: Floats) -> Floats:
        """Scenarios × recourse variables: the cheapest recourse whose g is at most `allowances`."""
        g = self._g - (allowances + tolerances.FEASIBILITY * self._marked.sizes).ravel()
        self._solver.add_rows(g.coefficients(self._width), upper=-g.offset)
        values = self._minimised(*self._objectives({}))
        return values[: self._count * self._columns].reshape(self._count, self._columns)

    def _objectives(self, multipliers: Mapping[str, float]) -> tuple[Affine, Affine]:
        """Each scenario's Lagrangian; and the same with a small reward for a lower g, which breaks ties."""
        marked, objective = self._marked, self._costs
        ties = Affine.of(np.zeros(self._count))
        for requirement, charged in zip(marked.requirements, self._charged, strict=True):
            if requirement.kind == "chance" or not marked.requirements.has_recourse[requirement.side]:
                continue
            multiplier = multipliers.get(requirement.label, 0.0)
            objective = objective + multiplier * charged
            ties = ties + multiplier * charged + marked.least_rates[requirement.side] * self._side(requirement.side)
        return objective + tolerances.TIE_BREAK * ties, objective

    def _side(self, side: int) -> Affine:
        return self._g[side :: len(self._marked.sizes)]

    def _best(self, multipliers: Mapping[str, float]) -> Floats:
        """Chance constraints are taken up one by one, the one with the highest multiplier first."""
        requirements, objectives = self._marked.requirements, self._objectives(multipliers)
        for at in self._switches:
            self._impose(at, np.zeros(self._count, dtype=bool))
        values = self._minimised(*objectives)
        for at in sorted(self._switches, key=lambda at: -multipliers.get(requirements[at].label, np.inf)):
            before = objectives[1].value(values)
            least = self._charged[at].value(self._minimised(self._charged[at]))
            can_hold = least <= self._marked.sizes[requirements[at].sides].min() * tolerances.VIOLATION
            self._impose(at, can_hold, least)
            premiums = objectives[1].value(self._minimised(*objectives)) - before
            self.premiums[self._feasible, at] = np.where(can_hold, premiums, np.inf)
            most = multipliers.get(requirements[at].label, np.inf) + tolerances.LENIENCY * (1 + np.abs(before))
            self._impose(at, can_hold & (premiums <= most), least)
            values = self._minimised(*objectives)
        return values

    def _impose(self, at: int, where: Bools, least: Floats | float = 0.0) -> None:
        upper = np.where(where, np.maximum(least, 0.0), np.inf)
        self._solver.set_bounds(np.array(self._switches[at]), np.zeros(self._count), upper)

    def _minimised(self, *objectives: Affine) -> Floats:
        """The solution for the first of these objectives that is bounded."""
        for objective in objectives:
            costs = objective.coefficients(self._width).sum(axis=0)
            self._solver.set_costs(np.arange(self._width), np.asarray(costs))
            solved = self._solver.solve()
            if solved.values is not None and solved.status == "optimal":
                return solved.values
        if solved.status == "unbounded":
            raise UnboundedError(
                "Under the multipliers of its marked constraints, the recourse of a scenario is unbounded. Bound the "
                "recourse variables in those constraints."
            )
        raise SolverError(f"At this decision, a recourse problem is {solved.status}. Rescale the model.")
