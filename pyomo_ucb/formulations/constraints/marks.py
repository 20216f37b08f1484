"""The constraints of `ScenarioApproach` and `Validated`: those that they were given, or else the problem's own."""

from dataclasses import replace

import numpy as np

from pyomo_ucb import tolerances
from pyomo_ucb.checks import listing
from pyomo_ucb.errors import ModelError, OptionError
from pyomo_ucb.methods.recourse.marked import levels_of, outcomes_of
from pyomo_ucb.methods.run.judge import Solution
from pyomo_ucb.program.constraints.marks import is_entry_of
from pyomo_ucb.program.constraints.requirements import marked_program
from pyomo_ucb.program.program import Program
from pyomo_ucb.service import Policy


def marked_names(program: Program, who: str, kinds: tuple[str, ...]) -> tuple[str, tuple[str, ...]]:
    """The kind and the names of the problem's marks, which must all be of one of these kinds."""
    found = {mark.kind for mark in program.marks}
    keywords = " or ".join(f"{kind}=" for kind in kinds)
    if not found:
        raise OptionError(f"{who} needs uncertain constraints. Give it {keywords}, or mark them in annotate.")
    if len(found) > 1 or not found <= set(kinds):
        marked = listing(f"{mark.name} ({mark.kind})" for mark in program.marks)
        raise ModelError(
            f"{who} takes constraints of one kind, marked by {keywords}, and the problem marks {marked}. "
            "SAA, APUB, TRO, Smoothed and decide take them all."
        )
    return found.pop(), tuple(mark.name for mark in program.marks)


def without_marks(program: Program, who: str, kind: str, names: tuple[str, ...]) -> Program:
    """For a formulation that treats these constraints itself. They must include every marked one."""
    for mark in program.marks:
        if mark.kind != kind or not any(is_entry_of(mark.name, name) for name in names):
            raise ModelError(
                f"{who} was given {kind}={list(names)}, and would ignore that the problem marks {mark.name} by "
                f"{mark.kind}=. Leave out one of the two."
            )
    return replace(program, marks=(), policy=None) if program.marks else program


def with_levels(program: Program, solution: Solution) -> Solution:
    """Where the problem has marks, with their levels under a policy that meets them wherever it can. Collective."""
    if not program.marks:
        return solution
    policy = strictest_policy(program)
    outcomes = outcomes_of(program.following(policy), solution.x)
    return replace(solution, policy=policy, service_levels=tuple(levels_of(program, outcomes.table())), task=None)


def strictest_policy(program: Program) -> Policy:
    """The one that serves as well as the decision allows, whatever that costs. Collective."""
    marked = marked_program(program)
    rule = {
        each.label: np.inf if each.kind == "chance" else tolerances.FAR * float(marked.most_rates[each.side])
        for each in marked.requirements
    }
    return Policy((rule,))
