"""Text, HTML, tables and plots of every outcome. Importing this registers them with `views`."""

from pyomo_ucb.report import assessments, backtests, comparisons, html, intervals, plots, results, text, workbooks

__all__ = ["assessments", "backtests", "comparisons", "html", "intervals", "plots", "results", "text", "workbooks"]
