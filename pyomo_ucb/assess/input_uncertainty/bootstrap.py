"""Intervals for a simulator's true mean from resamples of its data: by percentiles, or by the variance (§2.5)."""

import math
from typing import Unpack

import numpy as np
from scipy.special import ndtri

from pyomo_ucb import checks, limits
from pyomo_ucb.arrays import Floats, Ints
from pyomo_ucb.assess.input_uncertainty.likelihood import Interval, simulate
from pyomo_ucb.assess.input_uncertainty.simulator import Simulator, checked_simulator
from pyomo_ucb.assess.input_uncertainty.variance import nested_runs, subsample_design, variance_terms
from pyomo_ucb.base_result import on_rank
from pyomo_ucb.errors import OptionError, StoppedError
from pyomo_ucb.methods.run.context import Run, start
from pyomo_ucb.methods.run.options import SolveOptions, takes_options

_MOST_RUNS = 1000  # on each resample, unless more are asked for


def _check(confidence: float, resamples: int, runs: int | None, least_runs: int, seed: int) -> None:
    checks.fraction("confidence", confidence)
    checks.count("resamples", resamples, 2, limits.RESAMPLES)
    checks.count("runs", least_runs if runs is None else runs, least_runs, limits.RESAMPLES)
    checks.count("seed", seed, 0)


def _resampled(simulator: Simulator, design: Ints, resamples: int, runs: int, seed: int, run: Run) -> Floats:
    """Two rows: the mean of each resample's runs, and their variance."""
    means, within, status = nested_runs(simulator, [design], resamples, runs, seed, run)
    if status != "complete":
        raise StoppedError(f"Stopped ({status}) before the interval was ready. Allow more time.")
    return np.vstack([means, within])


@takes_options
def percentile_bootstrap(
    simulator: Simulator,
    confidence: float = 0.95,
    resamples: int = 400,
    runs: int | None = None,
    seed: int = 0,
    **options: Unpack[SolveOptions],
) -> Interval:
    """Find Barton and Schruben's interval: the quantiles of the simulator's mean over resamples of the data.

    The noise of the runs widens it, so with few runs it covers more than it says.

    Args:
        simulator: A `Simulator`, such as the one that `recourse_cost` makes.
        confidence: The level of the interval.
        resamples: How many times the data are resampled.
        runs: How often the simulator runs on each resample. The default is five times for each observation of the
            smallest data set, up to 1,000.
        seed: The seed of all the draws.
        **options: `time_limit`, `checkpoint`, `progress` and `comm`, as for `solve`.

    Returns:
        The interval for the simulator's mean under the true input distributions.

    Raises:
        OptionError: If an argument is out of range.
        DataError: If the simulator returns anything but one finite number for each run.
        SolverError: If a limit is reached before there is an answer.

    Example:
        >>> import numpy as np
        >>> from pyomo_ucb import input_uncertainty as iu
        >>> times = np.random.default_rng(0).exponential(size=(2, 50))
        >>> data = {"cut": times[0], "paint": 3 * times[1]}
        >>> lead_time = iu.Simulator(lambda cut, paint: (cut + paint)[:, 0], data, vectorized=True)
        >>> interval = iu.percentile_bootstrap(lead_time)
        >>> interval.lower < interval.estimate < interval.upper
        True
    """
    with start(**options) as run:
        sizes = np.array([len(each) for each in checked_simulator(simulator).data])
        _check(confidence, resamples, runs, 1, seed)
        tail = (1 - confidence) / 2
        if resamples < (fewest := math.ceil(1 / tail - 1 - 1e-9)):
            raise OptionError(f"confidence={confidence} takes at least {fewest:,} resamples, not {resamples:,}.")
        runs = runs or int(min(5 * sizes.min(), _MOST_RUNS))
        run.identify(lambda: ["percentile", *simulator._identity, confidence, resamples, runs, seed])
        means, within = _resampled(simulator, sizes, resamples, runs, seed, run)
        lower, upper = np.quantile(means, [tail, 1 - tail], method="weibull").tolist()  # at the ranks p·(B + 1)
        variance = float(np.maximum(variance_terms(means, within, runs).mean(), 0.0))
        return on_rank(Interval(lower, upper, float(means.mean()), variance, confidence, "percentile"), run.comm.rank)


@takes_options
def variance_interval(
    simulator: Simulator,
    confidence: float = 0.95,
    subsample: int | None = 30,
    resamples: int = 1000,
    runs: int | None = None,
    evaluations: int | None = None,
    seed: int = 0,
    **options: Unpack[SolveOptions],
) -> Interval:
    """Find the normal interval whose variance is that of the input data plus that of the simulation (Qian, eq. 2.3).

    Args:
        simulator: A `Simulator`, such as the one that `recourse_cost` makes.
        confidence: The level of the interval.
        subsample: The size of the smallest data set's resample, as for `variance_bootstrap`.
        resamples: How many times the data are resampled.
        runs: How often the simulator runs on each resample. The default is a quarter of the resample's size.
        evaluations: Further runs on the data themselves, for the centre. The default is 20 for each observation of the
            smallest data set, and at least 4,000. With 0, the centre is the resamples' own mean, which is biased unless
            `subsample` is well above the square root of the number of observations.
        seed: The seed of all the draws.
        **options: `time_limit`, `checkpoint`, `progress` and `comm`, as for `solve`.

    Returns:
        The interval for the simulator's mean under the true input distributions.

    Raises:
        OptionError: If an argument is out of range.
        DataError: If the simulator returns anything but one finite number for each run.
        SolverError: If a limit is reached before there is an answer.

    Example:
        >>> import numpy as np
        >>> from pyomo_ucb import input_uncertainty as iu
        >>> times = np.random.default_rng(0).exponential(size=(2, 50))
        >>> data = {"cut": times[0], "paint": 3 * times[1]}
        >>> lead_time = iu.Simulator(lambda cut, paint: (cut + paint)[:, 0], data, vectorized=True)
        >>> interval = iu.variance_interval(lead_time)
        >>> interval.lower < interval.estimate < interval.upper
        True
    """
    with start(**options) as run:
        sizes = np.array([len(each) for each in checked_simulator(simulator).data])
        _check(confidence, resamples, runs, 2, seed)
        design, runs = subsample_design(sizes, subsample, runs)
        if evaluations is None:
            evaluations = int(np.clip(20 * sizes.min(), 4000, limits.RESAMPLES))
        checks.count("evaluations", evaluations, 2 if evaluations else 0, limits.RESAMPLES)
        budget = subsample, resamples, runs, evaluations
        run.identify(lambda: ["variance interval", *simulator._identity, confidence, *budget, seed])
        outputs, within = _resampled(simulator, design, resamples, runs, seed, run)
        variance = max(float(variance_terms(outputs, within, runs).mean() * (design / sizes).max()), 0.0)
        if evaluations:
            outputs = simulate(simulator, [np.full(size, 1 / size) for size in sizes], evaluations, [seed, 0, 1], run)[
                0
            ]
        centre = float(outputs.mean())
        half = float(ndtri((1 + confidence) / 2) * np.sqrt(variance + outputs.var(ddof=1) / len(outputs)))
        return on_rank(Interval(centre - half, centre + half, centre, variance, confidence, "variance"), run.comm.rank)
