"""A program's scenarios as a table of numbers, and a decision's cost on rows that are not in it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pyomo_ucb import tolerances
from pyomo_ucb.arrays import Bools, Floats, Ints
from pyomo_ucb.backends.mpi import SERIAL
from pyomo_ucb.certificates.copies import row_labels
from pyomo_ucb.certificates.series import Series, examine
from pyomo_ucb.certificates.tails import Tails
from pyomo_ucb.inputs.features.history import history_of
from pyomo_ucb.methods.recourse.continuous import Recourse
from pyomo_ucb.methods.recourse.evaluation import total_costs
from pyomo_ucb.methods.recourse.integer import batch_costs
from pyomo_ucb.methods.run.context import Run
from pyomo_ucb.program.batch import FIELDS, Batch, FirstStage
from pyomo_ucb.program.observations import Support
from pyomo_ucb.program.program import LinearProgram, Program
from pyomo_ucb.program.template import describe
from pyomo_ucb.program.units import units_of


@dataclass(frozen=True)
class Cost:
    """A function of the observation whose mean is to be bounded: a decision's cost, or its excess over another's."""

    observed: Floats
    at: Callable[[Ints, Floats], Floats]  # as `Sample.costs_at`, from the origins and the points


class Sample(ABC):
    """The same on every rank. `signless` columns are net of some constant, so that their sign means nothing."""

    data: Floats
    names: Sequence[str]
    support: Support
    signless: Bools | None = None
    is_dated: bool = False  # whether the observations are known to be in time order
    is_slow: bool = False  # whether evaluating one point takes long

    @abstractmethod
    def costs_at(self, x: Floats, origins: Ints, points: Floats, run: Run) -> Floats:
        """The whole cost at each point, which is its origin's row altered. NaN where the model has no value there."""

    @cached_property
    def tails(self) -> Tails:
        return Tails(self.data, *self.support, self.signless)

    @cached_property
    def labels(self) -> Ints:
        return row_labels(self.data)

    @cached_property
    def series(self) -> Series:
        """What the order of the observations shows in each column."""
        return examine(self.data, self.is_dated)

    def cost_of(self, x: Floats, costs: Floats, run: Run) -> Cost:
        """The cost of the decision x, which has these `costs` on the observations."""
        return Cost(costs, lambda origins, points: self.costs_at(x, origins, points, run))

    def excess_of(self, x: Floats, other: Floats, excesses: Floats, run: Run) -> Cost:
        """The cost of x less that of the other decision. It is NaN at a point where the other has no finite cost."""

        def at(origins: Ints, points: Floats) -> Floats:
            subtracted = self.costs_at(other, origins, points, run)
            return self.costs_at(x, origins, points, run) - np.where(np.isfinite(subtracted), subtracted, np.nan)

        return Cost(excesses, at)


class _Observed(Sample):
    def __init__(self, program: Program) -> None:
        self._program, self._units = program, units_of(program).decision
        self.data, self.names, self.support = program.data, program.columns, program.support

    def costs_at(self, x: Floats, origins: Ints, points: Floats, run: Run) -> Floats:
        program = self._program
        if not program.is_linear:
            return total_costs(program.at(points, comm=SERIAL), x, run.inner())
        template, costs = program.linear().require_template("This"), np.full(len(points), np.nan)
        defined = np.ones(len(points), dtype=bool)
        for part in template.maps.values():
            if part.curved:
                defined &= np.isfinite(part(points)).all(axis=1)
        if defined.any():
            costs[defined] = _costs(template.batch(points[defined]), program.first, self._units, x)
        return costs


class _Coefficients(Sample):
    """A creator hides its observations, so the numbers that differ between its scenarios stand for them."""

    def __init__(self, program: LinearProgram) -> None:
        whole = program.opened().serial()
        self._first, self._batch, self._units = whole.first, whole.batch, units_of(program).decision
        self._places: list[tuple[str, Ints]] = []
        columns, self.names, signless = [np.empty((len(whole), 0))], [], []
        for name in (name for name in FIELDS if name != "integer"):
            part = getattr(self._batch, name)
            usable = np.flatnonzero(np.isfinite(part.values).all(axis=0) & (part.values != part.values[0]).any(axis=0))
            self._places.append((name, usable))
            columns.append(part.values[:, usable])
            self.names += [describe(self._batch, whole.first.names, name, at) for at in part.index[usable]]
            signless += [name in ("first_cost", "constant")] * len(usable)
        self.data, self.signless = np.hstack(columns), np.array(signless, dtype=bool)
        self.support = np.full(len(signless), -np.inf), np.full(len(signless), np.inf)

    def costs_at(self, x: Floats, origins: Ints, points: Floats, run: Run) -> Floats:
        batch, start = self._batch.take(origins), 0
        for name, usable in self._places:
            getattr(batch, name).values[:, usable] = points[:, start : start + len(usable)]
            start += len(usable)
        return _costs(batch, self._first, self._units, x)


class _Costs(Sample):
    """For a nonlinear creator, of whose scenarios only the costs are known."""

    def __init__(self, costs: Floats) -> None:
        self.data, self.names = np.nan_to_num(costs, posinf=0.0)[:, None], ["the cost"]
        self.support, self.signless = (np.array([-np.inf]), np.array([np.inf])), np.ones(1, dtype=bool)

    def costs_at(self, x: Floats, origins: Ints, points: Floats, run: Run) -> Floats:
        return points[:, 0]

    def excess_of(self, x: Floats, other: Floats, excesses: Floats, run: Run) -> Cost:
        """The sample is then one of the excesses themselves."""
        return self.cost_of(x, excesses, run)


def _costs(batch: Batch, first: FirstStage, units: Floats, x: Floats) -> Floats:
    return (
        batch_costs(Recourse(batch, first, units, is_for_once=True), x, tolerances.LENIENCY)
        + first.cost @ x
        + first.constant
    )


def sample_of(program: Program, costs: Floats) -> Sample:
    """`costs` are those of the decision in hand. Collective."""
    if program.observations is None and not program.is_linear:
        return _Costs(costs)
    return program.cache.get("sample", lambda: _sample_of(program))


def _sample_of(program: Program) -> Sample:
    sample = _Observed(program) if program.observations is not None else _Coefficients(program.linear())
    history = history_of(program.source)
    sample.is_dated = history is not None and bool(history.times)
    sample.is_slow = not program.is_linear or program.linear().has_integer_recourse
    return sample
