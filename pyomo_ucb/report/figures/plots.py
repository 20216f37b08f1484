"""Figures. They are made without pyplot, so that they need no display and leave no global state."""

from typing import Any

import numpy as np

from pyomo_ucb import views
from pyomo_ucb.arrays import Floats
from pyomo_ucb.assess.comparison.compare import Comparison
from pyomo_ucb.report.results import Sweep
from pyomo_ucb.report.summary import noun, plain_name
from pyomo_ucb.result import Result

BLUE, ORANGE, GREY = "#1f5f99", "#c4570f", "#6b7280"


def new_axes(count: int = 1, height: float = 3.2, stacked: bool = False) -> list[Any]:
    from matplotlib.figure import Figure

    figure, shape = Figure(figsize=(6.5, height), layout="constrained"), (count, 1) if stacked else (1, count)
    axes = list(figure.subplots(*shape, sharex=stacked, squeeze=False).ravel())
    for each in axes:
        each.spines[["top", "right"]].set_visible(False)
    return axes


def _literal(name: str) -> str:
    """A name that matplotlib neither reads as mathematics nor hides from the legend."""
    return " " * name.startswith("_") + name.replace("$", r"\$")


def costs_figure(result: Result, held_out: Floats | None = None) -> Any:
    (axes,), what, certificate = new_axes(), noun(result), result.certificate
    costs = result.costs if held_out is None else np.concatenate([result.costs, held_out])
    costs = costs[np.isfinite(costs)]
    low, high = (costs.min(), costs.max()) if len(costs) else (0.0, 0.0)
    pad = 0.0 if high - low > 1e-9 * abs(high) else max(1.0, abs(high)) / 100
    bins = np.linspace(low - pad, high + pad, int(np.clip(2 * np.sqrt(len(costs)), 5, 40)))
    finite = np.isfinite(result.costs)
    own = result.costs[finite]
    axes.hist(own, bins, weights=result.probabilities[finite], color=BLUE, alpha=0.4, rwidth=0.92, label="observations")
    if held_out is not None:
        kept = held_out[np.isfinite(held_out)]
        axes.hist(
            kept,
            bins,
            weights=np.full(len(kept), 1 / len(held_out)),
            histtype="step",
            color="black",
            label="held-out observations",
        )
    elif result.weights is not None and not np.allclose(result.weights, result.probabilities):
        axes.hist(
            own,
            bins,
            weights=result.weights[finite],
            histtype="step",
            color="black",
            label="as the worst case weighs them",
        )
    axes.axvline(result.sample_average, color=BLUE, label="sample average")
    if certificate is not None and certificate.subject == "cost":
        axes.axvline(certificate.value, color=ORANGE, linestyle="--", label=f"certified expected {what}")
    axes.set(xlabel=f"{what} of one outcome", ylabel="share")
    axes.yaxis.set_major_formatter(lambda share, _: f"{100 * share:.3g}%")
    axes.figure.legend(frameon=False, loc="outside upper left", ncols=2)
    return axes.figure


def convergence_figure(result: Result) -> Any:
    (axes,), history = new_axes(height=2.6), np.array(result.history, dtype=float).reshape(-1, 5)
    history[~np.isfinite(history)] = np.nan
    axes.plot(history[:, 0], history[:, 2], ".-", color=BLUE, label="best decision so far")
    axes.plot(history[:, 0], history[:, 3], ".--", color=ORANGE, label="proved bound")
    axes.set(xlabel="iteration", ylabel="objective")
    axes.xaxis.get_major_locator().set_params(integer=True, min_n_ticks=1)
    axes.legend(frameon=False)
    return axes.figure


def path_figure(result: Result) -> Any:
    left, right = new_axes(2)
    names = ("parameter", "objective", "estimate", "margin", "passed")
    at, objective, estimate, margin, passed = np.array(
        [[row[n] for n in names] for row in result.details["path"]], float
    ).T
    objective[~np.isfinite(objective)] = np.nan
    for axes, values, label in ((left, objective, "objective"), (right, estimate, "held-out estimate")):
        axes.plot(at[passed == 0], values[passed == 0], "x", color=GREY, markersize=4, label="failed")
        axes.plot(at[passed == 1], values[passed == 1], ".", color=BLUE, label="passed")
        axes.plot(at[result.details["chosen"]], values[result.details["chosen"]], "o", color=ORANGE, label="chosen")
        axes.set(xlabel="path parameter", ylabel=label)
    right.plot(at, result.details["target"] + margin, color=GREY, linewidth=0.8, label="needed, with the margin")
    right.legend(frameon=False)
    return left.figure


@views.figure.register
def _result_figure(result: Result) -> Any:
    return path_figure(result) if "path" in result.details else costs_figure(result)


@views.figure.register
def _sweep_figure(sweep: Sweep) -> Any:
    left, right = new_axes(2)
    left.plot(sweep.values, [result.objective for result in sweep.results], ".-", color=ORANGE, label="objective")
    left.plot(sweep.values, [result.sample_average for result in sweep.results], color=BLUE, label="sample average")
    names = list(sweep.results[0].first_stage)
    decisions = np.array([list(result.first_stage.values()) for result in sweep.results])
    for at in np.sort(np.argsort(-np.ptp(decisions, axis=0), kind="stable")[:10]):
        right.plot(sweep.values, decisions[:, at], ".-", label=_literal(names[at]))
    for axes, label in ((left, noun(sweep.results[0])), (right, "decision")):
        axes.set(xlabel=sweep.parameter, ylabel=label)
        axes.legend(frameon=False, fontsize="small")
    return left.figure


@views.figure.register
def comparison_figure(comparison: Comparison) -> Any:
    rows = [row for row in reversed(comparison.rows) if np.isfinite(row["validated"])]
    (axes,) = new_axes(height=1 + 0.27 * len(rows))
    for at, row in enumerate(rows):
        colour = ORANGE if row is comparison.rows[0] else BLUE
        axes.errorbar(row["validated"], at, xerr=2 * np.nan_to_num(row["error"]), fmt="o", color=colour)
        if row["family"] == "SAA":
            axes.axvline(row["validated"], color=GREY, linewidth=0.8)
    axes.set_yticks(range(len(rows)), [_literal(plain_name(row["family"])) for row in rows])
    axes.set_xlabel(f"validated {noun(comparison.baseline)}, ± 2 standard errors against SAA")
    return axes.figure
