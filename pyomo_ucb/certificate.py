"""Claims about new data: a certificate, and the saving over a current plan."""

import math
from dataclasses import dataclass, replace
from typing import Literal

from pyomo_ucb.precision import plain_number, supported

Kind = Literal["finite-sample", "asymptotic"]

INDEPENDENT = "the observations are independent draws from the distribution that the decision will face"


def percent(share: float) -> str:
    return f"{100 * share:.6g}%"


@dataclass(frozen=True)
class Certificate:
    """With probability `confidence` over the draw of the data, `statement` is true.

    `value` is, by `subject`: a bound on the expected objective ("cost"), in the model's own sense; the
    probability with which the constraints hold ("probability"); or the level that an expectation
    constraint's violation does not exceed, which is 0 ("expectation").
    """

    value: float
    confidence: float
    kind: Kind
    assumptions: tuple[str, ...]
    statement: str
    subject: str = "cost"

    @staticmethod
    def of_cost(bound: float, sense: int, confidence: float, kind: Kind, *assumptions: str) -> "Certificate":
        """From an upper bound on the expected cost of the minimisation."""
        claim = "the expected cost is at most" if sense == 1 else "the expected profit is at least"
        value = sense * bound + 0.0
        return Certificate(value, confidence, kind, (INDEPENDENT, *assumptions), f"{claim} {value:,.8g}")

    def rounded(self, error: float) -> "Certificate":
        """With the statement's figure rounded to what this standard error supports, and to the safe side."""
        if self.subject != "cost" or not error > 0:
            return self
        claim = self.statement.rpartition(" ")[0]
        figure = supported(self.value, error, math.ceil if claim.endswith("most") else math.floor)
        return replace(self, statement=f"{claim} {figure}")

    @property
    def promise(self) -> str:
        """One sentence."""
        return f"With {percent(self.confidence)} confidence, {self.statement}."

    @property
    def meaning(self) -> str:
        if self.kind == "finite-sample":
            return "The guarantee is finite-sample: it holds for any number of observations."
        return "The guarantee is asymptotic: the stated confidence is reached as the observations grow many."

    def __str__(self) -> str:
        return f"{self.promise} {self.meaning} It assumes that {'; that '.join(self.assumptions)}."


@dataclass(frozen=True)
class Saving:
    """How much better a decision is than a current plan, per observation. Positive is better, for costs and profits.

    Attributes:
        mean: the estimate of the expected saving.
        lower: the lower end of a two-sided confidence interval for it, or -inf where the data support none.
        upper: the upper end of that interval, or inf.
        confidence: the probability, over the draw of the data, that the interval holds the expected saving.
    """

    mean: float
    lower: float
    upper: float
    confidence: float = 0.95

    @property
    def is_certified(self) -> bool:
        """Whether the decision is better than the current plan, with the stated confidence."""
        return self.lower > 0

    @property
    def sentence(self) -> str:
        """The saving in one sentence, which says whether it is certified."""
        if math.isnan(self.mean):
            return "No saving is certified, since the decision and the current plan could not be compared."
        if self.mean == -math.inf:
            return (
                "No saving is certified: the decision is infeasible in some observations, and the current plan is not."
            )
        verdict = "The saving is certified" if self.is_certified else "No saving is certified"
        if self.mean == math.inf:
            return f"{verdict}: the current plan is infeasible in some observations, and the decision is not."
        if self.lower == self.upper:
            return f"{verdict}: the expected saving over the current plan is exactly {plain_number(self.mean)}."
        if not math.isfinite(self.upper - self.lower):
            estimate = plain_number(self.mean, 4)
            return f"{verdict}: the mean saving over the current plan is {estimate}, but the data support no interval."
        if self.upper < 0:
            verdict += ", and the current plan is the better one"
        error = (self.upper - self.lower) / 4
        ends = f"{supported(self.lower, error, math.floor)} and {supported(self.upper, error, math.ceil)}"
        return (
            f"{verdict}: with {percent(self.confidence)} confidence, the expected saving over the current plan is "
            f"between {ends} (the estimate is {supported(self.mean, error)})."
        )

    def __str__(self) -> str:
        return self.sentence
