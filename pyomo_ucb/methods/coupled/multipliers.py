"""Turn a solution's multipliers into a policy that meets the requirements, one scenario at a time.

The dual values usually do. They may not where the recourse is integer, where the worst case weighs the scenarios
unequally, or where requirements compete and the recourse is indifferent between them. Then rules are generated as the
columns of a small LP (Dantzig and Wolfe's method), until an average of them meets every requirement.
"""

from dataclasses import replace

import numpy as np

from pyomo_ucb import tolerances
from pyomo_ucb.arrays import Floats
from pyomo_ucb.backends.linear.solver import CheckedSolver
from pyomo_ucb.backends.model import Linear
from pyomo_ucb.methods.coupled.search import CoupledTask
from pyomo_ucb.methods.recourse.marked.levels import nominal_value
from pyomo_ucb.methods.recourse.marked.outcomes import Outcomes
from pyomo_ucb.methods.recourse.marked.policy import joined
from pyomo_ucb.methods.recourse.marked.traded import TradedRecourse, chunks_of
from pyomo_ucb.service import Policy

_FIRST_REACH = 1e-3  # relative to the multipliers: how far from them a rule may lie at first
_FARTHEST = 1e4  # the same at most
_WIDENING = 8.0


def dual_policy(task: CoupledTask, outcomes: Outcomes, multipliers: Floats) -> Policy:
    """The multipliers as they are. A chance constraint is met wherever it can be."""
    rule, thresholds, probabilities = {}, {}, task.program.probabilities
    for requirement, multiplier in zip(task.requirements, multipliers, strict=True):
        rule[requirement.label] = np.inf if requirement.kind == "chance" else float(multiplier)
        if requirement.kind == "cvar":
            losses = outcomes.excess[:, requirement.side]
            thresholds[requirement.label] = _quantile(losses, probabilities, 1 - requirement.tail)
    return Policy((rule,), (1.0,), thresholds)


def _quantile(values: Floats, probabilities: Floats, level: float) -> float:
    order = np.argsort(values, kind="stable")
    reached = np.cumsum(probabilities[order])[:-1]
    return float(values[order[np.searchsorted(reached, level - tolerances.FEASIBILITY)]])


