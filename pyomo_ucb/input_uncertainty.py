"""How much of a simulation's error comes from its input data, and from which (Qian's thesis, chapters 2 and 3)."""

from pyomo_ucb.assess.input_uncertainty.bootstrap import percentile_bootstrap, variance_interval
from pyomo_ucb.assess.input_uncertainty.likelihood import Interval, bel, eel, fel
from pyomo_ucb.assess.input_uncertainty.simulator import Simulator, recourse_cost
from pyomo_ucb.assess.input_uncertainty.variance import InputVariance, variance_bootstrap

__all__ = [
    "InputVariance",
    "Interval",
    "Simulator",
    "bel",
    "eel",
    "fel",
    "percentile_bootstrap",
    "recourse_cost",
    "variance_bootstrap",
    "variance_interval",
]
