"""Disjunctions, logic, piecewise functions, SOS sets and Arcs, rewritten on a copy as ordinary constraints."""

from pyomo_ucb.inputs.models.rewriting.cloning import cloned
from pyomo_ucb.inputs.models.rewriting.transformations import Readable, readable

__all__ = ["Readable", "cloned", "readable"]
