"""What a certificate is computed from."""

import math
from dataclasses import dataclass, replace

import numpy as np

from pyomo_ucb.arrays import Floats
from pyomo_ucb.certificate import INDEPENDENT, Certificate
from pyomo_ucb.certificates.forecasts import forecast_premise, prediction_margin
from pyomo_ucb.certificates.grounds import Grounds, NoGrounds
from pyomo_ucb.certificates.imputed import allowance_for
from pyomo_ucb.certificates.mean_bound import dirichlet_quantile
from pyomo_ucb.certificates.sample import Cost
from pyomo_ucb.certificates.tails.unseen import Unseen
from pyomo_ucb.inputs.features.history import Forecast
from pyomo_ucb.program.program import Program

_STABLE = "the observations come from the distribution that the decision will face, and their dependence is short-lived"
_STEADY = "the observations follow a straight trend, and the decision is for the period after the last of them"


@dataclass(frozen=True)
class Evidence:
    """Costs that stand for a decision's on new observations, and what a bound on their mean must allow for."""

    costs: Floats
    unseen: float  # the highest cost that they may have missed
    inflation: float  # of the variance, through dependence
    assumptions: tuple[str, ...]
    forecast: Forecast | None = None
    doubt: float = 0.0  # the margin for an error that is independent of the sampling error, such as a forecast's
    lowest: float = -math.inf  # the lowest cost that they may have missed
    fall: float = 0.0  # of the expected cost, through drift
    rise: float = 0.0
    imputation: float = 1.0  # the further variance inflation, where values are imputed
    fitted_mean: float | None = None  # the expected cost under a distribution that is fitted to the observations

    def bound(self, confidence: float) -> float:
        """An upper confidence bound on the expected cost."""
        mean = float(self.costs.mean())
        bound = dirichlet_quantile(self.costs, self.unseen, confidence, self.inflation * self.imputation)
        margin = max(bound - mean, 0.0)
        # A sample that has missed its costly outcomes costs less than its fitted distribution, and is met halfway.
        shortfall = 0.0 if self.fitted_mean is None else min(max(self.fitted_mean - mean, 0.0) / 2, margin)
        return bound + (math.hypot(margin, self.doubt) - margin) + shortfall + self.rise

    def interval(self, confidence: float) -> tuple[float, float]:
        """A two-sided confidence interval for the expected cost."""
        level = (1 + confidence) / 2
        fitted_mean = None if self.fitted_mean is None else -self.fitted_mean
        mirrored = replace(self, costs=-self.costs, unseen=-self.lowest, rise=self.fall, fitted_mean=fitted_mean)
        return -mirrored.bound(level), self.bound(level)

    def certificate(self, sense: int, confidence: float) -> Certificate:
        certificate = Certificate.of_cost(self.bound(confidence), sense, confidence, "asymptotic", *self.assumptions)
        if self.forecast is not None:
            return for_the_period(certificate, self.forecast)
        premise = _STEADY if self.rise or self.fall else _STABLE if self.inflation > 1 else INDEPENDENT
        return replace(certificate, assumptions=(premise, *self.assumptions))


def evidence_of(
    program: Program, grounds: Grounds, cost: Cost, costs: Floats, unseen: Unseen, confidence: float
) -> Evidence:
    """Every bound on a mean comes through here. `costs` are values of `cost` out of sample. Raises NoGrounds."""
    order, forecast = grounds.order, forecast_of(program)
    doubt = 0.0 if forecast is None else prediction_margin(forecast, grounds.rows, cost, confidence)
    if doubt == np.inf:
        raise NoGrounds("If the prediction is a little off, the recourse is infeasible. Give it a penalised slack.")
    imputation = allowance_for(program, grounds.rows, cost, confidence)
    return Evidence(
        costs,
        unseen.highest,
        order.inflation,
        (*imputation.assumptions, *unseen.assumptions),
        forecast,
        math.hypot(doubt, imputation.margin),
        unseen.lowest,
        order.fall,
        order.rise,
        imputation.inflation,
        unseen.fitted_mean,
    )


def forecast_of(program: Program) -> Forecast | None:
    return program.observations if isinstance(program.observations, Forecast) else None


def for_the_period(certificate: Certificate, forecast: Forecast) -> Certificate:
    """No guarantee is finite-sample on scenarios that were fitted."""
    others = [each for each in certificate.assumptions if each != INDEPENDENT]
    statement = f"on {forecast.description}, {certificate.statement}"
    return replace(
        certificate, kind="asymptotic", statement=statement, assumptions=(forecast_premise(forecast), *others)
    )
