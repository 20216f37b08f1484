"""A fitted distribution beside the data that it was fitted to."""

import textwrap
from typing import Any

import numpy as np

from pyomo_ucb.report.figures.plots import BLUE, ORANGE
from pyomo_ucb.result import Result

FIT_TEXT = (
    "Each panel shows the share of one column's values that lie below a given value. The fitted curve should follow "
    "the steps of the observations, but it is smoother and reaches further. Up to twelve columns are shown."
)
_ACROSS = 3


def fit_figure(result: Result) -> Any:
    """The distribution functions of the observations and of the scenarios that `Smoothed` drew."""
    from matplotlib.figure import Figure

    columns = result.details["fit"]["columns"]
    across = min(len(columns), _ACROSS)
    down = -(-len(columns) // across)
    figure = Figure(figsize=(6.5, 0.5 + (2.5 if across == 1 else 1.6) * down), layout="constrained")
    for number, column in enumerate(columns):
        axes = figure.add_subplot(down, across, number + 1)
        for label, colour in (("observed", BLUE), ("fitted", ORANGE)):
            values = column[label]
            axes.step([values[0], *values], np.linspace(0, 1, len(values) + 1), where="post", color=colour, label=label)
        axes.set_title(textwrap.fill(column["name"], 30).replace("$", r"\$"), fontsize=9)
        axes.tick_params(labelsize=8)
        axes.spines[["top", "right"]].set_visible(False)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=2, frameon=False)
    return figure
