"""When a search should make way for another method."""

import numpy as np

_MOST_DOUBLINGS = 5  # of the work so far, in which the gap must be on course to close


class Patience:
    """Looks at the bound each time that the work has doubled. A tree's bound rises by about as much each time."""

    def __init__(self, first_look: float) -> None:
        self._next_look, self._bound = first_look / 2, -np.inf

    def is_over(self, work: float, bound: float, goal: float) -> bool:
        if work < self._next_look:
            return False
        self._next_look, before, self._bound = 2 * work, self._bound, bound
        return before > -np.inf and goal - bound > _MOST_DOUBLINGS * (bound - before)
