"""What a certificate is computed from."""

import math
from dataclasses import dataclass, replace

from pyomo_ucb.arrays import Floats
from pyomo_ucb.certificate import INDEPENDENT, Certificate
from pyomo_ucb.certificates.forecasts import forecast_premise
from pyomo_ucb.certificates.mean_bound import mean_bound
from pyomo_ucb.inputs.features.history import Forecast
from pyomo_ucb.program.program import Program

_STABLE = "the observations come from the distribution that the decision will face, and their dependence is short-lived"


@dataclass(frozen=True)
class Evidence:
    """Costs that stand for a decision's on new rows, and the highest that they may have missed."""

    costs: Floats
    unseen: float
    redundancy: float
    assumptions: tuple[str, ...]
    forecast: Forecast | None = None
    doubt: float = 0.0  # the margin for the error of that forecast's prediction

    def bound(self, confidence: float) -> float:
        bound = mean_bound(self.costs, self.unseen, confidence, self.redundancy)
        margin = max(bound - float(self.costs.mean()), 0.0)
        return bound - margin + math.hypot(margin, self.doubt) if self.doubt else bound

    def certificate(self, sense: int, confidence: float) -> Certificate:
        certificate = Certificate.of_cost(self.bound(confidence), sense, confidence, "asymptotic", *self.assumptions)
        if self.forecast is not None:
            return for_the_day(certificate, self.forecast)
        if self.redundancy == 1:
            return certificate
        return replace(certificate, assumptions=(_STABLE, *self.assumptions))


def forecast_of(program: Program) -> Forecast | None:
    return program.observations if isinstance(program.observations, Forecast) else None


def for_the_day(certificate: Certificate, forecast: Forecast) -> Certificate:
    """No guarantee is finite-sample on scenarios that were fitted."""
    others = [each for each in certificate.assumptions if each != INDEPENDENT]
    statement = f"on {forecast.description}, {certificate.statement}"
    return replace(
        certificate, kind="asymptotic", statement=statement, assumptions=(forecast_premise(forecast), *others)
    )
