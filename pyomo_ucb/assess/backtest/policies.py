"""The ways of deciding that a backtest follows side by side. Each has its own state and its own solvers."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_ucb import tolerances
from pyomo_ucb.arrays import Floats
from pyomo_ucb.assess.backtest.decider import Decider, Decision, Realised
from pyomo_ucb.assess.backtest.limits import outlook
from pyomo_ucb.assess.backtest.walk import Walk
from pyomo_ucb.errors import DataError, InfeasibleError, UnboundedError
from pyomo_ucb.inputs.features.history import Given
from pyomo_ucb.program.constraints.requirements import marked_program
from pyomo_ucb.program.program import Program
from pyomo_ucb.service import Policy as RecoursePolicy


@dataclass(frozen=True)
class Track:
    """What one policy did in each period, as a minimisation."""

    costs: Floats
    proved: Floats
    outlooks: Floats
    decisions: Floats
    service: Floats  # the rows of `Outcomes.table`, if the program has marks
    states: Floats  # at the end of each period

    @staticmethod
    def of(records: Floats, walk: Walk) -> "Track":
        """From a row for each period, with the fields in their order."""
        costs, proved, *others = np.split(records, np.cumsum(_widths(walk))[:-1], axis=1)
        return Track(costs[:, 0], proved[:, 0], *others)


def _widths(walk: Walk) -> list[int]:
    """Of each field of a track."""
    service = 1 + 2 * len(marked_program(walk.program).sizes) if walk.program.marks else 0
    return [1, 1, 3, len(walk.program.first), service, len(walk.initial_state)]


@dataclass(frozen=True)
class Policy(ABC):
    walk: Walk

    @abstractmethod
    def _step(self, decider: Decider, period: int, model: Program, memory: dict[str, Any]) -> tuple[Realised, Decision]:
        """What the period came to, and the decision with its costs on the scenarios, if it has any."""

    def record(
        self, decider: Decider, period: int, state: Floats, memory: dict[str, Any], confidence: float
    ) -> list[float]:
        """One row for `Track.of`. Where the period has no feasible outcome, the state stays as it was."""
        walk = self.walk
        parameters = walk.parameters(period, state)
        realised, decision = self._step(decider, period, walk.model(parameters), memory)
        if walk.carry is not None and realised.recourse is not None:
            variables = dict(zip(walk.program.first.names, realised.x.tolist(), strict=True)) | realised.recourse()
            state = walk.carry.following(variables, np.concatenate([walk.program.data[period], parameters]))
        service = realised.service if len(realised.service) else np.full(_widths(walk)[-2], np.inf)
        return [realised.cost, decision.is_proved, *outlook(decision.costs, confidence), *realised.x, *service, *state]


def _unplanned(realised: Realised) -> tuple[Realised, Decision]:
    return realised, Decision(realised.x, np.empty(0))


def decided(walk: Walk, decider: Decider, period: int, past: slice, given: Given | None, model: Program) -> Decision:
    """The formulation's decision for a period. An error says which period it is."""
    try:
        return decider.decide(walk.scenarios(past, given, model), past)
    except (InfeasibleError, UnboundedError, DataError) as error:
        state = " with the state that was carried into it" * (walk.carry is not None)
        said = f"Observations {past.start + 1} to {past.stop} give no decision for {walk.name(period)}{state}."
        raise type(error)(f"{said} {error}") from None


@dataclass(frozen=True)
class Rolling(Policy):
    """Decide anew from the latest observations. For a baseline, a period without a decision is only infeasible."""

    is_baseline: bool = False

    def _step(self, decider: Decider, period: int, model: Program, memory: dict[str, Any]) -> tuple[Realised, Decision]:
        walk, past = self.walk, self.walk.past(period)
        if walk.history is not None or walk.parametric is not None or memory.get("past") != past:
            try:
                memory.update(decision=decided(walk, decider, period, past, walk.given(period), model), past=past)
            except InfeasibleError:
                if not self.is_baseline:
                    raise
                return _unplanned(Realised(np.full(len(model.first), np.nan), np.inf))
        decision = memory["decision"]
        return decider.evaluate(walk.happened(period, model), decision.x, decision.rule), decision


@dataclass(frozen=True)
class Prescribed(Policy):
    """Follow `decisions`, a row for each of the walk's periods. The formulation chooses the variables that are NaN."""

    decisions: Floats
    rule: RecoursePolicy | None = None  # without one, the recourse is the cheapest, whatever constraints are marked

    def _step(self, decider: Decider, period: int, model: Program, memory: dict[str, Any]) -> tuple[Realised, Decision]:
        walk, x = self.walk, self.decisions[period - self.walk.start]
        happened = walk.happened(period, model)
        first, is_free = happened.first, np.isnan(x)
        if (np.abs(x - first.tidy(x)) > tolerances.LENIENCY * (1 + np.abs(x))).any():
            return _unplanned(Realised(x, np.inf))
        x = first.tidy(x)
        if is_free.any():
            past = walk.past(period)
            scenarios = walk.scenarios(past, walk.given(period), model)
            held = {first.names[at]: float(x[at]) for at in np.flatnonzero(~is_free)}
            try:
                x = decider.decide(scenarios.fixing(held), past).x
            except InfeasibleError:
                return _unplanned(Realised(x, np.inf))
        return _unplanned(decider.evaluate(happened, x, self.rule))


@dataclass(frozen=True)
class Unchanged(Prescribed):
    """One decision throughout. Many models allow a decision only in the state that it was made for.

    So with a carried state, this policy ends at its first infeasible period, and its later records are NaN.
    """

    def record(
        self, decider: Decider, period: int, state: Floats, memory: dict[str, Any], confidence: float
    ) -> list[float]:
        if np.isnan(state).any():
            return [np.nan] * sum(_widths(self.walk))
        record = super().record(decider, period, state, memory, confidence)
        return record if np.isfinite(record[0]) else [*record[: len(record) - len(state)], *state * np.nan]


@dataclass(frozen=True)
class Hindsight(Policy):
    """Decide with the period's own observation, though not with later ones."""

    def _step(self, decider: Decider, period: int, model: Program, memory: dict[str, Any]) -> tuple[Realised, Decision]:
        return _unplanned(decider.hindsight(self.walk.happened(period, model)))
