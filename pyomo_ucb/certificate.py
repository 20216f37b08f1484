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
    """A statement about new data that is true with probability `confidence` over the draw of the observations.

    Attributes:
        value: for the subject "cost", a bound on the expected objective, in the model's own sense. For "probability",
            the probability with which the constraints hold. For "expectation", the level that a constraint's expected
            violation does not exceed, which is 0.
        confidence: the share of the samples that might have been drawn for which the statement is true.
        kind: "finite-sample" if that holds for any number of observations, and otherwise "asymptotic".
        assumptions: what the guarantee rests on, each as a clause.
        statement: the claim in words.
        subject: "cost", "probability" or "expectation".
    """

    value: float
    confidence: float
    kind: Kind
    assumptions: tuple[str, ...]
    statement: str
    subject: str = "cost"

    @staticmethod
    def of_cost(bound: float, sense: int, confidence: float, kind: Kind, *assumptions: str) -> "Certificate":
        """Make the certificate of an expected cost or profit.

        Args:
            bound: an upper bound on the expected cost, or on minus the expected profit.
            sense: 1 for a cost, and -1 for a profit.
            confidence: with which the bound holds.
            kind: "finite-sample" or "asymptotic".
            *assumptions: those beyond independent observations.

        Returns:
            The certificate, in the model's own sense.
        """
        claim = "the expected cost is at most" if sense == 1 else "the expected profit is at least"
        value = sense * bound + 0.0
        return Certificate(value, confidence, kind, (INDEPENDENT, *assumptions), f"{claim} {value:,.8g}")

    def rounded(self, error: float) -> "Certificate":
        """Round the statement's figure, to the safe side.

        Args:
            error: the standard error, which sets how many digits are shown.

        Returns:
            A certificate with the same `value`.
        """
        if self.subject != "cost" or not error > 0:
            return self
        claim = self.statement.rpartition(" ")[0]
        figure = supported(self.value, error, math.ceil if claim.endswith("most") else math.floor)
        return replace(self, statement=f"{claim} {figure}")

    @property
    def promise(self) -> str:
        """The statement and its confidence, in one sentence."""
        return f"With {percent(self.confidence)} confidence, {self.statement}."

    @property
    def meaning(self) -> str:
        """What its `kind` means, in one sentence."""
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
