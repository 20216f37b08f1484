"""`Program`: a two-stage problem as it is at the start of a solve, with its scenarios spread over ranks."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, Protocol, Self, TypeVar

import numpy as np

from pyomo_ucb import limits
from pyomo_ucb.arrays import Floats, Ints
from pyomo_ucb.backends.mpi import SERIAL, Comm
from pyomo_ucb.errors import ModelError, NonlinearError
from pyomo_ucb.program.batch import Batch, FirstStage, Varying, stack, with_bound_rows
from pyomo_ucb.program.cache import Cache, once_a_program
from pyomo_ucb.program.constraints.marks import Mark
from pyomo_ucb.program.data.observations import Observations, Support, row_name
from pyomo_ucb.program.data.recorded import Recorded
from pyomo_ucb.program.template import Template
from pyomo_ucb.service import Policy

T = TypeVar("T")

_NEEDS_UNCERTAIN = (
    "{} needs the observations themselves, and a scenario creator hides them. "
    "Name the mutable Params that hold them: from_creator(..., uncertain=[...])."
)


@dataclass(frozen=True)
class ScenarioModel:
    """A Pyomo model of one scenario, and its first-stage variables in the program's order."""

    model: Any
    first_stage: list[Any]


class Source(Protocol):
    """What a program may ask of the problem that it came from."""

    def _scenario_model(self, name: str | None, row: Floats | None) -> ScenarioModel: ...

    def _scenario_text(self, name: str | None, row: Floats | None) -> list[Any]: ...

    def _scenario_batch(self, name: str, first: FirstStage) -> Batch: ...


