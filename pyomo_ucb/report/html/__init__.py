"""Summaries as HTML for a notebook, and the report: one page that needs no other file and runs no script."""

from pyomo_ucb.report.html import pages

__all__ = ["pages"]
