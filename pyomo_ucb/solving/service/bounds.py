"""Upper confidence bounds on what a decision's marked constraints measure on new observations.

Each is a bound on a mean, as the cost's certificate is: of g, of the excess of g over a threshold for a CVaR, or of
the failures of a chance constraint. For the last, it is Clopper and Pearson's.
"""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from pyomo_ucb.arrays import Floats, Ints
from pyomo_ucb.backends.internals.patches import warnings_silenced
from pyomo_ucb.certificates.evidence import evidence_of
from pyomo_ucb.certificates.folds import CrossFit
from pyomo_ucb.certificates.grounds import NoGrounds, grounds_for
from pyomo_ucb.certificates.sample import Sample, sample_of
from pyomo_ucb.certificates.tails.unseen import Unseen
from pyomo_ucb.errors import StoppedError
from pyomo_ucb.formulations.base import Formulation
from pyomo_ucb.methods.recourse.marked.outcomes import Outcomes
from pyomo_ucb.methods.recourse.marked.policy import batch_outcomes, in_line, outcomes_of
from pyomo_ucb.methods.run.context import Run
from pyomo_ucb.methods.run.judge import Solution
from pyomo_ucb.program.batch import Batch
from pyomo_ucb.program.constraints.requirements import marked_program
from pyomo_ucb.program.program import Program

_FOLDS = 3
_MOST_FITTED = 400  # observations, up to which the one not yet seen is taken from a fitted distribution
_RAREST = 120  # that observation is at least so rare: a fit to fewer observations often has too light a tail
_STRETCHED = 60  # extreme observations that are moved outward, otherwise


