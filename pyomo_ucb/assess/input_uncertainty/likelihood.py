"""Intervals for a simulator's true mean by empirical likelihood: BEL, EEL and FEL (Algorithms 4 to 6)."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Unpack

import numpy as np
from scipy.special import chdtri, ndtri

from pyomo_ucb import checks, limits
from pyomo_ucb.ambiguity.search import tilt_to
from pyomo_ucb.arrays import Floats, Ints
from pyomo_ucb.assess.input_uncertainty.simulator import Simulator, checked_simulator
from pyomo_ucb.base_result import BaseResult, on_rank
from pyomo_ucb.errors import StoppedError
from pyomo_ucb.methods.run.context import Run, start
from pyomo_ucb.methods.run.options import SolveOptions, takes_options

_RUNS_A_ROUND = 500


@dataclass(frozen=True, eq=False)
class Interval(BaseResult):
    """A two-sided confidence interval for a simulator's mean under the true input distributions. It is asymptotic.

    Attributes:
        lower: Its lower end.
        upper: Its upper end.
        estimate: The simulator's mean on the data.
        input_variance: The variance that the estimate has because the data are finite.
        confidence: The level of the interval.
        method: The name of the method that made it.
    """

    lower: float
    upper: float
    estimate: float
    input_variance: float
    confidence: float
    method: str
    _format = "pyomo_ucb interval"


def least_weights(influences: Sequence[Floats], confidence: float) -> list[Floats]:
    """Proposition 3.3.1: the weights on each data set that minimise the influence within the likelihood region."""
    top = max(float(np.ptp(each)) for each in influences)
    if not top:
        return [np.full(len(each), 1 / len(each)) for each in influences]
    heights = [(each - each.min()) / top for each in influences]

    def tilted(t: float) -> tuple[Floats, float]:
        parts = []
        for height in heights:
            level = 1.0  # 1/Σ 1/(level + t·height) is concave and rises, so Newton's steps rise to where it is 1
            for _ in range(100):
                weights = 1 / (level + t * height)
                total = weights.sum()
                if total < 1 + 1e-12:
                    break
                level += total * (total - 1) / (weights @ weights)
            parts.append(weights / total)
        return np.concatenate(parts), max(-2 * sum(float(np.log(len(each) * each).sum()) for each in parts), 0.0)

    return np.split(tilt_to(chdtri(1, 1 - confidence), tilted), np.cumsum([len(each) for each in heights])[:-1])


def simulate(
    simulator: Simulator, weights: Sequence[Floats], count: int, seed: list[int], run: Run
) -> tuple[Floats, list[Ints]]:
    """The outputs of `count` runs that draw with these weights, and the rows that each run drew."""
    chunk = min(count, _RUNS_A_ROUND)

    def rows(at: int) -> list[Ints]:
        random, runs = np.random.default_rng([*seed, at, 0]), min(chunk, count - at * chunk)
        return [random.choice(len(p), (runs, draws), p=p) for p, draws in zip(weights, simulator.draws, strict=True)]

    def outputs(at: int) -> Floats:
        return np.resize(simulator._run(rows(at), np.random.default_rng([*seed, at, 1])), chunk)

    done = run.replicate(outputs, -(-count // chunk), "rounds of runs")
    if done.status != "complete":
        raise StoppedError(f"Stopped ({done.status}) before the interval was ready. Allow more time.")
    drawn = zip(*map(rows, range(len(done.values))), strict=True)
    return done.values.ravel()[:count], [np.concatenate(each) for each in drawn]


def _interval(
    method: str,
    simulator: Simulator,
    confidence: float,
    runs: int | None,
    evaluations: int | None,
    seed: int,
    options: Any,
) -> Interval:
    with start(**options) as run:
        sizes = [len(each) for each in checked_simulator(simulator).data]
        runs = int(np.clip(40 * sum(sizes), 4000, limits.RESAMPLES)) if runs is None else runs
        checks.count("runs", runs, 2, limits.RESAMPLES)
        evaluations = max(2, runs // 4) if evaluations is None else evaluations
        checks.count("evaluations", evaluations, 2, limits.RESAMPLES)
        checks.fraction("confidence", confidence)
        checks.count("seed", seed, 0)
        run.identify(lambda: [method, *simulator._identity, confidence, runs, evaluations, seed])
        outputs, drawn = simulate(simulator, [np.full(size, 1 / size) for size in sizes], runs, [seed, 0], run)
        centred, influences = outputs - outputs.mean(), []
        for size, rows in zip(sizes, drawn, strict=True):  # eq. 3.2
            influences.append(np.bincount(rows.ravel(), np.repeat(centred, rows.shape[1]), size) * size / runs)
        noise = sum(simulator.draws) * outputs.var(ddof=1) / runs
        variance = max(float(sum(each @ each / len(each) ** 2 for each in influences) - noise), 0.0)  # eq. 3.6
        ends = []
        for sign in (1, -1):
            weights = least_weights([sign * each for each in influences], confidence)
            values = simulate(simulator, weights, evaluations, [seed, 2 + sign], run)[0]
            error = values.var(ddof=1) / evaluations
            margin = {"bel": 0.0, "eel": np.sqrt(error), "fel": np.sqrt(variance + error) - np.sqrt(variance)}[method]
            ends.append(float(values.mean() - sign * ndtri((1 + confidence) / 2) * margin))
        return on_rank(
            Interval(min(ends), max(ends), float(outputs.mean()), variance, confidence, method), run.comm.rank
        )


@takes_options
def fel(
    simulator: Simulator,
    confidence: float = 0.95,
    runs: int | None = None,
    evaluations: int | None = None,
    seed: int = 0,
    **options: Unpack[SolveOptions],
) -> Interval:
    """Find the fully adjusted empirical-likelihood interval, which allows for both the data's and the runs' error.

    This is the one to use unless you have a reason for another (Qian, Algorithm 6).

    Args:
        simulator: A `Simulator`, such as the one that `recourse_cost` makes.
        confidence: The level of the interval.
        runs: How many runs estimate each observation's influence. The default is 40 for each observation, and at least
            4,000.
        evaluations: How many further runs find each end of the interval. The default is a quarter of `runs`.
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
        >>> interval = iu.fel(lead_time)
        >>> interval.lower < interval.estimate < interval.upper
        True
    """
    return _interval("fel", simulator, confidence, runs, evaluations, seed, options)


@takes_options
def eel(
    simulator: Simulator,
    confidence: float = 0.95,
    runs: int | None = None,
    evaluations: int | None = None,
    seed: int = 0,
    **options: Unpack[SolveOptions],
) -> Interval:
    """Find the evaluation-adjusted empirical-likelihood interval, which errs on the wide side (Qian, Algorithm 5).

    Args:
        simulator: A `Simulator`, such as the one that `recourse_cost` makes.
        confidence: The level of the interval.
        runs: How many runs estimate each observation's influence. The default is 40 for each observation, and at least
            4,000.
        evaluations: How many further runs find each end of the interval. The default is a quarter of `runs`.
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
        >>> interval = iu.eel(lead_time)
        >>> interval.lower < interval.estimate < interval.upper
        True
    """
    return _interval("eel", simulator, confidence, runs, evaluations, seed, options)


@takes_options
def bel(
    simulator: Simulator,
    confidence: float = 0.95,
    runs: int | None = None,
    evaluations: int | None = None,
    seed: int = 0,
    **options: Unpack[SolveOptions],
) -> Interval:
    """Find the basic empirical-likelihood interval, which ignores the error of the runs (Qian, Algorithm 4).

    Args:
        simulator: A `Simulator`, such as the one that `recourse_cost` makes.
        confidence: The level of the interval.
        runs: How many runs estimate each observation's influence. The default is 40 for each observation, and at least
            4,000.
        evaluations: How many further runs find each end of the interval. The default is a quarter of `runs`.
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
        >>> interval = iu.bel(lead_time)
        >>> interval.lower < interval.estimate < interval.upper
        True
    """
    return _interval("bel", simulator, confidence, runs, evaluations, seed, options)
