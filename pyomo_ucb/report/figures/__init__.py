"""Outcomes as matplotlib figures."""
