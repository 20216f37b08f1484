"""Pyomo models in, however they are written."""
