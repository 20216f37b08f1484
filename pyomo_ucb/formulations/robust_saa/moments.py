"""The moment set of Delage and Ye, as a test with bootstrapped thresholds (Bertsimas, Gupta and Kallus, §4.3.2).

With the sample's mean m and covariance S (divisor N), a distribution on the support passes if

    (E ξ - m)ᵀ S⁻¹ (E ξ - m) <= γ₁   and   E (ξ - m)(ξ - m)ᵀ <= γ₂·S.

Eq. 21 also bounds that matrix from below. A convex cost gains nothing from less spread, so no risk is spent on that.
"""

import numpy as np

from pyomo_ucb import clock
from pyomo_ucb.ambiguity.off_sample.moments import MomentSet, covariance_root
from pyomo_ucb.ambiguity.weights.bootstrap import draw_counts
from pyomo_ucb.ambiguity.weights.thresholds import resamples_for, safe_quantile
from pyomo_ucb.arrays import Floats
from pyomo_ucb.errors import DataError
from pyomo_ucb.formulations.convex_cost import ConvexCost, support_assumption
from pyomo_ucb.formulations.robust_saa.plan import REMEDY, Plan
from pyomo_ucb.program.program import Program

_WHO = "Robust SAA's moments test"
_SINGULAR = 1e-9  # a resample's variance in some direction, over the sample's
_CHUNK = 2**21  # numbers in the resamples that are held at a time


def moments_plan(program: Program, confidence: float, given: tuple[float, float] | None, seed: int) -> Plan:
    """With the thresholds (γ₁, γ₂) that are `given`, or else with the bootstrap's. Collective."""
    cost = ConvexCost(program, _WHO, REMEDY)
    with cost.refusing():
        joint = cost.joint_for_moments()
    data = program.data[:, joint.columns]
    varies = np.ptp(data, axis=0) > 0
    mean = np.where(varies, data.mean(axis=0), data[0])
    centred = data - mean
    root = covariance_root(centred.T @ centred / len(data))
    if given is None:
        given = program.comm.broadcast(bootstrap_thresholds(centred, confidence, seed))
    if not np.isfinite(given).all():
        raise DataError(
            f"{_WHO} has no finite threshold here: too many resamples of these {len(data)} observations do not vary "
            f"in all the {root.shape[1]} directions that the data do. Give more data, lower the confidence or use APUB."
        )
    mean_limit, spread_limit = given
    lower, upper = program.support
    box = lower[joint.columns], upper[joint.columns]
    worst = MomentSet(joint, mean, root * np.sqrt(spread_limit), np.sqrt(mean_limit / spread_limit), box)
    assumptions = [support_assumption(program), "the bootstrap's thresholds, which need fourth moments, are accurate"]
    if root.shape[1] < data.shape[1]:
        assumptions.append("a column, or a combination of columns, that is constant in the data is always so")
    moves = np.ptp(program.data, axis=0) > 0
    reach = np.where(moves, lower, program.data[0]), np.where(moves, upper, program.data[0])
    with cost.refusing():
        return Plan(cost.over(reach, worst).task(), [mean_limit, spread_limit], "asymptotic", assumptions)


def bootstrap_thresholds(centred: Floats, confidence: float, seed: int) -> tuple[float, float]:
    """γ₁ and γ₂, each with half of the risk: what it takes for the sample to pass the test of its own resamples."""
    count, level = len(centred), (1 + confidence) / 2
    spreads = centred.std(axis=0)
    standard = centred / np.where(spreads > 0, spreads, 1.0)
    root = covariance_root(standard.T @ standard / count)
    if not root.shape[1]:
        return 0.0, 1.0
    whitened = standard @ np.linalg.pinv(root).T
    counts = draw_counts(count, resamples_for(level, 2000), seed)
    parts = np.array_split(counts, min(len(counts), 1 + len(counts) * whitened.size // _CHUNK))
    means, spreads = np.hstack([_statistics(whitened, part / count) for part in parts])
    return safe_quantile(means, level), safe_quantile(spreads, level)


def _statistics(whitened: Floats, weights: Floats) -> Floats:
    """The two statistics, for each row of weights, of a distribution with mean 0 and the identity for covariance."""
    clock.check()
    means = weights @ whitened
    mean_squares = means[:, :, None] * means[:, None, :]
    covariances = (weights[:, None, :] * whitened.T) @ whitened - mean_squares
    variances, axes = np.linalg.eigh(covariances)
    to_unit = axes / np.sqrt(np.maximum(variances, _SINGULAR))[:, None, :]
    distances = (np.einsum("bi,bij->bj", means, to_unit) ** 2).sum(axis=1)
    second_moments = to_unit.transpose(0, 2, 1) @ (np.eye(whitened.shape[1]) + mean_squares) @ to_unit
    found = np.array([distances, np.linalg.eigvalsh(second_moments)[:, -1]])
    return np.where(variances[:, 0] > _SINGULAR, found, np.inf)
