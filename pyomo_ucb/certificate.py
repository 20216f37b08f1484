"""A promise about new data, and what it rests on."""

import math
from dataclasses import dataclass, replace
from typing import Literal

from pyomo_ucb.precision import supported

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
