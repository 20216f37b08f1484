"""The nodes of the search tree, and the bound that they prove together."""

import heapq
import itertools
from dataclasses import dataclass, field

import numpy as np

from pyomo_ucb.arrays import Floats, edited
from pyomo_ucb.methods.lshaped.integer.tree.pseudocosts import Branch


@dataclass(order=True)
class Node:
    """The decisions between `lower` and `upper`, none of which costs less than `bound`."""

    bound: float
    order: int
    lower: Floats = field(compare=False)
    upper: Floats = field(compare=False)
    branch: Branch | None = field(compare=False, default=None)  # that made it, until its first solve


class Nodes:
    """Those that wait, the one in hand, and what is known of the closed ones. In a tie, the newest goes first."""

    def __init__(self, lower: Floats, upper: Floats) -> None:
        self._order = itertools.count(0, -1)
        self.root = Node(-np.inf, next(self._order), lower, upper)
        self.current: Node | None = None
        self.explored = 0
        self._waiting = [self.root]
        self._closed = np.inf  # the least bound of the parts that need no more work

    def __len__(self) -> int:
        return len(self._waiting)

    @property
    def lowest(self) -> float:
        """The least bound of those that wait."""
        return self._waiting[0].bound if self._waiting else np.inf

    @property
    def bound(self) -> float:
        return min(self._closed, self.lowest, np.inf if self.current is None else self.current.bound)

    def pop(self) -> Node:
        return heapq.heappop(self._waiting)

    def push(self, *nodes: Node | None) -> None:
        for node in filter(None, nodes):
            heapq.heappush(self._waiting, node)

    def close(self, bound: float) -> None:
        """Some decisions, which cost at least `bound`, are left out from now on."""
        self._closed = min(self._closed, bound)

    def child(self, parent: Node, column: int, low: float, high: float, branch: Branch | None = None) -> Node | None:
        """The parent with one variable between `low` and `high`; None if no value is."""
        if low > high:
            return None
        lower, upper = edited(parent.lower, column, low), edited(parent.upper, column, high)
        return Node(parent.bound, next(self._order), lower, upper, branch)
