"""The variance bootstrap, its subsampled form, and each input's share (Algorithms 1 to 3)."""

from dataclasses import dataclass
from typing import Unpack

import numpy as np

from pyomo_ucb import checks, limits
from pyomo_ucb.arrays import Floats, Ints
from pyomo_ucb.assess.input_uncertainty.simulator import Simulator, checked_simulator
from pyomo_ucb.base_result import BaseResult, on_rank
from pyomo_ucb.errors import StoppedError
from pyomo_ucb.methods.run.context import Run, start
from pyomo_ucb.methods.run.options import SolveOptions, takes_options

_RUNS_A_ROUND = 4000


@dataclass(frozen=True, eq=False)
class InputVariance(BaseResult):
    """The variance that a simulator's mean has because its input data are finite, and each input's part in it.

    The estimates are unbiased, so one near 0 may be negative.

    Attributes:
        variance: That variance.
        standard_error: The standard error of `variance`.
        mean: The simulator's mean.
        contributions: Each input's part of the variance, by name.
        errors: The standard error of each contribution.
        shares: The contributions as fractions that sum to 1. A negative one counts as 0.
        gains: What one more observation of each input would take off the variance.
        status: "complete", or the limit that ended the work early.
        notes: Anything else that you should know.
    """

    variance: float
    standard_error: float
    mean: float
    contributions: dict[str, float]
    errors: dict[str, float]
    shares: dict[str, float]
    gains: dict[str, float]
    status: str
    notes: list[str]
    _format = "pyomo_ucb input variance"


def subsample_design(sizes: Ints, subsample: int | None, runs: int | None) -> tuple[Ints, int]:
    """The size of each input's resample, and the number of runs on one."""
    checks.count("subsample", 2 if subsample is None else subsample, 2)
    least = int(min(subsample or sizes.min(), sizes.min()))
    return sizes * least // sizes.min(), runs or max(2, round(least / 4))


def nested_runs(
    simulator: Simulator, designs: list[Ints], resamples: int, runs: int, seed: int, run: Run
) -> tuple[Floats, Floats, str]:
    """Designs × resamples of the runs' means, the same of their variances, and the status. Collective.

    A design gives the size of each input's resample, or 0 to leave it as it is. A single run's variance is NaN.
    """
    sizes = [len(each) for each in simulator.data]
    chunk = int(np.clip(_RUNS_A_ROUND // runs, 1, resamples))

    def round_of(at: int) -> Floats:
        random, moments = np.random.default_rng([seed, at]), []
        for design in designs:
            rows = []
            for size, kept, draws in zip(sizes, design, simulator.draws, strict=True):
                picks = random.integers(kept or size, size=(chunk, runs * draws))
                if kept:
                    picks = np.take_along_axis(random.integers(size, size=(chunk, kept)), picks, axis=1)
                rows.append(picks.reshape(-1, draws))
            outputs = simulator._run(rows, random).reshape(chunk, runs)
            moments.append([outputs.mean(axis=1), outputs.var(axis=1, ddof=1) if runs > 1 else np.full(chunk, np.nan)])
        return np.array(moments)

    done = run.replicate(round_of, -(-resamples // chunk), "rounds of resamples")
    means, within = np.concatenate(done.values, axis=2)[..., :resamples].transpose(1, 0, 2)
    return means, within, done.status


def variance_terms(means: Floats, within: Floats, runs: int) -> Floats:
    """A term for each resample. Their mean is the variance between the resamples, less the runs' own noise."""
    count = means.shape[-1]
    return (means - means.mean(axis=-1, keepdims=True)) ** 2 * count / (count - 1) - within / runs


@takes_options
def variance_bootstrap(
    simulator: Simulator,
    subsample: int | None = 30,
    resamples: int = 4000,
    runs: int | None = None,
    shares: bool = True,
    seed: int = 0,
    **options: Unpack[SolveOptions],
) -> InputVariance:
    """Estimate the variance that the input data cause, by an analysis of variance over resamples of them.

    Args:
        simulator: A `Simulator`, such as the one that `recourse_cost` makes.
        subsample: The size of the smallest data set's resample. The others are in proportion. None resamples each at
            its full size, which takes more runs for the same accuracy.
        resamples: How many times the data are resampled.
        runs: How often the simulator runs on each resample. The default is a quarter of the resample's size.
        shares: Whether to resample each input alone too, as many times again, to find its contribution.
        seed: The seed of all the draws.
        **options: `time_limit`, `checkpoint`, `progress` and `comm`, as for `solve`.

    Returns:
        The variance, and each input's share of it.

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
        >>> shares = iu.variance_bootstrap(lead_time, resamples=1000).shares
        >>> shares["paint"] > shares["cut"]
        True
    """
    with start(**options) as run:
        sizes = np.array([len(each) for each in checked_simulator(simulator).data])
        checks.count("resamples", resamples, 2, limits.RESAMPLES)
        checks.count("runs", 2 if runs is None else runs, 2, limits.RESAMPLES)
        checks.count("seed", seed, 0)
        run.identify(lambda: ["variance", *simulator._identity, subsample, resamples, runs, shares, seed])
        design, inner = subsample_design(sizes, subsample, runs)
        designs = [design]
        if shares and len(sizes) > 1:
            designs += list(np.diag(np.minimum(sizes, subsample or sizes)))
        means, within, status = nested_runs(simulator, designs, resamples, inner, seed, run)
        count = means.shape[1]
        if count < 2:
            raise StoppedError("Stopped before there were two resamples. Allow more time.")
        terms = variance_terms(means, within, inner)
        terms *= np.array([(design / sizes).max() for design in designs])[:, None]
        variances, errors = terms.mean(axis=1), terms.std(axis=1, ddof=1) / np.sqrt(count)
        own, names = slice(-len(sizes), None), simulator.names if shares else []
        positive = np.maximum(variances[own], 0.0)
        figures = variances[own], errors[own], positive / (positive.sum() or 1.0), positive / (sizes + 1)
        by_name = [dict(zip(names, each.tolist(), strict=False)) for each in figures]
        if errors[0] > 0.3 * variances[0]:
            run.note("The estimate is rough. Raise `resamples`.")
        overall = float(variances[0]), float(errors[0]), float(means[0].mean())
        return on_rank(InputVariance(*overall, *by_name, status, run.notes), run.comm.rank)  # type: ignore[call-arg,arg-type]
