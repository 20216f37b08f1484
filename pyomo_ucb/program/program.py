"""`Problem`, which the user holds, and `Program`, its arrays as they are at the start of a solve."""

import hashlib
import re
import zlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np

from pyomo_ucb.arrays import Floats, Ints
from pyomo_ucb.backends.mpi import SERIAL, Comm
from pyomo_ucb.errors import DataError, ModelError, NonlinearError
from pyomo_ucb.program.batch import FIELDS, Batch, FirstStage, stack
from pyomo_ucb.program.observations import Observations, Support, row_name
from pyomo_ucb.program.template import Template

T = TypeVar("T")


@dataclass(frozen=True)
class ScenarioModel:
    """A Pyomo model of one scenario, and its first-stage variables in the program's order."""

    model: Any
    first_stage: list[Any]


class Problem(ABC):
    """A two-stage model with its observations. Made by `annotate`, `from_creator` or `read_smps`."""

    @abstractmethod
    def __len__(self) -> int:
        """The number of observations or scenarios."""

    @abstractmethod
    def _compile(self, comm: Comm) -> "Program":
        """The model as it now is, with its scenarios spread over `comm`. Collective."""

    def _scenario_model(self, name: str | None, row: Floats | None) -> ScenarioModel:
        """A new Pyomo model of the scenario with this name or, failing that, this observation."""
        raise ModelError("This problem was not given as a Pyomo model. Use annotate or from_creator.")

    def _scenario_batch(self, name: str, first: FirstStage) -> Batch:
        """The named scenario, built on this rank whoever owns it, net of the costs in `first`."""
        raise ModelError("This problem has no named scenarios.")


def as_problem(problem: Any) -> Problem:
    if not isinstance(problem, Problem):
        problem = getattr(problem, "_ucb_problem", problem)  # an annotated model stands for its problem
    if not isinstance(problem, Problem):
        raise ModelError(
            f"Expected a problem, not a {type(problem).__name__}. Make one with annotate, from_creator or read_smps."
        )
    return problem


def compile_problem(problem: Any, comm: Comm) -> "Program":
    """The arrays of `problem`, checked to be the same problem on every rank. Collective."""
    program = as_problem(problem)._compile(comm)
    if comm.size > 1:
        check_same_everywhere(comm, program.shared_identity(), "models or data")
    return program


def check_same_everywhere(comm: Comm, parts: Iterable[Any], what: str) -> None:
    digests = comm.allgather(digest(parts))
    for rank, other in enumerate(digests):
        if other != digests[0]:
            raise DataError(
                f"Ranks 0 and {rank} were given different {what}. Every rank runs the same script: seed any "
                "sampler with one seed, and do not let the input depend on the rank or on a set's order."
            )


def digest(parts: Iterable[Any]) -> str:
    """A hash of arrays, and of anything else by its repr."""
    state = hashlib.sha256()
    for part in parts:
        if isinstance(part, np.ndarray):
            state.update(repr(part.shape).encode())
            state.update(np.ascontiguousarray(part, dtype=float) + 0.0)
        else:
            state.update(re.sub(r" at 0x\w+", "", repr(part)).encode())
    return state.hexdigest()


