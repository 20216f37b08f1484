"""An integer program whose recourse is simple: its closed form, and the scenarios' costs from that."""

import numpy as np

from pyomo_ucb.arrays import Floats
from pyomo_ucb.backends.linear.big_m import BIG
from pyomo_ucb.backends.linear.scaling import CostRange
from pyomo_ucb.methods.recourse.continuous import Recourse
from pyomo_ucb.methods.recourse.reformulation.big_m import is_switched_by_big_m, lowered_big_ms
from pyomo_ucb.program.batch import Batch, FirstStage
from pyomo_ucb.program.cache import once_a_program
from pyomo_ucb.program.program import LinearProgram
from pyomo_ucb.program.structure.simple_recourse import SimpleRecourse, simple_recourse
from pyomo_ucb.program.units import scaled, typical, units_of

_MOST_NONZEROS = 5_000_000


@once_a_program
def simple_recourse_of(program: LinearProgram) -> SimpleRecourse | None:
    """Of all scenarios, on every rank. None unless it is simple, and its numbers allow exact sums. Collective."""
    if not program.first.integer.any() or program.has_integer_recourse or program.nonzeros > _MOST_NONZEROS:
        return None
    units, program = units_of(program), lowered_big_ms(program) or program
    if units.costs.is_extreme or is_switched_by_big_m(program):
        return None
    return program.on_first_rank(
        lambda gathered: simple_recourse(scaled(gathered.batch, gathered.first, units.decision)[0], gathered.first)
    )


def simple_costs(program: LinearProgram, x: Floats) -> Floats | None:
    """Every scenario's Q(x), with no LP. None where the closed form does not hold. Collective."""
    simple, first, units = simple_recourse_of(program), program.first, units_of(program).decision
    if simple is None:
        return None
    return _costs(simple, program.cache.get(simple_costs, lambda: Recourse(simple.rest, first, units)), first, x)


def simple_batch_costs(batch: Batch, first: FirstStage, units: Floats, x: Floats) -> Floats | None:
    """The same for scenarios that are evaluated once, where setting up each block's LP would take most of the time."""
    if not first.integer.any() or batch.integer_columns().any():
        return None
    batch = scaled(batch, first, units)[0]
    if CostRange.of(typical(batch.cost)).is_extreme or np.abs(typical(batch.technology)).max(initial=0) > BIG:
        return None
    simple = simple_recourse(batch, first)
    return None if simple is None else _costs(simple, Recourse(simple.rest, first, units), first, x)


def _costs(simple: SimpleRecourse, rest: Recourse, first: FirstStage, x: Floats) -> Floats | None:
    is_in_range = ((x >= first.lower) & (x <= first.upper) & (~first.integer | (x % 1 == 0))).all()
    costs = simple.costs(x) if is_in_range else None
    if costs is None:
        return None
    costs += rest.at(x).values
    return costs if np.isfinite(costs).all() else None
