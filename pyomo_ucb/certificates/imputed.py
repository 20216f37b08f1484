"""What a certificate must allow for where some of the observations' values are imputed."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

from pyomo_ucb.arrays import Floats
from pyomo_ucb.certificates.grounds import NoGrounds
from pyomo_ucb.certificates.sample import Cost, Sample
from pyomo_ucb.inputs.features.history import Forecast, history_of
from pyomo_ucb.inputs.imputation.completion import completed, heavier_tails
from pyomo_ucb.program.data.recorded import Recorded
from pyomo_ucb.program.program import Program

_IMPUTATIONS, _SLOW_IMPUTATIONS = 20, 6  # that are made anew, where evaluating is quick and where it is slow
_AT_RANDOM = "the missing values are missing at random, and follow the same distribution as the recorded ones"
_UNSEEN_TAIL = (
    "in the censored (sold-out) periods, the unseen tail of demand continues the Box-Cox normal distribution that fits "
    "the sales, which is no heavier than a lognormal one, and the stock was set without knowledge of that period's "
    "demand beyond the features"
)


@dataclass(frozen=True)
class Allowance:
    """By default that for complete observations."""

    inflation: float = 1.0  # of the variance
    margin: float = 0.0
    assumptions: tuple[str, ...] = ()


def recorded_of(program: Program) -> Recorded | None:
    """The records behind the scenarios, if any value was imputed. A forecast has one scenario for each latest one."""
    observations, history = program.observations, history_of(program.source)
    if not isinstance(observations, Forecast):
        recorded = None if observations is None else observations.recorded
    elif history is not None and history.table.recorded is not None:
        recorded = history.table.recorded.take(slice(-len(observations), None))
    else:
        recorded = None
    return recorded if recorded is not None and recorded.imputed.any() else None


def check_exact(program: Program, formulation: str) -> None:
    """Refuse a formulation's own guarantee, which cannot be widened, on imputed values."""
    if (recorded := recorded_of(program)) is None:
        return
    keyword = "censored=" if recorded.censored.any() else "missing='impute'"
    remedy = "" if recorded.censored.any() else " Or pass missing='drop'."
    raise NoGrounds(
        f"The guarantee of {formulation} needs every value to be observed, and {keyword} has imputed "
        f"{int(recorded.imputed.sum()):,} of them. The certificate of certify=0.95 allows for that.{remedy}"
    )


def allowance_for(program: Program, rows: Sample, cost: Cost, confidence: float) -> Allowance:
    """Imputed values are no new information, and they may all be off together. Raises NoGrounds.

    The sample therefore counts as only as large as the exact values of its least complete entry. The margin is for the
    spread of the mean cost between imputations, as in Rubin's (1987) rules for multiple imputation.
    """
    if (recorded := recorded_of(program)) is None:
        return Allowance()
    exact_share = 1 - float(recorded.imputed.mean(axis=0).max())
    if exact_share == 0:
        raise NoGrounds("An entry is missing or censored in all of these observations. Use more of them.")
    for at in program.cache.get("heavier tails", lambda: heavier_tails(recorded))[:1]:
        raise NoGrounds(
            f"More periods of {program.columns[at]} sold out than the sales on the others suggest, so the unseen tail "
            "of its demand may be far heavier than the fitted one. Name the features that explain the busy periods, "
            "or stock more in some of them to see their demand."
        )
    count = _SLOW_IMPUTATIONS if rows.is_slow else _IMPUTATIONS
    incomplete = np.flatnonzero(recorded.imputed.any(axis=1))
    shifts = program.cache.get("imputations", lambda: _shifts(recorded, count)[:, incomplete])
    points = np.clip(rows.data[incomplete] + shifts, *rows.support)
    costs = np.array([cost.at(incomplete, each) for each in points])
    if np.isinf(costs).any():
        raise NoGrounds(
            "The decision has no feasible recourse at some plausible values of what is missing or censored. Give the "
            "recourse a penalised slack variable."
        )
    changes = np.nan_to_num(costs - cost.observed[incomplete]).sum(axis=1) / len(rows.data)
    margin = max(float(stdtrit(count, confidence)), 1.0) * math.sqrt(np.mean(changes**2))
    assumptions = (_AT_RANDOM,) * bool(recorded.missing.any()) + (_UNSEEN_TAIL,) * bool(recorded.censored.any())
    noise = float(recorded.missing.mean(axis=0).max())  # that drawing the missing values adds, as in a hot deck
    return Allowance(1 / exact_share + noise, margin, assumptions)


def _shifts(recorded: Recorded, count: int) -> Floats:
    """How each of so many other imputations differs from the best estimate."""
    best = completed(recorded)
    return np.nan_to_num([completed(recorded, replicate) - best for replicate in range(1, count + 1)])
