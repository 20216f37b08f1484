"""This rank's subproblems, solved together. The objective's terms, if any, are one more batch, the last on rank 0."""

import contextlib

import numpy as np

from pyomo_ucb.arrays import Floats
from pyomo_ucb.errors import SolverError
from pyomo_ucb.methods.hedging.bundles import Bundle, Epigraph, Pull, Reply
from pyomo_ucb.methods.hedging.integer.hulls import HullBundle
from pyomo_ucb.methods.hedging.iterate import Iterate
from pyomo_ucb.methods.recourse.scenarios import Scenarios
from pyomo_ucb.methods.run.context import Run
from pyomo_ucb.methods.run.task import Task

_TERM_ROUNDS = 3  # of cuts on the terms in each iteration


class Subproblems:
    """Every method is collective. An array has a row for each of this rank's batches."""

    def __init__(self, task: Task, run: Run, scenarios: Scenarios) -> None:
        self._task, self._run, self._scenarios = task, run, scenarios
        self._program = program = task.program
        self._comm, self._first = program.comm, program.first
        self._holds_terms = bool(task.terms) and self._comm.rank == 0
        self.has_hulls = scenarios.has_integers and program.is_linear
        size, owned = run.options.batch_size or self._batch_size(), program.owned
        self.bundles = [self._bundle(slice(at, min(at + size, owned.stop))) for at in owned[::size]]
        if self._holds_terms:
            self.bundles.append(Bundle(program, run, Epigraph(), slice(len(program), None), 0.5, False))
        self.masses = np.array([bundle.mass for bundle in self.bundles])

    def _batch_size(self) -> int:
        """Large enough to hide the cost of a call to the solver, and to make the batches alike."""
        most = 600 if self._scenarios.has_integers else 3000
        return int(np.clip(most // max(self._scenarios.size, 1), 1, -(-len(self._program) // 4)))

    def _bundle(self, span: slice) -> Bundle:
        self._comm.poll()
        fixed = self._task.has_fixed_weights
        mass = (0.5 if self._task.terms else 1.0) * (span.stop - span.start) / len(self._program)
        kind = HullBundle if self.has_hulls else Bundle
        return kind(self._program, self._run, self._scenarios.owned(span, fixed), span, mass, not fixed)

    def mean(self, rows: Floats) -> Floats:
        return self._comm.sum(self.masses @ rows)

    def size(self, rows: Floats) -> float:
        """The root mean square, over all batches."""
        return float(np.sqrt(self.mean((rows**2).mean(axis=1)[:, None])[0]))

    def cut_terms(self, x: Floats) -> None:
        value, slope = 0.0, np.zeros(len(x))
        for share, term in self._task.terms:
            height, gradient = term.at(x)
            value, slope = value + share * height, slope + share * gradient
        if self._holds_terms and np.isfinite(value):
            self.bundles[-1].add_cut(x, value, slope)

    def own_optima(self) -> tuple[Floats, float]:
        """Each batch's optimum, as if it were the whole sample; for an unbounded one, the others' mean.

        Also the expected cost if each batch could have its own.
        """
        replies = []
        for bundle in self.bundles:
            self._comm.poll()
            own = self._program.probabilities[bundle.span]
            own = own if own.any() else np.ones(len(own))
            replies.append(bundle.relaxed(self._first.cost, own / own.sum()) if len(own) else Reply("", None, own, 0.0))
        self._refuse_infeasible(replies)
        found = [reply.x for reply in replies if reply.x is not None]
        zeros = np.zeros(len(self._first))
        total = self._comm.sum(np.append(sum(found, zeros), len(found)))
        decisions = self._decisions(replies, total[:-1] / total[-1] if total[-1] else self._first.tidy(zeros))
        shares = [self._program.probabilities[bundle.span].sum() for bundle in self.bundles]
        mine = sum(share * reply.bound for share, reply in zip(shares, replies, strict=True) if share)
        return decisions, sum(self._comm.allgather(mine)) + self._first.constant

    def pulled(self, iterate: Iterate, multipliers: Floats) -> tuple[Floats, Floats]:
        """Each batch's decision under its multipliers and the pulls; and all the scenarios' costs z there."""
        replies = [self._pull(bundle, iterate, row) for bundle, row in zip(self.bundles, multipliers, strict=True)]
        self._refuse_infeasible(replies)
        for _ in range(_TERM_ROUNDS if self._task.terms else 0):
            x = self._comm.broadcast(replies[-1].x if self._holds_terms else None)
            self.cut_terms(iterate.centre if x is None else x)
            if self._holds_terms:
                replies[-1] = self._pull(self.bundles[-1], iterate, multipliers[-1])
        costs = [
            iterate.targets[bundle.span] if reply.x is None else reply.costs
            for bundle, reply in zip(self.bundles, replies, strict=True)
            if bundle.span.stop is not None
        ]
        return self._decisions(replies, iterate.centre), self._comm.concatenate(np.concatenate([[], *costs]))

    def _pull(self, bundle: Bundle, iterate: Iterate, multipliers: Floats) -> Reply:
        self._comm.poll()
        targets = iterate.targets[bundle.span]
        if self._run.expired():
            return Reply("stopped", None, targets, -np.inf)
        on_decision = Pull(iterate.centre, iterate.penalties(self._run.options.rho), iterate.width * iterate.scale)
        strength = iterate.sigma / (len(self._program) * bundle.mass)
        on_costs = Pull(targets, np.full(len(targets), strength), np.full(len(targets), iterate.cost_width))
        return bundle.pulled(self._first.cost + multipliers, _weights_of(bundle, iterate), on_decision, on_costs)

    def lagrangian_bound(self, iterate: Iterate, multipliers: Floats) -> float:
        """Any weights in the set, with multipliers that sum to 0, give one."""
        bounds = np.full((len(self.bundles), 1), -np.inf)
        balanced = multipliers - self.mean(multipliers)  # what rounding has left of their sum
        for at, bundle in enumerate(self.bundles):
            self._comm.poll()
            if self._run.expired() or (at and bounds[at - 1] == -np.inf and not self.has_hulls):
                break
            with contextlib.suppress(SolverError):  # solvers often fail on an unbounded program: it bounds nothing
                bounds[at] = bundle.relaxed(self._first.cost + balanced[at], _weights_of(bundle, iterate)).bound
        return float(self.mean(bounds)[0]) + self._first.constant

    def _decisions(self, replies: list[Reply], default: Floats) -> Floats:
        return np.array([default if reply.x is None else reply.x for reply in replies]).reshape(-1, len(self._first))

    def _refuse_infeasible(self, replies: list[Reply]) -> None:
        if any(self._comm.allgather(any(reply.status == "infeasible" for reply in replies))):
            raise self._scenarios.infeasibility()


def _weights_of(bundle: Bundle, iterate: Iterate) -> Floats:
    return (np.ones(1) if bundle.span.stop is None else iterate.weights[bundle.span]) / bundle.mass
