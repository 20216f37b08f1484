"""What is known in each period of a backtest, and the programs that follow from it."""

from dataclasses import dataclass, replace

import numpy as np

from pyomo_ucb.arrays import Floats
from pyomo_ucb.assess.backtest.carry import Carry
from pyomo_ucb.certificates.evidence import forecast_of
from pyomo_ucb.inputs.features.history import Given, History, history_of
from pyomo_ucb.inputs.features.known import ParametricProgram
from pyomo_ucb.program.constraints.requirements import with_marks
from pyomo_ucb.program.program import Program

NO_STATE: Floats = np.empty(0)


@dataclass(frozen=True)
class Walk:
    """Over the observations of a serial program, in order.

    With a `history`, each period's scenarios are predicted from its features. With a `parametric` program, each
    period has a model of its own: that of its row of `known`, and of the state that `carry` gives it.
    """

    program: Program
    start: int
    window: int | None
    every: int
    history: History | None = None
    parametric: ParametricProgram | None = None
    known: Floats | None = None
    carry: Carry | None = None

    @staticmethod
    def of(program: Program, start: int, window: int | None, every: int) -> "Walk":
        """Over the periods that were observed, even if the program holds one period's forecast. Collective."""
        serial, history = program.opened().serial(), history_of(program.source)
        if history is not None and (len(program) != len(history.table.rows) or forecast_of(program) is not None):
            serial = serial.at(history.table.rows)
        return Walk(serial, start, window, every, history if history and history.features else None)

    @property
    def periods(self) -> range:
        """The observations that are decided for."""
        return range(self.start, len(self.program))

    @property
    def initial_state(self) -> Floats:
        return NO_STATE if self.carry is None else self.carry.initial

    def without_features(self) -> "Walk":
        return replace(self, history=None)

    def past(self, period: int) -> slice:
        """The observations that the decision for this period may use."""
        stop = self.start + (period - self.start) // self.every * self.every
        return self.before(stop)

    def before(self, stop: int) -> slice:
        return slice(0 if self.window is None else max(0, stop - self.window), stop)

    def given(self, period: int) -> Given | None:
        """The period's features."""
        return None if self.history is None else self.history.given_at(period)

    def parameters(self, period: int, state: Floats) -> Floats:
        """The values of the period's known Params, and then of its carried ones."""
        return state if self.known is None else np.concatenate([self.known[period], state])

    def model(self, parameters: Floats) -> Program:
        """The program with these values for the known and carried Params."""
        return (
            self.program if self.parametric is None else with_marks(self.parametric.at(parameters), self.program.marks)
        )

    def scenarios(self, past: slice, given: Given | None, model: Program | None = None) -> Program:
        """The program to decide on: the `past` observations, or what they predict for the `given` features."""
        model = self.program if model is None else model
        span, history = range(past.stop - past.start), history_of(self.program.source)
        if self.history is not None and given is not None:
            return model.at(self.history.forecast(past, given).rows(span))
        if history is None or history.table.recorded is None:
            return self._observed(model, past)
        observations = history.observations(past)  # imputed again, lest later periods leak in
        return replace(model.at(observations.rows(span)), observations=observations)

    def happened(self, period: int, model: Program) -> Program:
        """The program of the one observation that then came."""
        return self._observed(model, slice(period, period + 1))

    def _observed(self, model: Program, span: slice) -> Program:
        if model is self.program:
            return model.take(span)
        part = model.at(self.program.data[span])
        return replace(part, label=lambda scenario: self.program.name(span.start + scenario))

    def name(self, period: int) -> str:
        """A period, as a message calls it."""
        history = history_of(self.program.source)
        if period == len(self.program):
            return f"the next {history.period if history else 'period'}"
        return history.times[period] if history and history.times else f"row {period + 1}"
