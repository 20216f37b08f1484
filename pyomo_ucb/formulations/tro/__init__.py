"""Trade-off robust optimisation (Tsang and Shehadeh)."""

from pyomo_ucb.formulations.tro.formulation import TRO
from pyomo_ucb.formulations.tro.shapes import MeanInterval, MeanVariance, Wasserstein

__all__ = ["TRO", "MeanInterval", "MeanVariance", "Wasserstein"]
