"""A program's scenarios as a table of numbers, and a decision's cost at points that are not in it."""

import copy
import sys
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from pyomo_ucb import tolerances
from pyomo_ucb.arrays import Floats, Ints
from pyomo_ucb.backends.mpi import SERIAL
from pyomo_ucb.certificates.order.copies import row_labels
from pyomo_ucb.certificates.order.series import Series, examine
from pyomo_ucb.certificates.tails.fitted import FittedTails
from pyomo_ucb.certificates.tails.stretching import Tails
from pyomo_ucb.fitting.scenarios import fit_of
from pyomo_ucb.inputs.features.history import Forecast, history_of
from pyomo_ucb.methods.recourse.continuous import Recourse
from pyomo_ucb.methods.recourse.evaluation import total_costs
from pyomo_ucb.methods.recourse.integer import batch_costs
from pyomo_ucb.methods.recourse.marked import policy_costs
from pyomo_ucb.methods.recourse.reformulation.simple import simple_batch_costs
from pyomo_ucb.methods.run.context import Run
from pyomo_ucb.program.batch import FIELDS, Batch, FirstStage
from pyomo_ucb.program.data.keys import has_keys, is_built
from pyomo_ucb.program.data.observations import Support
from pyomo_ucb.program.program import LinearProgram, Program
from pyomo_ucb.program.template import describe
from pyomo_ucb.program.units import units_of

Measure = Callable[[Batch, Floats], Floats]  # from scenarios and a decision to a number for each scenario


class Sample(ABC):
    """The same on every rank."""

    data: Floats
    names: Sequence[str]
    support: Support
    is_observed = False  # whether the columns are the user's own
    keeps_signs = True  # whether a column that has one sign throughout is taken to keep it
    is_dated = False  # whether the observations are known to be in time order
    is_slow = False  # whether evaluating one point takes long
    suits_fit = False  # whether a fitted distribution may stand for the tails
    stand_in: "Sample | None" = None  # the same scenarios in other columns, in which many points are quick to evaluate
    _measure: Measure

    @abstractmethod
    def costs_at(self, x: Floats, origins: Ints, points: Floats, run: Run) -> Floats:
        """The whole cost at each point, which is its origin's scenario altered. NaN where the model has no value."""

    def evaluating(self, measure: Measure) -> "Sample":
        """The same sample, whose `costs_at` are another function of the scenarios. The model must be linear."""
        other = copy.copy(self)
        other._measure, other.stand_in = measure, self.stand_in and self.stand_in.evaluating(measure)
        return other

    @cached_property
    def tails(self) -> Tails:
        return Tails(self.data, *self.support, self.keeps_signs)

    @cached_property
    def fitted(self) -> FittedTails:
        return FittedTails(self.data, self.support, self.names)

    @cached_property
    def labels(self) -> Ints:
        return row_labels(self.data)

    @cached_property
    def series(self) -> Series:
        """What the order of the observations shows in each column."""
        return examine(self.data, self.is_dated)

    def cost_of(self, x: Floats, costs: Floats, run: Run) -> "Cost":
        """The cost of the decision x, which has these `costs` on the observations."""
        return Cost(self, costs, x, run)

    def excess_of(self, x: Floats, other: Floats, excesses: Floats, run: Run) -> "Cost":
        """The cost of x less that of the other decision."""
        return Cost(self, excesses, x, run, other)


@dataclass(frozen=True)
class Cost:
    """A function of the observation whose mean is to be bounded: the cost of x, less that of the `other` if any."""

    rows: Sample
    observed: Floats
    x: Floats
    run: Run
    other: Floats | None = None

    def at(self, origins: Ints, points: Floats) -> Floats:
        """As `Sample.costs_at`. It is NaN also where the other decision has no finite cost."""
        costs = self.rows.costs_at(self.x, origins, points, self.run)
        if self.other is None:
            return costs
        subtracted = self.rows.costs_at(self.other, origins, points, self.run)
        return costs - np.where(np.isfinite(subtracted), subtracted, np.nan)