@dataclass(frozen=True, eq=False, kw_only=True)
class Program(ABC):
    """A minimisation: a maximiser's objective is already negated, and `sense` is -1.

    It is a `LinearProgram`, which has arrays, or a `NonlinearProgram`, which has only the user's models. No other
    code asks for the class. Work that needs the arrays calls `linear()`, and a shortcut first asks `is_linear`.
    """

    is_linear: ClassVar[bool]  # whether `linear()` has arrays to give

    source: Source
    comm: Comm
    sense: int
    first: FirstStage
    probabilities: Floats
    observations: Observations | None = None
    columns: tuple[str, ...] = ()
    support: Support = (np.empty(0), np.empty(0))
    names: tuple[str, ...] = ()  # of a creator's scenarios
    expressions: Any = None  # the `NamedExpressions` of the one model that serves every scenario, if there is one
    fixed: Mapping[str, float] = field(default_factory=dict)  # the first-stage values that `fixing` has set
    notes: tuple[str, ...] = ()
    is_enumerated: bool = False  # whether the scenarios are known to be a whole distribution, and no sample
    label: Callable[[int], str] | None = None  # what errors call a scenario, if not its name or row
    template: Template | None = None  # a linear model as a function of the observation
    arrays: Batch | None = None  # this rank's linear scenarios, where no template makes them
    marks: tuple[Mark, ...] = ()  # the constraints that hold across scenarios, and not in each
    policy: Policy | None = None  # how a scenario's recourse trades its cost against those, once that is decided
    cache: Cache = field(default_factory=Cache, init=False, repr=False)

    def __len__(self) -> int:
        return len(self.probabilities)

    @abstractmethod
    def linear(self) -> "LinearProgram":
        """This program, or the error that names its nonlinear term."""

    @property
    def sense_name(self) -> str:
        return "minimize" if self.sense == 1 else "maximize"

    @property
    def owned(self) -> range:
        """This rank's scenarios."""
        return self.comm.share(len(self))

    @property
    def equally_likely(self) -> bool:
        return bool(np.ptp(self.probabilities) <= 1e-9 * self.probabilities[0])

    def following(self, policy: Policy | None) -> Self:
        """The program on which to evaluate a decision that came with this policy."""
        return replace(self, policy=policy) if self.marks and policy is not self.policy else self

    def name(self, scenario: int) -> str:
        """A scenario, as an error message calls it."""
        if self.label is not None:
            return self.label(scenario)
        return f"scenario {self.names[scenario]}" if self.names else row_name(scenario)

    def require_observations(self, who: str) -> Observations:
        if self.observations is None:
            raise ModelError(_NEEDS_UNCERTAIN.format(who))
        return self.observations

    @cached_property
    def data(self) -> Floats:
        """All N observations, on every rank."""
        return self.require_observations("This").rows(range(len(self)))

    @property
    def recorded(self) -> Recorded | None:
        """What the table held, if some values in `data` are imputed."""
        return None if self.observations is None else self.observations.recorded

    def observation(self, scenario: int) -> dict[str, float]:
        """One row by name; empty where a creator hides it."""
        if self.observations is None:
            return {}
        row = self.observations.rows(range(scenario, scenario + 1))[0]
        return dict(zip(self.columns, row.tolist(), strict=True))

    def scenario_key(self, scenario: int) -> tuple[str | None, Floats | None]:
        """The name or else the row by which the source knows a scenario."""
        return (self.names[scenario], None) if self.names else (None, self.data[scenario])

    def scenario_model(self, scenario: int) -> ScenarioModel:
        """A new Pyomo model of one scenario, in the user's own sense. Not collective."""
        return self.source._scenario_model(*self.scenario_key(scenario))

    def at(self, points: Floats, probabilities: Floats | None = None, comm: Comm | None = None) -> Self:
        """The same model on other observations, equally likely unless said otherwise."""
        self.require_observations("Using other observations")
        return replace(
            self,
            comm=comm or self.comm,
            probabilities=np.full(len(points), 1 / len(points)) if probabilities is None else probabilities,
            observations=Observations(np.array(points, dtype=float).reshape(len(points), len(self.columns))),
            names=(),
            label=None,
            is_enumerated=False,
        )

    def then(self, other: "Program") -> Self:
        """The equally likely scenarios of both programs, which are of one model. Collective."""
        if self.observations is not None:
            return self.at(np.vstack([self.data, other.data]))
        count = len(self) + len(other)
        return replace(self, probabilities=np.full(count, 1 / count), names=self.names + other.names)

    def take(self, scenarios: Any, comm: Comm | None = None) -> Self:
        """Only these scenarios, repeats allowed, reweighted to sum to one and spread over `comm`. Collective.

        Where `comm` is one process, each rank may ask for other scenarios, or for none.
        """
        chosen: Ints = np.arange(len(self))[scenarios]
        weights = self.probabilities[chosen]
        recorded = None if self.recorded is None else self.recorded.take(chosen)
        return replace(
            self,
            comm=comm or self.comm,
            probabilities=weights / weights.sum() if weights.any() else np.ones(len(chosen)) / len(chosen),
            observations=None if self.observations is None else Observations(self.data[chosen], recorded),
            names=tuple(self.names[at] for at in chosen) if self.names else (),
            label=lambda scenario: self.name(chosen[scenario]),
        )

    def fixing(self, values: Mapping[str, float]) -> Self:
        """The same program with these first-stage variables held at these values."""
        if not values:
            return self
        first = self.first
        lower, upper = (_with_values(bounds, first.names, values) for bounds in (first.lower, first.upper))
        return replace(self, first=replace(first, lower=lower, upper=upper), fixed={**self.fixed, **values})

    def serial(self) -> Self:
        """The whole program on every rank, for work that ranks share by replication. Collective."""
        return self if self.comm.size == 1 else replace(self, comm=SERIAL)

    def for_folds(self) -> Self:
        """Opened, and whole on every rank so that they can take a fold each; unless it is too bulky. Collective."""
        return self.opened() if self.is_bulky else self.opened().serial()

    def on_first_rank(self, work: Callable[[Self], T]) -> T:
        """What `work` makes of the whole program, which only rank 0 holds for it. Collective."""
        if self.comm.size == 1:
            return work(self)
        with self.comm.guard():
            gathered = self._gathered()
            return self.comm.broadcast(work(gathered) if self.comm.rank == 0 else None)

    def _gathered(self) -> Self:
        return self.serial()

    def opened(self) -> Self:
        """The same program with a first stage that no single scenario has shaped, so that some can be held out."""
        return self

    @property
    def has_integer_recourse(self) -> bool:
        """Whether the arrays hold integer recourse variables. Only `Scenarios` knows of a nonlinear model's."""
        return False

    @property
    def has_integers(self) -> bool:
        """Collective."""
        return self.has_integer_recourse or bool(self.first.integer.any())

    @property
    def nonzeros(self) -> float:
        """About how many entries the extensive form has; infinite without arrays. Collective."""
        return np.inf

    @property
    def is_spread(self) -> bool:
        """Whether some scenarios can be had only from other ranks."""
        return False

    @property
    def is_bulky(self) -> bool:
        """Whether there are several ranks, and too many scenarios for each to hold them all. Collective."""
        return False


@dataclass(frozen=True, eq=False, kw_only=True)
class NonlinearProgram(Program):
    """Its `first` holds only names, bounds and domains. The rest is in `scenario_model`."""

    is_linear = False

    reason: str  # names a nonlinear term

    def linear(self) -> "LinearProgram":
        raise NonlinearError(self.reason)


