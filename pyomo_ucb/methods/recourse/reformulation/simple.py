"""An integer program whose recourse is simple: its closed form, and the scenarios' costs from that."""

import numpy as np

from pyomo_ucb.arrays import Floats
from pyomo_ucb.methods.recourse.continuous import Recourse
from pyomo_ucb.methods.recourse.reformulation.big_m import is_switched_by_big_m, lowered_big_ms
from pyomo_ucb.program.cache import once_a_program
from pyomo_ucb.program.program import LinearProgram
from pyomo_ucb.program.structure.simple_recourse import SimpleRecourse, simple_recourse
from pyomo_ucb.program.units import scaled, units_of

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
    simple = simple_recourse_of(program)
    if simple is None or (x % 1 != 0)[program.first.integer].any():
        return None
    costs = simple.costs(x)
    if costs is None:
        return None
    rest = program.cache.get(simple_costs, lambda: Recourse(simple.rest, program.first, units_of(program).decision))
    costs += rest.at(x).values
    return costs if np.isfinite(costs).all() else None
