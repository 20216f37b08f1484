"""A first-stage decision that a user gives by name."""

import json
import os
from collections.abc import Hashable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from pyomo.core.base.component_namer import index_repr
from pyomo.core.base.var import Var

from pyomo_ucb import tolerances
from pyomo_ucb.arrays import Floats
from pyomo_ucb.base_result import BaseResult
from pyomo_ucb.checks import listing, suggestion
from pyomo_ucb.errors import DataError, InfeasibleError
from pyomo_ucb.files import read_bytes
from pyomo_ucb.inputs.plan_table import read_plan
from pyomo_ucb.program.hashes.identity import check_same_everywhere
from pyomo_ucb.program.program import Program
from pyomo_ucb.program.units import units_of
from pyomo_ucb.result import Result

Value = float | Mapping[str, float] | Mapping[int, float] | Mapping[Hashable, float]  # one number, or one by index
Values = Mapping[str, Value] | Mapping[Var, Value] | Mapping[str | Var, Value]  # by a variable or its name
Decision = Values | BaseResult | str | os.PathLike[str]
"""A dict by variable name, a result or a comparison, or the path of a JSON, CSV or xlsx file."""


def decision_of(program: Program, given: Any) -> tuple[Floats, str]:
    """The values of a dict, a result or a file; and the hashes of the observations that chose them. Collective."""
    given = opened(program, given)
    values, trained_on = (given.first_stage, given.trained_on) if isinstance(given, Result) else (given, "")
    x = checked_decision(program.opened(), values)
    check_same_everywhere(program.comm, [x], "decisions")
    return x, trained_on


def current_plan(program: Program, against: Any) -> tuple[Floats, str]:
    """As `decision_of`, with errors that name the argument. Collective."""
    try:
        return decision_of(program, against)
    except (DataError, InfeasibleError) as error:
        raise type(error)(f"The current plan (against) cannot be used. {error}") from None


def opened(program: Program, given: Any) -> Any:
    """The result or the dict that a file or a comparison holds; anything else as it is."""
    if not isinstance(given, str | os.PathLike):
        return getattr(given, "recommended", given)
    content = read_bytes(given)
    if not content.lstrip(b"\xef\xbb\xbf\xff\xfe\0 \t\r\n").startswith(b"{") and Path(given).suffix != ".json":
        return read_plan(given, program.first)
    try:
        found = json.loads(content)
    except (ValueError, RecursionError) as error:
        raise DataError(f"{given} is damaged, or is not a saved result or decision ({error}).") from None
    return found if isinstance(found, Mapping) and "format" not in found else Result.read(given)


def entries_of(given: Any, names: tuple[str, ...]) -> Iterator[tuple[str, Any]]:
    """Each entry's name and value. An indexed variable takes one number for all its entries, or a dict by index."""
    known = set(names)
    for key, value in given.items():
        name = str(getattr(key, "name", key))
        if hasattr(value, "items"):
            yield from ((name + index_repr(index), number) for index, number in value.items())
        elif name in known:
            yield name, value
        else:
            yield from ((entry, value) for entry in [each for each in names if each.startswith(f"{name}[")] or [name])


def checked_decision(program: Program, decision: Any) -> Floats:
    """The values of a dict by name, checked against the first stage. A fixed variable may be left out.

    Collective.
    """
    first, units = program.first, units_of(program).decision
    if not isinstance(decision, Mapping):
        raise DataError(
            f"A decision is a dict from variable name to value, or a result; not a {type(decision).__name__}."
        )
    given = dict(entries_of(decision, first.names))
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
    for at in np.flatnonzero(
        np.abs(x - first.tidy(x)) > tolerances.LENIENCY * np.where(first.integer, 1, units + np.abs(x))
    ):
        what = "an integer " if first.integer[at] else ""
        raise InfeasibleError(
            f"The decision's {first.names[at]} is {x[at]:g}, and must be {what}from {first.lower[at]:g} to "
            f"{first.upper[at]:g}."
        )
    if (row := first.broken_row(first.tidy(x), units, lenient=True)) is not None:
        raise InfeasibleError(
            f"The decision breaks the first-stage constraint {first.row_names[row]}. Give a feasible one."
        )
    return first.tidy(x)
