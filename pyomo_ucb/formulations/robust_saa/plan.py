"""What each family of tests hands to `RobustSAA`."""

from dataclasses import dataclass, field
from typing import Any

from pyomo_ucb.certificate import Kind
from pyomo_ucb.methods.run.task import Task

REMEDY = "For a finite support, test='chi2' suits any model; otherwise use APUB."
MOMENT_SHARE = 0.25  # of the risk, for a test of a moment that goes with a test of fit


@dataclass(frozen=True)
class Plan:
    """The worst case to minimise, and the terms on which its value is a bound."""

    task: Task
    threshold: float | list[float]
    kind: Kind
    assumptions: list[str]
    notes: tuple[str, ...] = ()
    details: dict[str, Any] = field(default_factory=dict)
