"""Pyomo's own solvers, and the Pyomo models that they take."""
