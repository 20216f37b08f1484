"""Decisions from scarce data in Pyomo, with a statistical bound on what they will cost."""

import sys

from . import plugins, report  # noqa: F401  (importing them registers the plugins and the views)
from .ambiguity.divergence import PhiDivergence
from .ambiguity.shape import Shape
from .ambiguity.tails import CVaR, TotalVariation, WorstCase
from .assess import input_uncertainty
from .assess.bounds import gap_bound, optimum_bound
from .assess.comparison import compare
from .assess.evaluation import evaluate
from .assess.information import price_of_data, value_of_information
from .assess.study import study
from .certificate import Certificate
from .errors import DataError, Error, InfeasibleError, ModelError, OptionError, SolverError, UnboundedError
from .formulations.apub import APUB, apub_bound, efron_bound
from .formulations.hoeffding import HoeffdingUCB
from .formulations.robust_saa import RobustSAA
from .formulations.saa import SAA
from .formulations.scenario import ScenarioApproach, scenario_sample_size
from .formulations.tro import TRO, MeanInterval, MeanVariance, Wasserstein
from .formulations.validated import Validated
from .problem.annotated import annotate
from .problem.creator import from_creator
from .problem.smps import read_smps
from .reformulate import to_pyomo
from .result import Result
from .solve import solve, sweep
from .version import __version__

sys.modules[f"{__name__}.input_uncertainty"] = input_uncertainty  # so that names can be imported from it

__all__ = [
    "APUB",
    "SAA",
    "TRO",
    "CVaR",
    "Certificate",
    "DataError",
    "Error",
    "HoeffdingUCB",
    "InfeasibleError",
    "MeanInterval",
    "MeanVariance",
    "ModelError",
    "OptionError",
    "PhiDivergence",
    "Result",
    "RobustSAA",
    "ScenarioApproach",
    "Shape",
    "SolverError",
    "TotalVariation",
    "UnboundedError",
    "Validated",
    "Wasserstein",
    "WorstCase",
    "__version__",
    "annotate",
    "apub_bound",
    "compare",
    "efron_bound",
    "evaluate",
    "from_creator",
    "gap_bound",
    "input_uncertainty",
    "optimum_bound",
    "price_of_data",
    "read_smps",
    "scenario_sample_size",
    "solve",
    "study",
    "sweep",
    "to_pyomo",
    "value_of_information",
]
