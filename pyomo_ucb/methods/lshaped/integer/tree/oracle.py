"""The work that all ranks do for rank 0's search tree: passes over the scenarios, pricing, and the judge's log."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pyomo_ucb import tolerances
from pyomo_ucb.arrays import Floats
from pyomo_ucb.methods.lshaped.cuts import feasibility_cuts
from pyomo_ucb.methods.lshaped.integer.linking import flip_directions, is_linked_by_binaries, linking_variables
from pyomo_ucb.methods.lshaped.integer.stage import Stage
from pyomo_ucb.methods.lshaped.integer.tree.pool import CutPool
from pyomo_ucb.methods.recourse.continuous import Costs, recourse_of
from pyomo_ucb.methods.recourse.diagnose import unbounded_recourse
from pyomo_ucb.methods.recourse.evaluation import evaluation_gap
from pyomo_ucb.methods.recourse.integer.brackets import with_integers
from pyomo_ucb.methods.recourse.integer.searches import Effort
from pyomo_ucb.methods.recourse.integer.switches import SwitchedRows
from pyomo_ucb.methods.run.judge import Job

_SMALL = 20  # rows and columns of a scenario, up to which bunching makes a pass cheap
_ROUGH_GAP = 0.05  # for each scenario of a decision that is held in reserve


class Oracle:
    """Rank 0 calls its methods through `ask`, while the other ranks `serve`. Only rank 0's pool is filled."""

    def __init__(self, job: Job) -> None:
        self.job, self._judge = job, job.judge
        self._program = program = job.task.program.linear()
        self._comm, self._recourse = program.comm, recourse_of(program)
        self._integers = with_integers(self._recourse) if program.has_integer_recourse else None
        self.linked = linking_variables(program)
        self.pool = program.cache.get(CutPool, lambda: CutPool(program.first, len(program)))
        self._switches = SwitchedRows(self._recourse.batch, program.first)
        self._reserve: tuple[float, Floats, Floats] | None = None  # an objective, its decision, and its costs
        self._stage = Stage(job, "tree")
        if self._stage.saved and self._comm.rank == 0:
            self.pool.restore(self._stage.saved)

    def ask(self, method: Callable[..., Any], *arguments: Any) -> Any:
        self._comm.broadcast((method.__name__, arguments))
        return method(*arguments)

    def serve(self) -> None:
        while (request := self._comm.broadcast(None)) is not None:
            getattr(self, request[0])(*request[1])

    def dismiss(self) -> None:
        self._comm.broadcast(None)

    def cut(self, x: Floats) -> float:
        """Pool the cuts of the relaxed recourse at x. Returns the objective there, with that recourse."""
        costs = self._relaxed_costs(x)
        values = self._comm.concatenate(costs.values)
        if (values == np.inf).any():
            walls = feasibility_cuts(self._program, x, costs)
            self.pool.add_feasibility_cuts(x, walls.violations, walls.slopes)
            return np.inf
        if not np.isfinite(values).all():
            raise unbounded_recourse(self._program, int(values.argmin()))
        slopes = self._comm.gather(costs.slopes)
        if self._comm.rank == 0:
            self.pool.add(x, values, np.concatenate(slopes))
        return self.job.task.evaluate(x, values).objective

    def _relaxed_costs(self, x: Floats) -> Costs:
        """On this rank, from below. Switched rows give stronger cuts, which need all the duals."""
        needs_duals = len(self._switches) or self._integers is not None
        is_large = self._recourse.batch.rows + self._recourse.batch.columns > _SMALL
        relaxed = with_integers(self._recourse).relaxed(x) if needs_duals and is_large else None
        if relaxed is None:
            return self._recourse.at(x, complete=False)
        values, slopes = self._switches.cuts(x, *relaxed)
        return Costs(values[:, None], slopes, np.zeros(len(values)))

    def price(self, x: Floats, cutoff: float) -> float:
        """Offer x to the judge, unless it is first proved to cost `cutoff` or more. Returns a bound on its cost."""
        if self._integers is None:
            priced = self._judge.offer(x)
            return np.inf if priced is None else priced.objective
        gap = evaluation_gap(self.job.run)
        upper, lower = self._narrowed(x, gap, cutoff)
        if np.isfinite(lower).all() and self._objective(x, lower) < cutoff:
            rough = self.job.task.evaluate(x, lower)
            if 2 * abs(rough.objective) < rough.size:  # the terms cancel, and their errors do not
                finer = max(gap * abs(rough.objective) / rough.size, tolerances.LEAST_GAP)
                upper, lower = self._narrowed(x, finer, cutoff)
        self._lift(x, lower)
        bound = self._objective(x, lower)
        if self.job.run.stop_reason() is not None:
            self._hold(x, upper)
        elif bound < cutoff:
            self._judge.offer(x)
        return bound

    def _objective(self, x: Floats, costs: Floats) -> float:
        if np.isfinite(costs).all():
            return self.job.task.evaluate(x, costs).objective
        return np.inf if costs.max() == np.inf else -np.inf

    def _narrowed(self, x: Floats, gap: float, cutoff: float) -> tuple[Floats, Floats]:
        """All the scenarios' costs from above and below, searched until they prove the `cutoff` or close the gap.

        Every set of weights is monotone in the costs, so that costs from below bound the objective. The easy
        scenarios may well prove the cutoff, and so the hard ones wait.
        """
        if cutoff < np.inf:
            self._search(x, gap, cutoff, "light")
        return self._search(x, gap, cutoff, "search")

    def _search(self, x: Floats, gap: float, cutoff: float, effort: Effort) -> tuple[Floats, Floats]:
        integers = self._integers
        assert integers is not None
        bracket, direct = integers.bracket(x), integers.direct(x)
        waiting = integers.unsettled(bracket, gap).tolist()[::-1]
        while True:
            news = self._comm.allgather((bracket.lower + direct, len(waiting), self.job.run.expired()))
            lower, counts, are_late = zip(*news, strict=True)
            if not any(counts) or any(are_late) or self._objective(x, np.concatenate(lower)) >= cutoff:
                return self._comm.concatenate(bracket.upper + direct), np.concatenate(lower)
            # Ranks meet after each search where one may end the work, and else after a share of what is left.
            for _ in range(min(len(waiting), 1 + len(waiting) // (20 if cutoff < np.inf else 2))):
                if not self.job.run.expired():
                    integers.narrow(x, waiting.pop(), gap, effort=effort)

    def _lift(self, x: Floats, lower: Floats) -> None:
        """For binaries: the highest cut, lifted at x to the integer cost, and lowered as much for each flip."""
        if self._comm.rank != 0 or not is_linked_by_binaries(self._program):
            return
        flips = flip_directions(self._program, x)
        if lower.max() == np.inf:
            self.pool.add_feasibility_cuts(x, np.ones(1), -flips[None])
        elif self.pool.depth:
            values, slopes = self.pool.highest(x)
            lifts = np.maximum(lower - values, 0.0)
            self.pool.add(x, values + lifts, slopes - np.outer(lifts, flips))

    def reserve(self, x: Floats) -> None:
        """Find some recourse for x in every scenario, so that a run that is stopped has a decision."""
        if self._integers is None:
            self._judge.offer(x)
        else:
            self._hold(x, self._narrowed(x, _ROUGH_GAP, self._judge.objective)[0])

    def _hold(self, x: Floats, attained: Floats) -> None:
        objective = self._objective(x, attained)
        if np.isfinite(objective) and (self._reserve is None or objective < self._reserve[0]):
            self._reserve = objective, x, attained

    def offer_reserve(self) -> None:
        if self._reserve is not None and self._reserve[0] < self._judge.objective:
            self._judge.offer(*self._reserve[1:])

    def report(self, bound: float) -> None:
        """End an iteration. A run that resumes from it grows the tree again from the pool."""
        self._stage.end_iteration(bound, self.pool.state)
