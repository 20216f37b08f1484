"""What is known on each day, what is decided from it, and what that then costs."""

import warnings
from dataclasses import dataclass

import numpy as np

from pyomo_ucb.arrays import Floats
from pyomo_ucb.certificates.evidence import forecast_of
from pyomo_ucb.errors import DataError, InfeasibleError, UnboundedError
from pyomo_ucb.formulations.base import Formulation
from pyomo_ucb.formulations.saa import SAA
from pyomo_ucb.inputs.features.history import Day, History, history_of
from pyomo_ucb.methods.extensive.repeated import RepeatedLP, suits_repeating
from pyomo_ucb.methods.run.context import Run
from pyomo_ucb.program.program import Program


@dataclass(frozen=True)
class Walk:
    """Over a serial program's rows. With a `history`, each day has scenarios of its own."""

    program: Program
    start: int
    window: int | None
    every: int
    history: History | None = None

    @staticmethod
    def of(program: Program, start: int, window: int | None, every: int) -> "Walk":
        """Over the rows that were observed, even if the program holds one day's forecast. Collective."""
        whole, history = program.opened().serial(), history_of(program.source)
        if history is not None and forecast_of(program) is not None:
            whole = whole.at(history.table.rows)
        return Walk(whole, start, window, every, history if history and history.features else None)

    def past(self, row: int) -> slice:
        """The rows that are known when deciding for this one."""
        stop = self.start + (row - self.start) // self.every * self.every
        return self.before(stop)

    def before(self, stop: int) -> slice:
        return slice(0 if self.window is None else max(0, stop - self.window), stop)

    def scenarios(self, past: slice, day: Day | None) -> Program:
        if self.history is None or day is None:
            return self.program.take(past)
        return self.program.at(self.history.forecast(past, day).rows(range(past.stop - past.start)))

    def day(self, row: int) -> Day | None:
        return None if self.history is None else self.history.day(row)


class Decider:
    """Decides and prices on one rank. With SAA, a small LP and a full window, each solve starts from the last."""

    def __init__(self, walk: Walk, formulation: Formulation, run: Run) -> None:
        self._walk, self._formulation, self._run = walk, formulation, run
        example = walk.program.take(walk.past(walk.start))
        is_small = suits_repeating(example, run) and formulation._marked is None
        self._deciding = RepeatedLP(example, run) if is_small and formulation == SAA() else None
        self._pricing = RepeatedLP(example, run) if is_small else None

    @property
    def is_quick(self) -> bool:
        return self._deciding is not None and self._walk.window is not None

    def decide(self, past: slice, day: Day | None) -> tuple[Floats, Floats, bool]:
        """The decision, its costs on the scenarios, and whether it is proved optimal."""
        scenarios = self._walk.scenarios(past, day)
        if self._deciding is not None and len(scenarios) == self._walk.window:
            # Each row keeps its place as the window moves on, so that the last basis nearly fits.
            in_place = scenarios.take(np.roll(np.arange(len(scenarios)), past.start))
            if found := self._deciding.solve(in_place.linear()):
                return *found, True
        try:
            with warnings.catch_warnings(action="ignore"):
                solution = self._formulation._solve(scenarios, self._run.inner())
        except (InfeasibleError, UnboundedError, DataError) as error:
            raise type(error)(f"The rows from {past.start + 1} to {past.stop} give no decision. {error}") from None
        return solution.x, solution.costs, solution.status == "optimal"

    def price(self, x: Floats, row: int) -> float:
        """Infinite where the row has no feasible recourse."""
        happened = self._walk.program.take([row])
        if self._pricing is not None and (found := self._pricing.solve(happened.linear(), x)):
            return float(found[1][0])
        return float(self._formulation._costs(happened, x, self._run.inner())[0])

    def hindsight(self, row: int) -> float:
        """The least cost of a decision that knew the row; NaN if there is none."""
        happened = self._walk.program.take([row])
        if self._pricing is not None and (found := self._pricing.solve(happened.linear())):
            return float(found[1][0])
        try:
            return SAA()._solve(happened, self._run.inner()).objective
        except (InfeasibleError, UnboundedError):
            return np.nan
