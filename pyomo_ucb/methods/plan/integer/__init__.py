"""Strategies for linear programs with integer variables."""
