"""Every day of a walk, spread over the ranks."""

from dataclasses import dataclass, replace

import numpy as np

from pyomo_ucb.arrays import Floats
from pyomo_ucb.assess.backtest.limits import outlook
from pyomo_ucb.assess.backtest.walk import Decider, Walk
from pyomo_ucb.formulations.base import Formulation
from pyomo_ucb.methods.run.context import Run

_STRETCH = 32  # quick days that one rank takes in a row. It is fixed, so that ties fall the same way on any ranks


@dataclass(frozen=True)
class Days:
    """One way of deciding, day by day, as a minimisation."""

    once: Floats  # the costs of the first decision without features
    hindsight: Floats
    costs: Floats
    proved: Floats
    outlooks: Floats
    decisions: Floats
    status: str

    @staticmethod
    def of(figures: Floats, status: str) -> "Days":
        """From a row for each day, with the fields in their order."""
        once, hindsight, costs, proved = figures[:, :4].T
        return Days(once, hindsight, costs, proved, figures[:, 4:7], figures[:, 7:], status)


def walked(walk: Walk, formulation: Formulation, confidence: float, run: Run) -> list[Days]:
    """The days with their features, if there are any, and then without. Collective."""
    first = Decider(walk, formulation, run)
    once = run.comm.broadcast(first.decide(walk.past(walk.start), None)[0])
    ways = [walk, replace(walk, history=None)] if walk.history else [walk]
    count = len(walk.program) - walk.start
    length = min(walk.every * (-(-_STRETCH // walk.every) if first.is_quick else 1), count)

    def stretch(at: int) -> Floats:
        rows = range(walk.start, len(walk.program))[at * length : (at + 1) * length]
        judge = Decider(walk, formulation, run)
        alike = [[judge.price(once, row), judge.hindsight(row)] for row in rows]
        figures = [np.hstack([alike, _decided(way, Decider(way, formulation, run), rows, confidence)]) for way in ways]
        return np.pad(np.stack(figures, axis=1), ((0, length - len(rows)), (0, 0), (0, 0)))

    done = run.replicate(stretch, -(-count // length), "days" if length == 1 else f"stretches of {length} days")
    by_way = np.concatenate(done.values)[:count].transpose(1, 0, 2)
    return [Days.of(figures, done.status) for figures in by_way]


def _decided(walk: Walk, decider: Decider, rows: range, confidence: float) -> list[list[float]]:
    """For each row: its cost, whether its decision is proved, the outlook, and the decision."""
    figures = []
    for row in rows:
        if walk.history is not None or (row - walk.start) % walk.every == 0:
            x, costs, is_proved = decider.decide(walk.past(row), walk.day(row))
        figures.append([decider.price(x, row), is_proved, *outlook(costs, confidence), *x])
    return figures
