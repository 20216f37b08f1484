"""What the extensive form, progressive hedging and the judge need of a program's scenarios, linear or not."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any, Protocol

from pyomo_ucb import limits, tolerances
from pyomo_ucb.arrays import Floats
from pyomo_ucb.backends.linear.engine import Opener
from pyomo_ucb.backends.model import Affine, Model
from pyomo_ucb.errors import Error, OptionError
from pyomo_ucb.methods.recourse.continuous import recourse_of
from pyomo_ucb.methods.recourse.diagnose import feasible_decision, infeasibility, unbounded_recourse
from pyomo_ucb.methods.recourse.integer import integer_costs, second_stage
from pyomo_ucb.methods.recourse.reformulation.simple import simple_costs
from pyomo_ucb.methods.recourse.start import sampled_start
from pyomo_ucb.program.batch import stack
from pyomo_ucb.program.program import LinearProgram, without_cache
from pyomo_ucb.program.units import scaled_batch, units_of


class Copies(Protocol):
    """Some scenarios, ready to go into a model."""

    def add_to(self, model: Model, x: Affine) -> Affine:
        """Put each scenario's recourse in `model`; returns the vector of their costs."""


class Scenarios(ABC):
    """Every method is collective, unless it says otherwise."""

    has_integers: bool
    size: int  # about how many rows and columns one scenario has
    doubt: str | None = None  # what could not be proved convex

    @abstractmethod
    def costs(
        self, x: Floats, gap: float, allowed: float = tolerances.VIOLATION, attained: Floats | None = None
    ) -> Floats:
        """Each scenario's Q(x), within `gap`; +inf where its rows are broken by more than `allowed`."""

    @abstractmethod
    def owned(self, span: slice, direct: bool) -> Copies:
        """Some of this rank's scenarios. With `direct`, their costs go only into an objective. Not collective."""

    @abstractmethod
    def gathered(self, direct: bool) -> Copies:
        """On rank 0, all the scenarios."""

    @abstractmethod
    def guesses(self) -> Iterator[Floats]:
        """Decisions to begin with, the cheapest to find first."""

    @abstractmethod
    def infeasibility(self) -> Error:
        """The error for a program that a solver found infeasible."""

    @abstractmethod
    def unbounded(self, scenario: int) -> Error:
        """The error for a scenario whose recourse has no lower bound."""

    @abstractmethod
    def second_stage(self, x: Floats) -> Callable[[int], dict[str, float]]:
        """A function, not collective, from a scenario to its optimal recourse at x, by name."""


class LinearScenarios(Scenarios):
    def __init__(self, program: LinearProgram, opener: Opener | None) -> None:
        self._program, self._opener = program, opener
        self.has_integers, self.size = program.has_integers, program.scenario_size
        units_of(program)  # here, since `owned` needs them and is not collective
        self._last: tuple[Any, Floats] | None = None  # the last question and its answer: a sweep asks it again

    def costs(
        self, x: Floats, gap: float, allowed: float = tolerances.VIOLATION, attained: Floats | None = None
    ) -> Floats:
        program, question = self._program, (x.tobytes(), gap, allowed)
        if self._last is not None and self._last[0] == question:
            return self._last[1]
        if self._opener is None and (known_costs := simple_costs(program, x)) is not None:
            self._last = question, known_costs
            return known_costs
        recourse = recourse_of(program, self._opener)
        if program.has_integer_recourse:
            known = None if attained is None else attained[program.owned.start : program.owned.stop]
            mine = integer_costs(recourse, x, gap, allowed, known)[0]
        else:
            mine = recourse.at(x, allowed=allowed).values
        self._last = question, program.comm.concatenate(mine)
        return self._last[1]

    def owned(self, span: slice, direct: bool) -> Copies:
        start = self._program.owned.start
        return scaled_batch(self._program).take(slice(span.start - start, span.stop - start))

    def gathered(self, direct: bool) -> Copies:
        program = self._program
        if program.nonzeros > limits.EXTENSIVE_NONZEROS:
            raise OptionError(
                f"The extensive form would have over {limits.EXTENSIVE_NONZEROS:,} entries. Use method='lshaped'."
            )
        batches = program.comm.gather(program.batch)
        return stack(batches) if batches else program.batch

    def guesses(self) -> Iterator[Floats]:
        yield sampled_start(self._program)
        yield feasible_decision(self._program)

    def infeasibility(self) -> Error:
        return infeasibility(self._program)

    def unbounded(self, scenario: int) -> Error:
        return unbounded_recourse(self._program, scenario)

    def second_stage(self, x: Floats) -> Callable[[int], dict[str, float]]:
        units, program = units_of(self._program).decision, without_cache(self._program)
        return lambda scenario: second_stage(program.single(scenario), program.first, units, x, program.name(scenario))
