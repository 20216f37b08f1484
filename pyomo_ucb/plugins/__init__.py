"""Pyomo's transformations and solver, and a formulation written as a Pyomo model."""

from pyomo_ucb.plugins import solver, transformations  # noqa: F401  (importing them registers them)
