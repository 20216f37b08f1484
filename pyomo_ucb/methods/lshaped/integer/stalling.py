"""When a search tree should make way for another method."""

import numpy as np

_MOST_DOUBLINGS = 5  # of the work so far, in which the gap must be on course to close


class StallTest:
    """Looks at the bound each time that the work has doubled. A tree's bound rises by about as much each time.

    The search has stalled unless that pace closes the gap within a few doublings, and within fewer as the work
    nears the `horizon`.
    """

    def __init__(self, first_look: float, horizon: float = np.inf) -> None:
        self._next_look, self._horizon, self._bound = first_look / 2, horizon, -np.inf

    def has_stalled(self, work: float, bound: float, goal: float) -> bool:
        if work < self._next_look:
            return False
        self._next_look, before, self._bound = 2 * work, self._bound, bound
        doublings = np.clip(2 + np.log2(self._horizon / work), 1, _MOST_DOUBLINGS)
        return before > -np.inf and goal - bound > doublings * (bound - before)
