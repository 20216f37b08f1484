"""The tolerances that the checks on a decision, a bound and a gap share.

The constants are for numbers near 1, to which `backends.linear.scaling` brings a model. Those that concern the
objective follow from the user's `gap`, in `Tolerances`. A constant that serves one algorithm stands beside it.
"""

import math
from dataclasses import dataclass

EPSILON = 2.0**-52  # of one operation in floating point
ROUNDING = 1e-11  # relative to the terms of a sum: what floating point may leave of 0
FAR = 1e4  # from which a point's rounding matters to what it says of those near 1
CARRIED = 1e-13  # relative to the terms at a far point: what rounding may add to a line that is drawn through it
TIGHTEST = 1e-10  # the least feasibility tolerance that HiGHS takes
FEASIBILITY = 1e-9  # asked of a solver, for rows, bounds and reduced costs
VIOLATION = 1e-7  # relative to a row's terms: by how much an accepted answer may break it
LENIENCY = 1e-6  # the same, for a decision that was typed in or that lies on the edge of the feasible set
DUAL_NOISE = 1e-9  # relative to its terms: a reduced cost that counts as 0
CONIC = 1e-9  # asked of Clarabel
EXACT_RELATION = 1e-7  # relative to a data column's spread: what an exact relation between columns may leave
TIE_BREAK = 1e-4  # added to a multiplier, relative to it and to the least cost, so that a tie goes to the lower g
LEAST_GAP = 1e-12
ATTAINABLE_GAP = 1e-8  # a smaller gap that a method leaves open is no fault
EVALUATION_GAP = 1e-9  # for one scenario's integer recourse, where no `gap` applies
RELAXED_GAP = 1e-4  # at which a method stops relaxing the integers
NEGLIGIBLE = 1e-7  # of the smallest cost: a difference that is enough where the objective is near 0


@dataclass(frozen=True)
class Tolerances:
    """How near a bound must come to an objective: within `gap` times the larger of |objective| and `floor`."""

    gap: float
    floor: float

    @staticmethod
    def of(gap: float, smallest_cost: float = 1.0) -> "Tolerances":
        gap = max(gap, LEAST_GAP)
        return Tolerances(gap, min(1.0, smallest_cost) * min(1.0, NEGLIGIBLE / gap))

    def share(self, fraction: float) -> "Tolerances":
        """For a step that may use up this fraction of the gap."""
        return Tolerances(self.gap * fraction, self.floor)

    def at_least(self, gap: float) -> "Tolerances":
        return Tolerances(max(self.gap, gap), self.floor)

    def in_units(self, unit: float) -> "Tolerances":
        """For an objective that was divided by `unit`."""
        return Tolerances(self.gap, self.floor / unit)

    def with_terms(self, size: float) -> "Tolerances":
        """For an objective whose terms add up to `size` before they cancel: their rounding is no gap."""
        return Tolerances(self.gap, max(self.floor, size * min(1.0, ROUNDING / self.gap)))

    def slack(self, objective: float) -> float:
        """How far below the objective a bound may lie."""
        return self.gap * max(abs(objective), self.floor) if math.isfinite(objective) else 0.0

    def distance(self, objective: float, bound: float) -> float:
        """The relative gap between the two."""
        if not (math.isfinite(objective) and math.isfinite(bound)):
            return math.inf
        return max(0.0, objective - bound) / max(abs(objective), self.floor)

    def closes(self, objective: float, bound: float) -> bool:
        return self.distance(objective, bound) <= self.gap

    def contradicts(self, objective: float, bound: float) -> bool:
        """Whether the bound lies above the objective by more than rounding can explain."""
        if not math.isfinite(objective):
            return False
        relative = min(max(self.gap, VIOLATION), LENIENCY) * abs(objective)
        return bound - objective > max(relative, self.gap * self.floor)