@dataclass(frozen=True, eq=False)
class Program:
    """A minimisation: a maximiser's objective is already negated, and `sense` is -1.

    This rank holds the scenarios `owned`, as `batch`. A nonlinear model has no arrays: only the names,
    bounds and domains in `first`, and `scenario_model`.
    """

    source: Problem
    comm: Comm
    sense: int
    first: FirstStage
    probabilities: Floats
    arrays: Batch | None = None  # for this rank's scenarios; made from the template if None
    template: Template | None = None
    observations: Observations | None = None
    columns: tuple[str, ...] = ()
    support: Support = (np.empty(0), np.empty(0))
    names: tuple[str, ...] = ()  # of a creator's scenarios
    nonlinear: str | None = None  # why there are no arrays
    notes: tuple[str, ...] = ()
    label: Callable[[int], str] | None = None  # what errors call a scenario, if not its name or row
    _memo: dict[Hashable, Any] = field(default_factory=dict, init=False, repr=False)

    def __len__(self) -> int:
        return len(self.probabilities)

    def memo(self, key: Hashable, make: Callable[[], T]) -> T:
        """`make()`, computed once for this program: how solves of one program share their work."""
        if key not in self._memo:
            self._memo[key] = make()
        return self._memo[key]

    def forget(self) -> None:
        """Free whatever `memo` holds."""
        self._memo.clear()

    @property
    def sense_name(self) -> str:
        return "minimize" if self.sense == 1 else "maximize"

    @property
    def owned(self) -> range:
        return self.comm.share(len(self))

    @property
    def equally_likely(self) -> bool:
        return bool(np.ptp(self.probabilities) <= 1e-9 * self.probabilities[0])

    def name(self, scenario: int) -> str:
        """A scenario, as an error message calls it."""
        if self.label is not None:
            return self.label(scenario)
        return f"scenario {self.names[scenario]}" if self.names else row_name(scenario)

    @property
    def batch(self) -> Batch:
        return self.arrays if self.arrays is not None else self.memo("batch", lambda: self._rows(self.owned))

    def _rows(self, span: range) -> Batch:
        template = self.require_template("This")
        assert self.observations is not None
        return template.batch(self.observations.rows(span), lambda row: self.name(span[row]))

    @property
    def data(self) -> Floats:
        """All N observations, on every rank."""
        observations = self.observations
        if observations is None:
            raise ModelError(_NEEDS_UNCERTAIN.format("This"))
        return self.memo("data", lambda: observations.rows(range(len(self))))

    def observation(self, scenario: int) -> dict[str, float]:
        """One row by name; empty where a creator hides it."""
        if self.observations is None:
            return {}
        return dict(zip(self.columns, self.observations.rows(range(scenario, scenario + 1))[0].tolist(), strict=True))

    def require_template(self, who: str) -> Template:
        """The model as a function of the observation, or an error that says why `who` cannot have it."""
        if self.nonlinear:
            raise NonlinearError(self.nonlinear)
        if self.template is None:
            raise ModelError(_NEEDS_UNCERTAIN.format(who))
        return self.template

    def has_integer_recourse(self) -> bool:
        """Collective."""
        return self.memo("integer", lambda: any(self.comm.allgather(bool(self.batch.integer_columns().any()))))

    def scenario_size(self) -> int:
        """The rows and columns of one scenario's recourse. Collective."""
        return self.memo("size", lambda: max(self.comm.allgather(self.batch.rows + self.batch.columns)))

    def all_alike(self) -> bool:
        """Whether the scenarios hold no variation at all. Collective."""
        if self.observations is not None:
            return bool((self.data == self.data[0]).all())
        return len(self) == 1 or (not self.nonlinear and len(set(self._scenario_digests())) == 1)

    def at(self, points: Floats, probabilities: Floats | None = None, comm: Comm | None = None) -> "Program":
        """The same model on other observations, equally likely unless said otherwise."""
        if self.observations is None:
            raise ModelError(_NEEDS_UNCERTAIN.format("Using other observations"))
        return replace(
            self,
            comm=comm or self.comm,
            probabilities=np.full(len(points), 1 / len(points)) if probabilities is None else probabilities,
            arrays=None,
            observations=Observations(np.array(points, dtype=float).reshape(len(points), len(self.columns))),
            names=(),
            label=None,
        )

    def then(self, other: "Program") -> "Program":
        """The equally likely scenarios of both programs, which are serial and of one model."""
        if self.observations is not None:
            return self.at(np.vstack([self.data, other.data]))
        count = len(self) + len(other)
        arrays = None if self.nonlinear else stack([self.batch, other.batch])
        return replace(self, probabilities=np.full(count, 1 / count), arrays=arrays, names=self.names + other.names)

    def take(self, scenarios: Any, comm: Comm | None = None) -> "Program":
        """Only these scenarios, repeats allowed, reweighted to sum to one and spread over `comm`. Collective."""
        chosen: Ints = np.arange(len(self))[scenarios]
        comm = comm or self.comm
        arrays = None if self.arrays is None else self.batch_of(chosen).take(comm.share(len(chosen)))
        weights = self.probabilities[chosen]
        return replace(
            self,
            comm=comm,
            probabilities=weights / weights.sum() if weights.any() else np.full(len(chosen), 1 / len(chosen)),
            arrays=arrays,
            observations=None if self.observations is None else Observations(self.data[chosen]),
            names=tuple(self.names[at] for at in chosen) if self.names else (),
            label=lambda scenario: self.name(chosen[scenario]),
        )

    def batch_of(self, scenarios: Ints) -> Batch:
        """These scenarios, in this order, on every rank. Collective."""
        mine = np.flatnonzero((scenarios >= self.owned.start) & (scenarios < self.owned.stop))
        parts = self.comm.allgather((mine, self.batch.take(scenarios[mine] - self.owned.start)))
        whole = stack([batch for _, batch in parts])
        return whole.take(np.argsort(np.concatenate([places for places, _ in parts])))

    def serial(self) -> "Program":
        """The whole program on every rank, for work that ranks share by replication. Collective."""
        if self.comm.size == 1:
            return self
        arrays = None if self.arrays is None else stack(self.comm.allgather(self.arrays))
        return replace(self, comm=SERIAL, arrays=arrays)

    def single(self, scenario: int) -> Batch:
        """One scenario under its own names, whichever rank owns it. Not collective."""
        if self.arrays is None:
            return self._rows(range(scenario, scenario + 1))
        if not self.names:
            return self.arrays.take([self.owned.index(scenario)])
        return self.source._scenario_batch(self.names[scenario], self.first)

    def scenario_model(self, scenario: int) -> ScenarioModel:
        """A new Pyomo model of one scenario, in the user's own sense. Not collective."""
        if self.names:
            return self.source._scenario_model(self.names[scenario], None)
        return self.source._scenario_model(None, self.data[scenario])

    def shared_identity(self) -> list[Any]:
        """What every rank knows of the program, for `digest`."""
        first = self.first
        parts: list[Any] = [
            self.sense, self.names, first.names, first.cost, first.constant, first.lower, first.upper,
            first.integer, *_matrix_identity(first.matrix), first.row_lower, first.row_upper,
            self.probabilities, *self.support, self.nonlinear,
        ]  # fmt: skip
        if self.observations is not None:
            parts += self.observations.identity()
        if self.template is not None and self.observations is not None:
            probe = self.template.batch(self.observations.rows(range(1)))
            parts += _scenario_identity(probe, 0)
            parts += [each for part in self.template.maps.values() for each in (part.rows, part.atoms, part.slopes)]
        return parts

    def fingerprint(self) -> str:
        """A hash of the whole program that does not depend on the number of ranks. Collective."""
        scenarios = [] if self.arrays is None else self._scenario_digests()
        return digest([*self.shared_identity(), *scenarios])

    def scenario_marks(self, count: int) -> list[bytes]:
        """For each of a creator's first `count` scenarios, bytes that tell it from others. Collective."""
        if self.nonlinear:
            return [str(name).encode() for name in self.names[:count]]
        batch = self.batch.take(slice(max(0, count - self.owned.start)))
        # Sums of the whole numbers, since which of them vary, and where they lie, depends on the batch.
        sums = np.zeros((len(batch), len(FIELDS)))
        for at, name in enumerate(FIELDS):
            part = getattr(batch, name).mapped(_mixed_bits)
            shared = np.delete(part.base, part.index).sum()
            sums[:, at] = shared + part.values.sum(axis=1)
        return [row.astype("<f8").tobytes() for row in self.comm.concatenate(sums)]

    def _scenario_digests(self) -> Sequence[str]:
        def compute() -> list[str]:
            mine = [digest(_scenario_identity(self.batch, at)) for at in range(len(self.batch))]
            return [each for part in self.comm.allgather(mine) for each in part]

        return self.memo("digests", compute)