class _Observed(Sample):
    is_observed = True

    def __init__(self, program: Program) -> None:
        self._program, self._measure = program, _total_costs(program)
        self.data, self.names, self.support = program.data, program.columns, program.support
        # No rank holds more scenarios at once than its share of a program that is too large for one.
        self._most_at_once = -(-len(program) // program.comm.size) if program.is_bulky else sys.maxsize

    @cached_property
    def fitted(self) -> FittedTails:
        """`Smoothed` may have made the same fit. A builder's is left alone, as it may be of other columns."""
        known = None if is_built(self._program) else fit_of(self._program).distribution
        return FittedTails(self.data, self.support, self.names, known)

    def costs_at(self, x: Floats, origins: Ints, points: Floats, run: Run) -> Floats:
        starts = range(0, len(points), self._most_at_once)
        return np.concatenate([np.empty(0), *(self._costs(x, points[at:][: self._most_at_once], run) for at in starts)])

    def _costs(self, x: Floats, points: Floats, run: Run) -> Floats:
        program = self._program
        if not program.is_linear:
            return total_costs(program.at(points, comm=SERIAL), x, run.inner())
        template, costs = program.linear().require_template("This"), np.full(len(points), np.nan)
        defined = np.ones(len(points), dtype=bool)
        for part in template.maps.values():
            if part.curved:
                defined &= np.isfinite(part(points)).all(axis=1)
        if defined.any():
            costs[defined] = self._measure(template.batch(points[defined]), x)
        return costs


class _Coefficients(Sample):
    """Where a model hides its observations, the numbers that differ between its scenarios stand for them."""

    def __init__(self, program: LinearProgram) -> None:
        whole = program.opened().serial()
        self._batch, self._measure = whole.batch, _total_costs(whole if program.marks else program, whole.first)
        self._places: list[tuple[str, Ints]] = []
        shared = {"first_cost": whole.first.cost, "constant": np.array([whole.first.constant])}
        columns, self.names, offsets = [], [], []
        for name in (name for name in FIELDS if name != "integer"):
            part = getattr(self._batch, name)
            usable = np.flatnonzero(np.isfinite(part.values).all(axis=0) & (part.values != part.values[0]).any(axis=0))
            self._places.append((name, usable))
            columns.append(part.values[:, usable])
            self.names += [describe(self._batch, whole.first.names, name, at) for at in part.index[usable]]
            offsets.append(shared[name][part.index[usable]] if name in shared else np.zeros(len(usable)))
        self._offsets = np.concatenate(offsets)  # what the first stage holds of each cost
        self.data = np.hstack(columns) + self._offsets
        self.support = np.full(len(self.names), -np.inf), np.full(len(self.names), np.inf)

    def costs_at(self, x: Floats, origins: Ints, points: Floats, run: Run) -> Floats:
        batch, values, start = self._batch.take(origins), points - self._offsets, 0
        for name, usable in self._places:
            getattr(batch, name).values[:, usable] = values[:, start : start + len(usable)]
            start += len(usable)
        return self._measure(batch, x)


class _Costs(Sample):
    """For a nonlinear creator, of whose scenarios only the costs are known."""

    keeps_signs = False

    def __init__(self, costs: Floats) -> None:
        self.data, self.names = np.nan_to_num(costs, posinf=0.0)[:, None], ["the cost"]
        self.support = np.array([-np.inf]), np.array([np.inf])

    def costs_at(self, x: Floats, origins: Ints, points: Floats, run: Run) -> Floats:
        return points[:, 0]

    def excess_of(self, x: Floats, other: Floats, excesses: Floats, run: Run) -> Cost:
        """The sample is then one of the excesses themselves."""
        return self.cost_of(x, excesses, run)


def _total_costs(program: Program, first: FirstStage | None = None) -> Measure:
    """Collective."""
    if program.marks:
        return partial(policy_costs, program)
    return partial(_costs, first or program.first, units_of(program).decision)


def _costs(first: FirstStage, units: Floats, batch: Batch, x: Floats) -> Floats:
    costs = simple_batch_costs(batch, first, units, x)
    if costs is None:
        costs = batch_costs(Recourse(batch, first, units, is_for_once=True), x, tolerances.LENIENCY)
    return costs + first.cost @ x + first.constant


def sample_of(program: Program, costs: Floats) -> Sample:
    """`costs` are those of the decision in hand. Collective."""
    if program.observations is None and not program.is_linear:
        return _Costs(costs)
    return program.cache.get("sample", lambda: _sample_of(program))


def _sample_of(program: Program) -> Sample:
    observations, history = program.observations, history_of(program.source)
    # A forecast's errors and imputed values are known only in the user's own columns.
    needs_columns = observations is not None and (
        isinstance(observations, Forecast) or observations.recorded is not None
    )
    sample: Sample
    if observations is None or (not needs_columns and has_keys(program)):
        sample = _Coefficients(program.linear())
    else:
        sample = _Observed(program)
        if is_built(program) and np.isinf(program.support[1]).all() and not program.is_bulky:
            sample.stand_in = _Coefficients(program.linear())  # which spares building a model for each point
    sample.is_dated = history is not None and bool(history.times)
    sample.is_slow = not program.is_linear or program.linear().has_integer_recourse
    # A forecast's scenarios are fitted already, and a second fit would hide how little its errors are known.
    sample.suits_fit = not sample.is_slow and not isinstance(observations, Forecast)
    return sample
