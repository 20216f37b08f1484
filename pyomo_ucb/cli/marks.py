"""The flags that mark constraints across scenarios."""

import copy
from typing import TypeVar

from pyomo_ucb.cli.flags import Arguments
from pyomo_ucb.errors import OptionError
from pyomo_ucb.inputs.problem import Problem
from pyomo_ucb.program.constraints.marks import Mark, marks_of

P = TypeVar("P", bound=Problem)


def take_marks(arguments: Arguments) -> tuple[Mark, ...]:
    """Remove the flags that are for the problem. The scenario and validated formulations keep the plain names."""
    is_for_formulation = any(
        name.lower().startswith(("scenario", "validated")) for name in arguments.get("formulation", ())
    )
    expectation = None if is_for_formulation else arguments.pop("expectation", None)
    cvar = _levels("cvar", arguments.pop("cvar", []))
    if is_for_formulation and not any("=" in text for text in arguments.get("chance", ())):
        return marks_of(expectation, cvar, None)
    return marks_of(expectation, cvar, _levels("chance", arguments.pop("chance", [])))


def _levels(flag: str, texts: list[str]) -> dict[str, float]:
    levels = {}
    for text in texts:
        name, _, level = text.rpartition("=")
        try:
            levels[name] = float(level if name else "")
        except ValueError:
            raise OptionError(f"--{flag} needs a level, as in --{flag} {name or text}=0.95.") from None
    return levels


def marked(problem: P, marks: tuple[Mark, ...]) -> P:
    """The problem with these marks too. They take the place of any that it has on the same constraints."""
    if not marks:
        return problem
    kept = [own for own in problem._marks if not any(new.covers(own.name) or own.covers(new.name) for new in marks)]
    other = copy.copy(problem)
    other._marks = (*kept, *marks)
    return other
