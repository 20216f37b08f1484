"""The variance bootstrap, its subsampled form, and each input's share (Algorithms 1 to 3)."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_ucb import checks, limits
from pyomo_ucb.arrays import Floats, Ints
from pyomo_ucb.assess.input_uncertainty.simulator import Simulator, checked_simulator
from pyomo_ucb.base_result import BaseResult, on_rank
from pyomo_ucb.errors import StoppedError
from pyomo_ucb.methods.run.context import Run, start
from pyomo_ucb.methods.run.options import takes_options

_RUNS_A_ROUND = 4000


@dataclass(frozen=True, eq=False)
class InputVariance(BaseResult):
    """`variance` is what the data's finiteness adds to the simulator's `mean`; `contributions` split it by input.

    All are unbiased for the bootstrap's, so one near 0 may be negative. `shares` count such a one as 0.
    `gains` are what one more observation of each input would take off the variance.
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
    **options: Any,
) -> InputVariance:
    """Estimate the variance that the input data cause, by an analysis of variance over resamples of them.

    Args:
        subsample: the size of the smallest data set's resample; the others' are in proportion. None resamples
            each at its full size, which takes more runs for the same accuracy.
        runs: of the simulator on each resample; by default a quarter of that size.
        shares: also resample each input alone, as many times again.
        options: `time_limit`, `checkpoint`, `progress` and `comm`, as for `solve`.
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
