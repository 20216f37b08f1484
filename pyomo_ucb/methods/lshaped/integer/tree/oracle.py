"""The work that all ranks do for rank 0's search tree: passes over the scenarios, evaluations, and the judge's log."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pyomo_ucb import tolerances
from pyomo_ucb.arrays import Floats
from pyomo_ucb.methods.lshaped.cuts import feasibility_cuts
from pyomo_ucb.methods.lshaped.integer.linking import (
    flip_directions,
    is_linked_by_binaries,
    is_linked_by_integers,
    linking_variables,
)
from pyomo_ucb.methods.lshaped.integer.saving import SavedSearch
from pyomo_ucb.methods.lshaped.integer.tree.pool import CutPool
from pyomo_ucb.methods.recourse.continuous import Costs, recourse_of
from pyomo_ucb.methods.recourse.diagnose import unbounded_recourse
from pyomo_ucb.methods.recourse.evaluation import evaluation_gap
from pyomo_ucb.methods.recourse.integer.brackets import with_integers
from pyomo_ucb.methods.recourse.integer.searches import Effort
from pyomo_ucb.methods.recourse.integer.switches import SwitchedRows
from pyomo_ucb.methods.recourse.start import sampled_start
from pyomo_ucb.methods.run.judge import Job
from pyomo_ucb.program.units import units_of

_SMALL = 20  # rows and columns of a scenario, up to which bunching makes a pass cheap
MOST_CLUSTERS = 8
_ROUGH_GAP = 0.05  # for each scenario of a decision that is held in reserve


class Oracle:
    """Rank 0 calls its methods through `ask`, while the other ranks `serve`. Only rank 0's pool is filled."""

    def __init__(self, job: Job) -> None:
        self.job, self._judge = job, job.judge
        self._program = program = job.task.program.linear()
        self._comm, self._recourse = program.comm, recourse_of(program)
        self._integers = with_integers(self._recourse) if program.has_integer_recourse else None
        self.has_integer_recourse = program.has_integer_recourse
        self.is_linked_by_integers = is_linked_by_integers(program)
        self.linked, self.units = linking_variables(program), units_of(program)
        self.size, self.nonzeros = len(program) * program.scenario_size, program.nonzeros
        clusters = self._recourse.clusters % (1 if self.has_integer_recourse else MOST_CLUSTERS)
        self._merging = np.eye(clusters.max() + 1)[np.arange(self._recourse.clusters.max() + 1) % (clusters.max() + 1)]
        self.pool = program.cache.get(CutPool, lambda: CutPool(program.first, len(program), clusters, self.linked))
        self._switches = SwitchedRows(self._recourse.batch, program.first)
        self.core = program.cache.get(Oracle, self._core_point)
        self._reserve: tuple[float, Floats, Floats] | None = None  # an objective, its decision, and its costs
        self._saved = SavedSearch(job, "tree")
        if self._saved.saved and self._comm.rank == 0:
            self.pool.restore(self._saved.saved)

    def _core_point(self) -> Floats:
        """A point well inside: the middle of each bounded integer's range, and else a sample's decision."""
        first = self._program.first
        core = first.tidy(np.zeros(len(first))) if self.is_linked_by_integers else sampled_start(self._program)
        is_ranged = self.linked & first.integer & (self.is_linked_by_integers | (first.upper - first.lower == 1))
        core[is_ranged] = (first.lower[is_ranged] + first.upper[is_ranged]) / 2
        return core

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
            cuts = feasibility_cuts(self._program, x, costs)
            self.pool.add_feasibility_cuts(x, cuts.violations, cuts.slopes)
            return np.inf
        if not np.isfinite(values).all():
            raise unbounded_recourse(self._program, int(values.argmin()))
        parts = costs.parts @ self._merging if costs.parts.shape[1] > 1 else costs.parts
        parts, slopes = self._comm.gather(parts), self._comm.gather(costs.slopes)
        if self._comm.rank == 0:
            self.pool.add(x, np.concatenate(parts), np.concatenate(slopes))
        return self.job.task.evaluate(x, values).objective

    def pooled_objective(self, x: Floats) -> float:
        """The objective at x by the pool's cuts. Only for rank 0."""
        return self._objective(x, self.pool.highest(x)[0].sum(axis=1))

    def _relaxed_costs(self, x: Floats) -> Costs:
        """On this rank, from below. Where the recourse has integers, its switched rows give stronger cuts."""
        is_large = self._recourse.batch.rows + self._recourse.batch.columns > _SMALL
        relaxed = with_integers(self._recourse).relaxed(x) if self.has_integer_recourse and is_large else None
        if relaxed is None:
            return self._recourse.at(x, complete=False)
        values, slopes = self._switches.cuts(x, *relaxed)
        return Costs(values[:, None], slopes, np.zeros(len(values)))

    def evaluate(self, x: Floats, cutoff: float) -> float:
        """Offer x to the judge, unless it is first proved to cost `cutoff` or more. Returns a bound on its cost."""
        if self._integers is None:
            evaluated = self._judge.offer(x)
            return np.inf if evaluated is None else evaluated.objective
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
        elif not self.pool.is_empty:
            values, slopes = self.pool.highest(x)
            lifts = np.maximum(lower[:, None] - values, 0.0)
            self.pool.add(x, values + lifts, slopes - lifts * flips)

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
        self._saved.end_iteration(bound, self.pool.state)
