"""What drift and dependence do to the cost that is certified.

A cost that is flat on most observations can hide a pattern that is plain in the data. So both the cost and the columns
are tested, and a column counts as far as it moves the cost.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from pyomo_ucb import tolerances
from pyomo_ucb.arrays import Bools, Floats, Ints
from pyomo_ucb.certificates.order.series import Series, examine
from pyomo_ucb.certificates.sample import Cost, Sample

_MOST_EVALUATED, _MOST_IF_SLOW = 200, 24  # observations on which a column's effect is measured
_NEGLIGIBLE_DRIFT = 0.1  # standard errors of the mean cost
_NEGLIGIBLE_INFLATION = 1.05
_ALARMS = 0.25  # of the columns' rate of false alarms: what the cost's own test of dependence may add
_RESOLUTION = 0.1  # standard deviations
_THE_COST = ("the decision's cost",)


@dataclass(frozen=True)
class Order:
    """The drift and the dependence that matter to a cost, with the names of the columns that show them."""

    drifting: tuple[str, ...] = ()
    fall: float = 0.0  # how much lower the expected cost may be by now than its mean over the sample
    rise: float = 0.0  # and how much higher
    is_drift_strong: bool = False  # so that the past says little of the future
    dependent: tuple[str, ...] = ()
    inflation: float = 1.0  # of the variance: how many of the observations are worth one independent one
    is_sorted: bool = False


@dataclass(frozen=True)
class _Drift:
    names: tuple[str, ...]
    changes: Floats  # of the mean cost: as estimated, and then with the trend as weak and as strong as it may be
    is_clear: bool


def order_of(rows: Sample, cost: Cost | None, confidence: float) -> Order:
    """Without a `cost` that is finite on every observation, every column counts in full."""
    columns = rows.series
    if cost is None or not np.isfinite(cost.observed).all():
        return Order(
            _named(rows, columns.drifting),
            is_drift_strong=bool(columns.drifting.any()),
            dependent=_named(rows, columns.dependent),
            inflation=float(columns.inflations.max(initial=1.0)),
            is_sorted=columns.is_sorted,
        )
    costs = _coarsened(cost.observed)
    own = examine((0 * costs if columns.is_sorted else costs)[:, None], is_dated=True, alarms=_ALARMS)
    dependent, inflation = _dependence(rows, cost, own, _is_mostly_tied(costs))

    quantile, spread = max(float(ndtri(confidence)), 0.0), float(costs.std())
    drifts = [_drift_of_columns(rows, cost, quantile)] if columns.drifting.any() else []
    drifts += [_drift_of_cost(costs, own, quantile)] if own.drifting.any() else []
    least = max(_NEGLIGIBLE_DRIFT * spread / math.sqrt(len(costs)), tolerances.VIOLATION * np.abs(costs).max())
    drifts = [each for each in drifts if np.abs(each.changes).max() > least]
    changes = np.concatenate([[0.0], *(each.changes for each in drifts)])
    is_strong = any(each.is_clear and abs(each.changes[0]) > spread for each in drifts)
    return Order(
        drifts[0].names if drifts else (),
        -float(changes.min()),
        float(changes.max()),
        is_strong or not np.isfinite(changes).all(),
        dependent,
        inflation,
        columns.is_sorted,
    )


def _coarsened(costs: Floats) -> Floats:
    """With nearly equal costs made equal, so that neither rounding nor a trifling item decides their ranks."""
    middle = np.median(costs)
    step = max(_RESOLUTION * float(costs.std()), tolerances.VIOLATION * abs(middle), 1e-300)
    return middle + step * np.round((costs - middle) / step)


def _is_mostly_tied(costs: Floats) -> bool:
    """Two costly periods in a row, by chance, would then pass for dependence. The columns show it more surely."""
    return bool(2 * np.unique(costs, return_counts=True)[1].max() > len(costs))


def _named(rows: Sample, columns: Bools) -> tuple[str, ...]:
    return tuple(rows.names[at] for at in np.flatnonzero(columns).tolist())


def _some_of(rows: Sample) -> Ints:
    most = _MOST_IF_SLOW if rows.is_slow else _MOST_EVALUATED
    return np.unique(np.linspace(0, len(rows.data) - 1, most).astype(int))


def _rises_until_now(series: Floats) -> Floats:
    """For each observation and column, how far its linear trend rises from then until the next observation."""
    count = len(series)
    times = np.arange(count) - (count - 1) / 2
    return np.outer(count - np.arange(count), times @ series / (times @ times))


def _drift_of_cost(costs: Floats, tests: Series, quantile: float) -> _Drift:
    change = _rises_until_now(costs[:, None]).mean()
    doubt = quantile / tests.trends[0]
    return _Drift(_THE_COST, change * np.array([1, 1 - doubt, 1 + doubt]), bool(tests.clear[0]))


def _drift_of_columns(rows: Sample, cost: Cost, quantile: float) -> _Drift:
    """The observations are moved along the trends to the present, and evaluated there."""
    tests, chosen = rows.series, _some_of(rows)
    moves = _rises_until_now(rows.data)[chosen] * tests.drifting
    doubts = quantile / np.where(tests.drifting, tests.trends, np.inf)
    points = [rows.tails.admissible(rows.data[chosen] + moves * (1 + side * doubts)) for side in (0, -1, 1)]
    moved = cost.at(np.tile(chosen, len(points)), np.vstack(points)).reshape(len(points), -1)
    changes = np.nan_to_num(moved - cost.observed[chosen], posinf=np.inf).mean(axis=1)
    return _Drift(_named(rows, tests.drifting), changes, bool(tests.clear.any()))


def _dependence(rows: Sample, cost: Cost, own: Series, is_tied: bool) -> tuple[tuple[str, ...], float]:
    """What shows dependence, and the variance inflation of the mean cost."""
    columns = rows.series
    names: tuple[str, ...] = ()
    inflation = 1.0
    if own.dependent[0] and not is_tied:
        names, inflation = _THE_COST, float(own.inflations[0])
    if columns.dependent.any():
        by_columns = 1 + (columns.inflations.max() - 1) * _share_of_variance(rows, cost, columns.dependent)
        if by_columns > _NEGLIGIBLE_INFLATION:
            names, inflation = _named(rows, columns.dependent), max(inflation, float(by_columns))
    return names, inflation


def _share_of_variance(rows: Sample, cost: Cost, columns: Bools) -> float:
    """Twice these columns' total Sobol index, at most 1. It is doubled because few observations measure it roughly."""
    variance = float(cost.observed.var())
    if variance == 0 or not np.ptp(rows.data[:, ~columns], axis=0).any():
        return 1.0
    chosen = _some_of(rows)
    others = np.random.default_rng(0).permutation(len(rows.data))[: len(chosen)]
    changes = cost.at(chosen, np.where(columns, rows.data[others], rows.data[chosen])) - cost.observed[chosen]
    return min(float(np.mean(changes**2)) / variance, 1.0) if np.isfinite(changes).all() else 1.0