class PolicySearch:
    """Looks for a policy at the decision x that does as well as `outcomes`. Every method is collective."""

    def __init__(self, task: CoupledTask, x: Floats, outcomes: Outcomes, multipliers: Floats) -> None:
        self._task, self._probabilities = task, task.program.probabilities
        self._start = dual_policy(task, outcomes, multipliers)
        batch, thresholds = task.marked.batch, self._start.thresholds
        self._solvers = [TradedRecourse(task.marked, batch.take(span), x, thresholds) for span in chunks_of(batch)]
        requirements = task.requirements
        self._traded = [
            at for at in requirements.places("expectation", "cvar") if requirements.has_recourse[requirements[at].side]
        ]
        # Under the plain probabilities, each requirement may use up the slack that it has in its worst case.
        self._goals = self._values(outcomes) + np.maximum(-task.shortfalls(outcomes), 0.0)[self._traded]
        self._allowed, self._centre = task.allowed(outcomes)[self._traded], multipliers[self._traded]
        self._rules: list[dict[str, float]] = []
        self._tried: list[Outcomes] = []
        self._try(self._centre)
        self._limit_premiums(outcomes)

    def _values(self, outcomes: Outcomes) -> Floats:
        """Each traded requirement's mean or CVaR, the latter at its threshold, where it is convex in g."""
        values = []
        for requirement in (self._task.requirements[at] for at in self._traded):
            losses = outcomes.excess[:, requirement.side]
            if requirement.kind == "cvar":
                threshold = self._start.thresholds[requirement.label]
                losses = threshold + np.maximum(losses - threshold, 0.0) / requirement.tail
            values.append(self._probabilities @ losses)
        return np.array(values)

    def _try(self, multipliers: Floats) -> None:
        labels = (self._task.requirements[at].label for at in self._traded)
        rule = self._start.multipliers[0] | dict(zip(labels, multipliers.tolist(), strict=True))
        mine = joined(self._task.marked, (solver.outcomes(rule) for solver in self._solvers))
        self._rules.append(rule)
        self._tried.append(mine.gathered(self._task.comm))

    def _limit_premiums(self, outcomes: Outcomes) -> None:
        """Where the solution let a chance constraint fail to save cost, pay no more for it than the solution did."""
        task, limits = self._task, {}
        empty = np.empty((0, len(task.requirements)))
        premiums = task.comm.concatenate(np.vstack([empty, *(solver.premiums for solver in self._solvers)]))
        for at in task.requirements.places("chance"):
            requirement, own = task.requirements[at], premiums[:, at]
            held = nominal_value(requirement, outcomes.losses(requirement, task.marked.sizes), self._probabilities)
            most = _quantile(own, self._probabilities, 1 - requirement.tail - held)
            if (own[np.isfinite(own)] > most + tolerances.LENIENCY * (1 + abs(most))).any():
                limits[requirement.label] = max(most, 0.0)
        if limits:
            self._start = replace(self._start, multipliers=(self._start.multipliers[0] | limits,))
            self._rules, self._tried = [], []
            self._try(self._centre)

    def best(self, most_cost: float = np.inf) -> tuple[Policy, Outcomes]:
        """The policy and its outcomes. The search goes on while their mean cost is over `most_cost`."""
        shares, reach = np.ones(1), _FIRST_REACH
        scale = self._centre + self._task.marked.most_rates[[self._task.requirements[at].side for at in self._traded]]
        for _ in range(30 + 20 * len(self._traded) if self._traded else 0):
            lower, upper = np.maximum(self._centre - reach * scale, 0.0), self._centre + reach * scale
            shares, multipliers, value = self._mixture(lower, upper)
            mixed = Outcomes.mixed(self._tried, shares.tolist())
            is_met = (self._values(mixed) <= self._goals + self._allowed).all()
            if is_met and self._probabilities @ mixed.costs <= most_cost:
                break
            self._try(multipliers)
            shares, latest = np.append(shares, 0.0), self._tried[-1]
            bound = self._probabilities @ latest.costs + multipliers @ (self._values(latest) - self._goals)
            if bound >= value - tolerances.FEASIBILITY * (self._probabilities @ np.abs(latest.costs)):
                if reach > _FARTHEST or (is_met and (multipliers[lower > 0] > lower[lower > 0]).all()):
                    break
                reach *= _WIDENING
        used = np.flatnonzero(shares > tolerances.ROUNDING)
        weights = tuple((shares[used] / shares[used].sum()).tolist())
        policy = Policy(tuple(self._rules[at] for at in used), weights, self._start.thresholds)
        return policy, Outcomes.mixed([self._tried[at] for at in used], weights)

    def _mixture(self, lower: Floats, upper: Floats) -> tuple[Floats, Floats, float]:
        """The best shares of the rules so far, multipliers between `lower` and `upper`, and the LP's value."""
        costs = np.array([self._probabilities @ each.costs for each in self._tried])
        misses = np.array([self._values(each) - self._goals for each in self._tried]).T
        count, identity = len(costs), np.eye(len(lower))
        matrix = np.block([[misses, -identity, identity], [np.ones((1, count)), np.zeros((1, 2 * len(lower)))]])
        sides, columns = np.append(np.zeros(len(lower)), 1.0), matrix.shape[1]
        cost = np.concatenate([costs - costs[0], upper, -lower])
        program = Linear(cost, np.zeros(columns), np.full(columns, np.inf), matrix, sides, sides)
        solved = self._task.comm.broadcast(CheckedSolver(program).suggest() if self._task.comm.rank == 0 else None)
        return solved.values[:count], np.clip(-solved.duals[:-1], lower, upper), solved.objective + costs[0]
