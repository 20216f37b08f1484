"""What a result says of its constraints across scenarios: the levels achieved, and the policy that achieves them."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

from pyomo_ucb.certificate import percent

Kind = Literal["expectation", "cvar", "chance"]


@dataclass(frozen=True)
class ServiceLevel:
    """How well one marked constraint is met on a set of observations.

    Attributes:
        name: The constraint's name. Each entry of an indexed `expectation` or `cvar` constraint has a level of its
            own, whereas the entries of a `chance` constraint must hold together and share one.
        kind: "expectation", "cvar" or "chance".
        target: What the constraint asks for: the mean of its right-hand side or, for "chance", a probability.
        achieved: The mean or the CVaR of its left-hand side or, for "chance", the share of observations in which
            it holds.
        sense: "<=" if `achieved` should be at most `target`, and ">=" if it should be at least `target`.
        is_met: Whether it is so, up to rounding.
        level: The level of the CVaR or the probability, as it was marked; None for "expectation".
        share: The share of observations in which the constraint holds as it is written.
        bound: From `decide`, the value that `achieved` is certified to reach on new data; otherwise None.
        confidence: The confidence of `bound`, for this constraint alone.
        target_rate: 0.95 where the right-hand side was written like `0.95 * demand`; otherwise None.
    """

    name: str
    kind: Kind
    target: float
    achieved: float
    sense: Literal["<=", ">="]
    is_met: bool
    level: float | None = None
    share: float = float("nan")
    bound: float | None = None
    confidence: float | None = None
    target_rate: float | None = None

    @property
    def rate(self) -> float | None:
        """The rate that was achieved, such as a fill rate, where there is a `target_rate`."""
        return None if self.target_rate is None else self.target_rate * self.achieved / self.target

    @property
    def measure(self) -> str:
        """In words, the statistic that `achieved` is."""
        if self.kind == "cvar" and self.level is not None:
            return f"mean of the worst {percent(1 - self.level)}"
        return "probability" if self.kind == "chance" else "mean"

    @property
    def sentence(self) -> str:
        """The target, the level achieved and any certificate, in one line."""
        side = "at most" if self.sense == "<=" else "at least"
        verdict = "is met" if self.is_met else "is missed"
        text = (
            f"{self.name} {verdict}: its {self.measure} is {self.shown(self.achieved)}, "
            f"and should be {side} {self.shown(self.target)}."
        )
        if self.bound is None or self.confidence is None:
            return text
        return f"{text} With {percent(self.confidence)} confidence, it is {side} {self.shown(self.bound)} on new data."

    def shown(self, value: float) -> str:
        """Format a value of this constraint's measure.

        Args:
            value: Such as `target`, `achieved` or `bound`.

        Returns:
            A percentage for a chance constraint. Otherwise a number, followed by its rate if there is one.
        """
        if self.kind == "chance":
            return f"{100 * value:.4g}%"
        rate = "" if self.target_rate is None else f" ({100 * self.target_rate * value / self.target:.4g}%)"
        return f"{value + 0.0:,.6g}{rate}"

    @staticmethod
    def _from_dict(content: Mapping[str, Any]) -> "ServiceLevel":
        numbers = {key: float(content[key]) for key in ("target", "achieved", "share")}
        return ServiceLevel(**{**content, **numbers})


@dataclass(frozen=True)
class Policy:
    """How the recourse of a new observation trades its cost against the marked constraints.

    With each constraint written as `g <= 0`, the recourse minimises its cost plus `multiplier * g`. For a `cvar`
    constraint, `g` is replaced by its excess over the threshold, divided by `1 - level`. A `chance` constraint is
    met whenever that costs no more than its multiplier. Among equally good choices, the lower `g` is taken.

    Attributes:
        multipliers: For each rule, the multipliers by the constraints' names. There is usually one rule.
        shares: The recourse is the average of the rules' recourses, with these weights. Several rules are needed
            where constraints compete for a resource, so that no single order of priority meets them all.
        thresholds: The value at risk of `g`, for each `cvar` constraint.
    """

    multipliers: tuple[dict[str, float], ...] = field(default_factory=lambda: ({},))
    shares: tuple[float, ...] = (1.0,)
    thresholds: dict[str, float] = field(default_factory=dict)

    @staticmethod
    def _from_dict(content: Mapping[str, Any]) -> "Policy":
        rules = tuple({name: float(value) for name, value in rule.items()} for rule in content["multipliers"])
        thresholds = {name: float(value) for name, value in content["thresholds"].items()}
        return Policy(rules, tuple(map(float, content["shares"])), thresholds)
