"""Recourse with its integers restored. Its cost is bracketed by the cheapest means that will do."""

from pyomo_ucb.methods.recourse.integer.costs import batch_costs, integer_costs, second_stage

__all__ = ["batch_costs", "integer_costs", "second_stage"]
