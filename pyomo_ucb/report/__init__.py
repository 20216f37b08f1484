"""Text, HTML, tables and plots of every outcome. Importing this registers them with `views`."""

from pyomo_ucb.report import assessments, html, intervals, plots, results, text

__all__ = ["assessments", "html", "intervals", "plots", "results", "text"]
