"""The service levels that a set of outcomes achieves."""

import numpy as np

from pyomo_ucb import tolerances
from pyomo_ucb.ambiguity.weights.tails import CVaR
from pyomo_ucb.arrays import Floats
from pyomo_ucb.methods.recourse.marked.outcomes import Outcomes
from pyomo_ucb.program.constraints.requirements import MarkedProgram, Requirement, marked_program
from pyomo_ucb.program.program import Program
from pyomo_ucb.service import ServiceLevel


def levels_of(program: Program, table: Floats, weights: Floats | None = None) -> list[ServiceLevel]:
    """From rows of `Outcomes.table`, equally likely unless weighted. Collective at the first call on a program."""
    if not program.marks or not len(table):
        return []
    marked = marked_program(program)
    weights = np.ones(len(table)) if weights is None else weights
    outcomes, likely = Outcomes.of(table[weights > 0]), weights[weights > 0] / weights.sum()
    values = [nominal_value(each, outcomes.losses(each, marked.sizes), likely) for each in marked.requirements]
    return [
        level_at(marked, each, outcomes, likely, value) for each, value in zip(marked.requirements, values, strict=True)
    ]


def nominal_value(requirement: Requirement, losses: Floats, probabilities: Floats) -> float:
    """The mean or CVaR of the losses."""
    if not np.isfinite(losses).all():
        return np.inf
    if requirement.kind == "cvar":
        probabilities = CVaR(1 - requirement.tail).worst_case(losses, probabilities)
    return float(probabilities @ losses)


def level_at(
    marked: MarkedProgram, requirement: Requirement, outcomes: Outcomes, probabilities: Floats, value: float
) -> ServiceLevel:
    """In the user's terms, the level at which the requirement's losses have this `value`."""
    mark, label = requirement.mark, requirement.label
    share = float(probabilities @ outcomes.holds(requirement, marked.sizes))
    if mark.kind == "chance":
        target = float(mark.level or 0.0)
        achieved = round(target - value, 12)
        return ServiceLevel(label, mark.kind, target, achieved, ">=", value <= tolerances.FEASIBILITY, target, share)
    side = requirement.side
    sign = marked.requirements.signs[side]
    target = mark.limits.get(label, float(probabilities @ outcomes.bounds[:, side]))
    return ServiceLevel(
        name=label,
        kind=mark.kind,
        target=float(target),
        achieved=float(target + sign * value),
        sense="<=" if sign > 0 else ">=",
        is_met=bool(value <= tolerances.LENIENCY / tolerances.VIOLATION * marked.tolerances(outcomes.excess)[side]),
        level=mark.level,
        share=share,
        target_rate=mark.rates.get(label) if target else None,
    )
