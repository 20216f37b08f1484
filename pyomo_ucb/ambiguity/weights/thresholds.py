"""The level that a test's statistic stays below with a given probability."""

from bisect import bisect_left
from functools import lru_cache

import numpy as np
from scipy.special import betainc

from pyomo_ucb import clock
from pyomo_ucb.ambiguity.weights.fit import statistic
from pyomo_ucb.arrays import Floats
from pyomo_ucb.errors import OptionError

_DRAWS = 3_000_000  # uniform numbers in one simulation, unless the confidence asks for more
_MOST_DRAWS = 20_000_000_000


def resamples_for(confidence: float, least: int) -> int:
    """How many resamples a bootstrap's quantile takes, so that some twenty lie beyond it."""
    return int(min(max(least, 20 / (1 - confidence)), 20_000))


def safe_quantile(samples: Floats, confidence: float) -> float:
    """An order statistic that lies above the `confidence` quantile with probability 0.99."""
    count = len(samples)

    def chance_above(rank: int) -> float:
        """That at most `rank` of the samples lie below the quantile."""
        return float(betainc(count - rank, rank + 1, 1 - confidence))

    return float(np.sort(samples)[bisect_left(range(count - 1), 0.99, key=chance_above)])


@lru_cache(maxsize=256)
def fit_threshold(test: str, count: int, confidence: float, seed: int) -> float:
    """Exact for ks; otherwise simulated, and rounded up by `safe_quantile`."""
    if test == "ks":
        from scipy.stats import kstwo

        return float(kstwo.ppf(confidence, count))
    runs = int(max(min(_DRAWS / count, 200_000), 300, 15 / (1 - confidence)))
    if runs * count > _MOST_DRAWS or runs > 10**8:
        raise OptionError(f"The {test} threshold cannot be simulated at a confidence of {confidence}. Use test='ks'.")
    random, step, values = np.random.default_rng(seed), max(1, 2**16 // count), []
    for done in range(0, runs, step):
        clock.check()
        running = np.cumsum(random.standard_exponential((min(step, runs - done), count + 1)), axis=1)
        values.append(statistic(test, running[:, :-1] / running[:, -1:]))  # sorted uniforms, without sorting
    return safe_quantile(np.concatenate(values), confidence)
