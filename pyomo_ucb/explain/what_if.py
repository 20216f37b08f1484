"""`solve`'s keywords `fix` and `start`: first-stage values that the user gives."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_ucb import tolerances
from pyomo_ucb.checks import listing, suggestion
from pyomo_ucb.errors import DataError, InfeasibleError, OptionError
from pyomo_ucb.inputs.decision import entries_of, opened
from pyomo_ucb.methods.run.context import Run
from pyomo_ucb.program.batch import FirstStage
from pyomo_ucb.program.hashes.identity import check_same_everywhere
from pyomo_ucb.program.program import Program
from pyomo_ucb.program.units import units_of


def prepared(program: Program, run: Run, fix: Any = None, start: Any = None) -> Program:
    """The program with `fix` applied, and with notes on both keywords. The run gets `start`. Collective."""
    if fix is not None:
        program = _with_fixed(program, opened(program, fix))
    if start is not None:
        program = _with_start(program, start, run)
    check_same_everywhere(program.comm, [sorted(program.fixed.items()), run.start], "values of fix or start")
    return program


@contextmanager
def blaming_fix(program: Program) -> Iterator[None]:
    """If the problem turns out infeasible, the error says what was held fixed."""
    try:
        yield
    except InfeasibleError as error:
        if program.fixed:
            error.args = (f"{error} The cause may be fix, which holds {_held(program)}.",)
        raise


def _with_fixed(program: Program, fix: Any) -> Program:
    first = program.first
    values = _by_name(fix, first, "fix")
    if not values:
        return program
    places = {name: at for at, name in enumerate(first.names)}
    given = np.array([values.get(name, 0.0) for name in first.names])
    nearest = first.tidy(given)
    allowed = tolerances.LENIENCY * np.where(first.integer, 1.0, units_of(program).decision + np.abs(given))
    for name, value in values.items():
        at = places[name]
        if abs(nearest[at] - value) > allowed[at]:
            kind = "an integer " if first.integer[at] else ""
            raise InfeasibleError(
                f"{name} cannot be fixed at {value:g}: it must be {kind}from {first.lower[at]:g} to "
                f"{first.upper[at]:g}."
            )
    fixed = program.fixing({name: float(nearest[places[name]]) for name in values})
    return replace(fixed, notes=(*program.notes, f"This is a what-if solve, with {_held(fixed)} held fixed."))


def _held(program: Program) -> str:
    """What `fix` holds, in words."""
    return listing(f"{name} = {value:g}" for name, value in program.fixed.items())


def _with_start(program: Program, start: Any, run: Run) -> Program:
    """A variable that is left out starts from 0, and each is moved within its bounds."""
    first = program.first
    values = _by_name(opened(program, start), first, "start")
    x = first.tidy(np.array([values.get(name, 0.0) for name in first.names]))
    broken = first.broken_row(x, units_of(program).decision, lenient=True)
    if broken is None:
        run.start = x
        return program
    note = f"The starting decision breaks {first.row_names[broken]}, and was not used."
    return replace(program, notes=(*program.notes, note))


def _by_name(given: Any, first: FirstStage, keyword: str) -> dict[str, float]:
    given = getattr(given, "first_stage", given)
    if not hasattr(given, "items") or hasattr(given, "ctype"):
        raise OptionError(
            f"{keyword} must be a dict from first-stage variables, or their names, to values; "
            f"not a {type(given).__name__}."
        )
    known = set(first.names)
    values = {}
    for name, number in entries_of(given, first.names):
        if name not in known:
            raise DataError(f"{name} in {keyword} is not a first-stage variable. {suggestion(name, first.names)}")
        values[name] = _finite(number, name, keyword)
    return values


def _finite(value: Any, name: str, keyword: str) -> float:
    try:
        number = float(value)
    except (TypeError, ValueError):
        number = math.nan
    if not math.isfinite(number):
        raise DataError(f"The value of {name} in {keyword} is {value!r}. Give a finite number.")
    return number
