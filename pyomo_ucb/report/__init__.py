"""Text, HTML, tables and plots of every outcome. Importing this registers them with `views`."""

from pyomo_ucb.report import assessments, backtests, comparisons, html, intervals, results, text
from pyomo_ucb.report.excel import workbooks
from pyomo_ucb.report.figures import plots

__all__ = ["assessments", "backtests", "comparisons", "html", "intervals", "plots", "results", "text", "workbooks"]