@dataclass(frozen=True, eq=False, kw_only=True)
class LinearProgram(Program):
    """This rank's scenarios are `batch`: the `arrays` if there are any, and else the template at the observations."""

    is_linear = True

    # Where a creator's scenarios bound the first stage differently, `first` has what all allow. These are each one's.
    own_bounds: tuple[Varying, Varying] | None = None

    def linear(self) -> "LinearProgram":
        return self

    def require_template(self, who: str) -> Template:
        """The model as a function of the observation, or an error that says why `who` cannot have it."""
        if self.template is None:
            raise ModelError(_NEEDS_UNCERTAIN.format(who))
        return self.template

    @cached_property
    def batch(self) -> Batch:
        return self._rows(self.owned) if self.arrays is None else self.arrays

    def _rows(self, span: range) -> Batch:
        rows = self.require_observations("This").rows(span)
        return self.require_template("This").batch(rows, lambda row: self.name(span[row]))

    @cached_property
    def has_integer_recourse(self) -> bool:
        """Collective."""
        return any(self.comm.allgather(bool(self.batch.integer_columns().any())))

    @cached_property
    def scenario_size(self) -> int:
        """The rows and columns of one scenario's recourse. Collective."""
        return max(self.comm.allgather(self.batch.rows + self.batch.columns))

    @cached_property
    def nonzeros(self) -> int:
        """About how many entries the extensive form has. Collective."""
        batch = self.batch
        return sum(self.comm.allgather(len(batch) * (len(batch.t_rows) + len(batch.w_rows) + batch.columns)))

    @property
    def is_spread(self) -> bool:
        return self.comm.size > 1 and self.arrays is not None

    @property
    def is_bulky(self) -> bool:
        return self.comm.size > 1 and self.nonzeros > limits.COPIED_NONZEROS

    def at(self, points: Floats, probabilities: Floats | None = None, comm: Comm | None = None) -> Self:
        return replace(super().at(points, probabilities, comm), arrays=None)

    def then(self, other: Program) -> Self:
        if self.own_bounds is not None or other.linear().own_bounds is not None:
            return self.opened().then(other.opened())
        both = super().then(other)
        if both.arrays is None:
            return both
        wanted, count = np.arange(both.owned.start, both.owned.stop), len(self)
        parts = self._fetched(wanted[wanted < count]), other.linear()._fetched(wanted[wanted >= count] - count)
        return replace(both, arrays=stack(parts))

    def take(self, scenarios: Any, comm: Comm | None = None) -> Self:
        if self.own_bounds is not None:
            return self.opened().take(scenarios, comm)
        part = super().take(scenarios, comm)
        if self.arrays is None:
            return part
        return replace(part, arrays=self._fetched(np.arange(len(self))[scenarios][part.owned.start : part.owned.stop]))

    def opened(self) -> Self:
        if self.own_bounds is None:
            return self
        lower, upper = self.own_bounds
        first = replace(self.first, lower=lower.dense().min(axis=0), upper=upper.dense().max(axis=0))
        batch = with_bound_rows(self.batch, lower.take(self.owned), upper.take(self.owned), first.names)
        return replace(self, first=first, arrays=batch, own_bounds=None).fixing(self.fixed)

    def serial(self) -> Self:
        if not self.is_spread:
            return super().serial()
        return replace(self, comm=SERIAL, arrays=stack(self.comm.allgather(self.batch)))

    def _gathered(self) -> Self:
        if not self.is_spread:
            return self.serial()
        return replace(self, comm=SERIAL, arrays=stack(self.comm.gather(self.batch) or [self.batch]))

    def aligned(self) -> Self:
        """The same program, with the same rows and columns in every rank's batch. Collective."""
        if not self.is_spread:
            return self
        examples = self.comm.allgather(self.batch.take(slice(1)))
        return replace(self, arrays=stack([*examples, self.batch]).take(slice(sum(map(len, examples)), None)))

    def batch_of(self, scenarios: Ints) -> Batch:
        """These scenarios, in this order, on every rank. Collective."""
        return _in_order(self.comm.allgather(self._own_among(scenarios)))

    def _fetched(self, scenarios: Ints) -> Batch:
        """As `batch_of`, but each rank asks for scenarios of its own choice, and gets only those."""
        wishes = self.comm.allgather(scenarios)
        return _in_order(self.comm.exchange([self._own_among(wish) for wish in wishes]))

    def _own_among(self, scenarios: Ints) -> tuple[Ints, Batch]:
        places = np.flatnonzero((scenarios >= self.owned.start) & (scenarios < self.owned.stop))
        return places, self.batch.take(scenarios[places] - self.owned.start)

    def mean_scenario(self, weights: Floats) -> Batch:
        """`Batch.mean` of all the ranks' scenarios. Collective."""
        own = weights[self.owned.start : self.owned.stop]
        parts = self.comm.allgather((self.batch.mean(own), own.sum()) if own.any() else None)
        means, masses = zip(*(part for part in parts if part is not None), strict=True)
        return stack(means).mean(np.array(masses))

    def single(self, scenario: int) -> Batch:
        """One scenario under its own names, whichever rank owns it. Not collective."""
        if self.arrays is None:
            return self._rows(range(scenario, scenario + 1))
        if not self.names:
            return self.arrays.take([self.owned.index(scenario)])
        return self.source._scenario_batch(self.names[scenario], self.first)


def _with_values(vector: Floats, names: tuple[str, ...], values: Mapping[str, float]) -> Floats:
    return np.array([values.get(name, own) for name, own in zip(names, vector, strict=True)], dtype=float)


def _in_order(parts: list[tuple[Ints, Batch]]) -> Batch:
    """One batch, from parts that each come with their scenarios' places in it."""
    places, batches = zip(*parts, strict=True)
    return stack(batches).take(np.argsort(np.concatenate(places)))


@once_a_program
def without_cache(program: Program) -> Any:
    """A copy that holds no solvers, for a result to keep."""
    return replace(program)