class LevelBounds:
    """For one decision and its policy. All values are at most 0 where a requirement is met. Collective."""

    def __init__(self, program: Program, solution: Solution, confidence: float, run: Run) -> None:
        assert solution.policy is not None
        self._program, self._x, self._policy = program, solution.x, solution.policy
        self._confidence, self._run = confidence, run
        self._marked, self._rows = marked_program(program), sample_of(program, solution.costs)
        self.outcomes = batch_outcomes(self._marked, self._marked.batch, self._x, self._policy).gathered(program.comm)

    def values(self, out_of_sample: Outcomes | None = None) -> Floats:
        """Each requirement's bound. `out_of_sample` shows how optimistic the decision's own outcomes are."""
        own = self._losses(self.outcomes)
        crossed = own if out_of_sample is None else self._losses(out_of_sample)
        if not np.isfinite(crossed).all():
            raise NoGrounds("Some observations have no feasible recourse. Give it a penalised slack variable.")
        return np.array([self._bound(at, own[:, at], crossed[:, at]) for at in range(own.shape[1])])

    def _losses(self, outcomes: Outcomes) -> Floats:
        return np.column_stack([outcomes.losses(each, self._marked.sizes) for each in self._marked.requirements])

    def _bound(self, at: int, own: Floats, crossed: Floats) -> float:
        requirement, unseen = self._marked.requirements[at], self._unseen[at]
        if requirement.kind != "cvar":
            return self._mean_bound(at, own, crossed, unseen)
        # Every threshold gives a bound. With few observations, the best lies beyond the value at risk.
        lowest = float(np.quantile(own, 1 - requirement.tail))
        thresholds = lowest + (max(unseen, own.max()) - lowest) * np.array([0.0, 0.25, 0.5, 1.0])
        return min(self._mean_bound(at, own, crossed, unseen, threshold) for threshold in thresholds)

    def _mean_bound(
        self, at: int, own: Floats, crossed: Floats, unseen: float, threshold: float | None = None
    ) -> float:
        def counted(losses: Floats) -> Floats:
            if threshold is None:
                return losses
            return threshold + np.maximum(losses - threshold, 0.0) / self._marked.requirements[at].tail

        rows = self._rows.evaluating(lambda batch, x: counted(self._losses_in(batch)[:, at]))
        loss = rows.cost_of(self._x, counted(own), self._run)
        grounds = grounds_for(self._program, rows, loss, self._confidence)
        is_exact = self._marked.requirements[at].kind == "chance"
        fitted_mean = None if is_exact or self._simulated is None else float(counted(self._simulated[:, at]).mean())
        highest = Unseen(float(loss.observed.min()), float(counted(np.array([unseen]))[0]), None, (), fitted_mean)
        evidence = evidence_of(self._program, grounds, loss, loss.observed, highest, self._confidence)
        optimism = CrossFit(counted(crossed), _FOLDS).fair_costs(loss.observed).mean() - loss.observed.mean()
        bound = evidence.bound(self._confidence) + float(optimism)
        if is_exact:  # the folds' failures are few, so their count is uncertain too
            return max(bound, replace(evidence, costs=crossed).bound(self._confidence))
        return bound

    def _losses_in(self, batch: Batch) -> Floats:
        return self._losses(batch_outcomes(self._marked, in_line(self._marked, batch), self._x, self._policy))

    @cached_property
    def _simulated(self) -> Floats | None:
        """The losses on draws from a fitted distribution, where the observations are few enough to need one."""
        rows, count = self._rows.stand_in or self._rows, len(self._program)
        if count > _MOST_FITTED or rows.is_slow or not np.ptp(rows.data, axis=0).any():
            return None
        return self._losses_at(rows, np.arange(len(rows.fitted.draws)) % count, rows.fitted.draws)

    @cached_property
    def _unseen(self) -> Floats:
        """Each requirement's loss on the observation not yet seen: the mean of the worst 1/N of simulated ones."""
        requirements, count = self._marked.requirements, len(self._program)
        failing = np.array([1 - each.tail if each.kind == "chance" else -np.inf for each in requirements])
        if np.isfinite(failing).all():
            return failing
        rows = self._rows.stand_in or self._rows
        if self._simulated is None:
            worst = np.union1d(self._losses(self.outcomes).argmax(axis=0), rows.tails.extreme_rows(_STRETCHED))
            return np.maximum(failing, self._losses_at(rows, worst, rows.tails.stretched(worst)).max(axis=0))
        in_tail = math.ceil(len(self._simulated) / max(count, _RAREST))
        return np.maximum(failing, np.sort(self._simulated, axis=0)[-in_tail:].mean(axis=0))

    def _losses_at(self, rows: Sample, origins: Ints, points: Floats) -> Floats:
        """At those of the points where the model has a feasible recourse; on the observations, if there are none."""
        found = [self._losses(self.outcomes)]

        def keep(batch: Batch, x: Floats) -> Floats:
            losses = self._losses_in(batch)
            if (is_feasible := np.isfinite(losses).all(axis=1)).any():
                found.append(losses[is_feasible])
            return losses[:, 0]

        rows.evaluating(keep).costs_at(self._x, origins, points, self._run)
        return np.vstack(found[1:] or found)


def cross_fitted(formulation: Formulation, program: Program, run: Run) -> Outcomes:
    """Each observation's outcomes under a decision and policy that were made without it. Collective."""
    whole, count = program.for_folds(), len(program)
    lighter, fold_of = formulation._for_folds(count, len(program.first)), np.arange(count) * _FOLDS // count
    if sample_of(program, np.zeros(count)).series.is_sorted:
        fold_of = np.arange(count) % _FOLDS
    width = 1 + 2 * len(marked_program(program).sizes)

    def fold(at: int) -> Floats:
        table = np.zeros((count, width))
        with warnings_silenced():
            solution = lighter._solve(whole.take(np.flatnonzero(fold_of != at)), run.inner(whole.comm))
        held = replace(whole.take(np.flatnonzero(fold_of == at)), policy=solution.policy)
        table[fold_of == at] = outcomes_of(held, solution.x).table()
        return table

    done = run.replicate(fold, _FOLDS, "folds", together=whole.comm.size > 1)
    if done.status != "complete":
        raise StoppedError("A fold was not solved.")
    return Outcomes.of(done.values.sum(axis=0))
