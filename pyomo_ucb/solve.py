"""The former place of `solving.solve`."""

from pyomo_ucb.solving.solve import checked_formulations, result_of, solve, sweep, to_result

__all__ = ["checked_formulations", "result_of", "solve", "sweep", "to_result"]
