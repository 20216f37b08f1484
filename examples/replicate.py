"""Spread a study's own replications over ranks."""

from pyomo_ucb.backends.mpi import SERIAL
from pyomo_ucb.methods.run.context import start


def replicate(function, count):
    """An array of `function(seed, comm)` for each seed below `count`. Pass `comm` on, to keep a call on its rank."""
    with start(progress=False) as run:
        return run.replicate(lambda seed: function(seed, SERIAL), count, "replications").values
