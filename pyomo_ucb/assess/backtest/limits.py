"""A limit on each period's own cost that is kept in the stated share of periods, however the data drift.

It is quantile tracking with an integrator (Angelopoulos, Candès and Tibshirani, 2023). The limit starts from the
period's own scenarios, and is moved by the debt: how many more limits have been broken than the confidence allows. The
move grows without bound in the debt, so bounded costs keep the debt bounded, and the share kept tends to `confidence`.
"""

import math

import numpy as np

from pyomo_ucb.arrays import Floats

_STEP, _DEBT = 0.6, 2.5  # the limit moves by _STEP·sinh(debt/_DEBT) spreads of the cost
_RECENT = 30  # periods, whose surprises stand for the spread if they are larger than the scenarios'


def outlook(costs: Floats, confidence: float) -> list[float]:
    """Of a decision's costs on the period's scenarios: the mean, the spread and the quantile."""
    finite = costs[np.isfinite(costs)]
    if not len(finite):
        return [np.inf, 0.0, np.inf]
    rank = min(math.ceil(confidence * (len(finite) + 1)), len(finite))
    return [float(finite.mean()), float(finite.std()), float(np.sort(finite)[rank - 1])]


def is_kept(costs: Floats, limits: Floats) -> Floats:
    """1 or 0. A period without a feasible recourse breaks any limit."""
    return (np.isfinite(costs) & (costs <= limits + 1e-9 * np.abs(limits))).astype(float)


def tracked_limits(outlooks: Floats, costs: Floats, confidence: float) -> Floats:
    """A limit for each row of `outlooks`, from the `costs` of the periods before it. The last costs may be unknown."""
    means, spreads, quantiles = outlooks.T
    surprises = np.nan_to_num(costs - means[: len(costs)], posinf=0.0, neginf=0.0)
    limits, debt = np.empty(len(outlooks)), 0.0
    for period in range(len(outlooks)):
        recent = surprises[max(0, period - _RECENT) : period]
        spread = max(spreads[period], math.sqrt(np.mean(recent**2)) if len(recent) else 0.0)
        limits[period] = quantiles[period] + _STEP * math.sinh(min(debt / _DEBT, 300)) * spread
        if period < len(costs):
            debt += confidence - float(is_kept(costs[period], limits[period]))
            debt = debt if spread else max(debt, 0.0)  # a cost that never varies earns no credit
    return limits