_NEEDS_UNCERTAIN = (
    "{} needs the observations themselves, and a scenario creator hides them. "
    "Name the mutable Params that hold them: from_creator(..., uncertain=[...])."
)


def _mixed_bits(values: Floats) -> Floats:
    """A 24-bit hash of each number, and 0 for zeros and infinities, as floats that add up exactly."""
    bits = np.where(np.isfinite(values), values + 0.0, 0.0).view(np.uint64)
    return (((bits ^ (bits >> np.uint64(32))) * np.uint64(0x9E3779B97F4A7C15)) >> np.uint64(40)).astype(float)


def _matrix_identity(matrix: Any) -> list[Any]:
    ordered = matrix.sorted_indices()
    return [ordered.indptr, ordered.indices, ordered.data]


def _scenario_identity(batch: Batch, scenario: int) -> list[Any]:
    """The scenario's numbers, without the padding and the order that depend on its batch."""
    parts: list[Any] = []
    rows = np.array([zlib.crc32(name.encode()) for name in batch.row_names], dtype=int)
    patterns = {"technology": (rows[batch.t_rows], batch.t_columns), "recourse": (rows[batch.w_rows], batch.w_columns)}
    patterns |= dict.fromkeys(("row_lower", "row_upper"), (rows,))  # type: ignore[arg-type]
    for name in FIELDS:
        values = getattr(batch, name).dense([scenario])[0]
        places = patterns.get(name, (np.arange(len(values)),))
        order = np.lexsort(places)
        order = order[np.isfinite(values[order]) if name.startswith("row") else values[order] != 0]
        parts += [values[order], *(place[order] for place in places)]
    return parts
