"""When a search should make way for another method."""

import numpy as np

from pyomo_ucb.methods.lshaped.integer.linking import is_widely_linked
from pyomo_ucb.program.program import LinearProgram

LARGEST_FORM = 5_000_000  # nonzeros of an extensive form that is worth trying unasked
_SMALL_FORM = 300_000
_MOST_DOUBLINGS = 5  # of the work so far, in which the gap must be on course to close


def has_rival_form(program: LinearProgram) -> bool:
    """Whether `auto` should turn to the extensive form once cuts are slow. Collective."""
    if program.has_integer_recourse and program.nonzeros <= _SMALL_FORM:
        return True
    return bool(program.first.integer.any()) and program.nonzeros <= LARGEST_FORM and is_widely_linked(program)


class Patience:
    """Looks at the bound each time that the work has doubled. A tree's bound rises by about as much each time."""

    def __init__(self, first_look: float) -> None:
        self._next_look, self._bound = first_look / 2, -np.inf

    def is_over(self, work: float, bound: float, goal: float) -> bool:
        if work < self._next_look:
            return False
        self._next_look, before, self._bound = 2 * work, self._bound, bound
        return before > -np.inf and goal - bound > _MOST_DOUBLINGS * (bound - before)
