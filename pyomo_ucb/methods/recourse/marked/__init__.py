"""The recourse of a program with constraints across scenarios: its costs, and the levels that it achieves."""

from pyomo_ucb.methods.recourse.marked.levels import levels_of
from pyomo_ucb.methods.recourse.marked.outcomes import Outcomes
from pyomo_ucb.methods.recourse.marked.policy import outcomes_of, policy_costs, relaxed

__all__ = ["Outcomes", "levels_of", "outcomes_of", "policy_costs", "relaxed"]
