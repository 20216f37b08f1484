"""A finite-sample bound by betting (Waudby-Smith and Ramdas, 2024), where nearly every observation serves twice.

The observations come in blocks. Each block is evaluated under a decision from the blocks before it. If that decision's
expected cost is μ, then for any guess m and stake λ < 1/(u - m) that are fixed beforehand, u being its highest cost,

    (1 + λ(m - z))·exp(λ(μ - m))

is positive and has a mean of at most 1, z being the observation's cost. Its product over the observations is a
supermartingale, so that Ville's inequality bounds Σ λμ. By convexity, that bounds the cost of the stake-weighted mean
of the decisions.
"""

import itertools
import math
from dataclasses import dataclass, replace

import numpy as np

from pyomo_ucb import checks, tolerances
from pyomo_ucb.arrays import Floats
from pyomo_ucb.certificate import Certificate
from pyomo_ucb.formulations.base import Formulation, require_equally_likely
from pyomo_ucb.formulations.bounded import ROBUST_NOTE, bounded_cost, certified_verdict
from pyomo_ucb.formulations.convex_cost import support_assumption
from pyomo_ucb.methods.minimise import minimise
from pyomo_ucb.methods.recourse.evaluation import total_costs
from pyomo_ucb.methods.run.context import Run
from pyomo_ucb.methods.run.judge import Solution
from pyomo_ucb.methods.run.task import Task
from pyomo_ucb.program.constraints.marks import refuse_marks
from pyomo_ucb.program.program import Program

_FIRST_SHARE, _GROWTH = 0.2, 1.6  # the first block only decides; each later one multiplies the sample by this
_MOST_STAKE = 0.8  # of what would lose everything at the highest cost


@dataclass(frozen=True, repr=False)
class BettingUCB(Formulation):
    """A finite-sample bound for a cost that is convex in the observation, on a bounded support.

    It asks what `HoeffdingUCB` asks, and is far tighter. The result's objective is the certified bound.

    Args:
        confidence: of the certificate.
        shuffle: whether to take the observations in a random order, and not as they are given.
        seed: of that order.

    Raises:
        OptionError: if an argument is out of range.

    Example:
        >>> import pyomo_ucb as ucb
        >>> from pyomo_ucb.datasets import newsvendor
        >>> ucb.solve(newsvendor(100), ucb.BettingUCB()).certificate.kind
        'finite-sample'
    """

    confidence: float = 0.95
    shuffle: bool = True
    seed: int = 0

    def __post_init__(self) -> None:
        checks.fraction("confidence", self.confidence)
        checks.count("seed", self.seed, 0)

    def _solve(self, program: Program, run: Run) -> Solution:
        refuse_marks(program.marks, "BettingUCB")
        require_equally_likely(program, "BettingUCB")
        count, first = len(program), program.first
        order = np.random.default_rng(self.seed).permutation(count) if self.shuffle else np.arange(count)
        ends = self._block_ends(count, bool(first.integer.any()))
        cost, box = bounded_cost(program, program.take(order[: ends[0]]), "BettingUCB")
        with cost.refusing():
            highest = cost.maximum(box)
        steps = [minimise(Task(highest.program, (), tuple((1.0, term) for term in highest.terms)), run)]
        x, bound = steps[0].x, steps[0].objective
        risk, bets = -math.log1p(-self.confidence), []
        for start, stop in itertools.pairwise(ends):
            known = cost.guarded(program.take(order[:start]), box)
            steps.append(minimise(Task.of(known), run))
            decision = steps[-1].x
            costs = total_costs(program, decision, run)[order]
            top = float(first.cost @ decision) + first.constant + sum(term.at(decision)[0] for term in highest.terms)
            bets.append(_Bet.of(decision, costs[:start], costs[start:stop], top, risk / (count - ends[0])))
        if (staked := sum(bet.staked for bet in bets)) > 0:
            certified = (risk + sum(bet.paid for bet in bets)) / staked
            if certified < bound:
                x, bound = first.tidy(np.sum([bet.staked * bet.decision for bet in bets], axis=0) / staked), certified
        details = {"robust_bound": program.sense * steps[0].objective, "robust": x is steps[0].x}
        if details["robust"]:
            run.note(ROBUST_NOTE)
        assumption = support_assumption(program)
        certificate = Certificate.of_cost(bound, program.sense, self.confidence, "finite-sample", assumption)
        verdict = certified_verdict(program, x, bound, steps[::-1], run)
        return replace(verdict, weights=None, certificate=certificate, details=details)

    @staticmethod
    def _block_ends(count: int, has_integers: bool) -> list[int]:
        """Integer decisions have no mean, so one decision is then made from a third of the observations."""
        ends = [max(1, round(count * (1 / 3 if has_integers else _FIRST_SHARE)))]
        while ends[-1] < count:
            grown = math.ceil(ends[-1] * _GROWTH)
            ends.append(count if has_integers or grown > 0.9 * count else grown)
        return ends


@dataclass(frozen=True)
class _Bet:
    """One block's: `staked` is Σ λ, and `paid` is Σ λm - log(1 + λ(m - z))."""

    decision: Floats
    staked: float
    paid: float

    @staticmethod
    def of(decision: Floats, earlier: Floats, costs: Floats, top: float, risk_each: float) -> "_Bet":
        """Each observation's guess and stake come from those before it, with one more at the highest cost."""
        before = np.concatenate([earlier, costs[:-1]]) - top
        seen = np.arange(2, len(before) + 2)
        means = (np.cumsum(before) / seen)[len(earlier) - 1 :]
        variances = (np.cumsum(before**2) / seen)[len(earlier) - 1 :] - means**2
        headroom = np.maximum(-means, tolerances.LENIENCY * abs(top) + 1e-300)
        stakes = np.minimum(np.sqrt(2 * risk_each / np.maximum(variances, 1e-300)), _MOST_STAKE / headroom)
        guesses = top + means
        paid = stakes @ guesses - np.log1p(stakes * (guesses - costs)).sum()
        return _Bet(decision, float(stakes.sum()), float(paid))
