"""A first-stage decision that a user gives by name."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pyomo_ucb.arrays import Floats
from pyomo_ucb.checks import listing, suggestion
from pyomo_ucb.errors import DataError, InfeasibleError
from pyomo_ucb.program.batch import FirstStage

_ROUNDING = 1e-6


def violated_row(first: FirstStage, x: Floats) -> int | None:
    """A first-stage constraint that x breaks by more than rounding."""
    activity, slack = first.matrix @ x, _ROUNDING * (1 + abs(first.matrix) @ np.abs(x))
    broken = np.flatnonzero((activity < first.row_lower - slack) | (activity > first.row_upper + slack))
    return int(broken[0]) if len(broken) else None


def checked_decision(first: FirstStage, decision: Any) -> Floats:
    """The values of a dict by name, checked against the first stage. A fixed variable may be left out."""
    if not isinstance(decision, Mapping):
        raise DataError(
            f"A decision is a dict from variable name to value, or a result; not a {type(decision).__name__}."
        )
    given = {str(name): value for name, value in decision.items()}
    for name in sorted(given.keys() - set(first.names)):
        raise DataError(f"{name} is not a first-stage variable. {suggestion(name, first.names)}")
    fixed = {name: low for name, low, high in zip(first.names, first.lower, first.upper, strict=True) if low == high}
    if missing := [name for name in first.names if name not in given and name not in fixed]:
        raise DataError(f"The decision has no value for {listing(missing)}. Give every first-stage variable.")
    try:
        x = np.array([given.get(name, fixed.get(name)) for name in first.names], dtype=float)
    except (TypeError, ValueError):
        raise DataError("The decision's values must be numbers.") from None
    for at in np.flatnonzero(~np.isfinite(x)):
        raise DataError(f"The decision's {first.names[at]} is {x[at]}. Give a finite number.")
    for at in np.flatnonzero(np.abs(x - first.tidy(x)) > _ROUNDING * np.where(first.integer, 1, 1 + np.abs(x))):
        what = "a whole number " if first.integer[at] else ""
        raise InfeasibleError(
            f"The decision's {first.names[at]} is {x[at]:g}, and must be {what}from {first.lower[at]:g} to "
            f"{first.upper[at]:g}."
        )
    if (row := violated_row(first, x)) is not None:
        raise InfeasibleError(
            f"The decision breaks the first-stage constraint {first.row_names[row]}. Give a feasible one."
        )
    return first.tidy(x)
