"""Decisions from scarce data in Pyomo, with a statistical bound on what they will cost."""

import sys

from pyomo_ucb.launch import import_scipy_alone, is_asked_for_help

if not is_asked_for_help():  # `pyomo-ucb --help` does not wait for Pyomo and SciPy
    import_scipy_alone()

    from pyomo_ucb import plugins, report  # noqa: F401  (importing them registers the plugins and the views)
    from pyomo_ucb.ambiguity.weights.divergence import PhiDivergence
    from pyomo_ucb.ambiguity.weights.shape import Shape
    from pyomo_ucb.ambiguity.weights.tails import CVaR, TotalVariation, WorstCase
    from pyomo_ucb.assess import input_uncertainty
    from pyomo_ucb.assess.backtest.backtest import backtest
    from pyomo_ucb.assess.bounds import gap_bound, optimum_bound
    from pyomo_ucb.assess.comparison.compare import compare
    from pyomo_ucb.assess.evaluation import evaluate
    from pyomo_ucb.assess.information import price_of_data, value_of_information
    from pyomo_ucb.assess.optimum_interval import optimum_interval
    from pyomo_ucb.assess.study import study
    from pyomo_ucb.certificate import Certificate, Saving
    from pyomo_ucb.errors import DataError, Error, InfeasibleError, ModelError, OptionError, SolverError, UnboundedError
    from pyomo_ucb.formulations.apub import APUB, apub_bound, efron_bound
    from pyomo_ucb.formulations.betting import BettingUCB
    from pyomo_ucb.formulations.constraints.scenario import ScenarioApproach, scenario_sample_size
    from pyomo_ucb.formulations.constraints.validated import Validated
    from pyomo_ucb.formulations.hoeffding import HoeffdingUCB
    from pyomo_ucb.formulations.robust_saa.formulation import RobustSAA
    from pyomo_ucb.formulations.saa import SAA
    from pyomo_ucb.formulations.tro import TRO, MeanInterval, MeanVariance, Wasserstein
    from pyomo_ucb.inputs.models.annotation import annotate
    from pyomo_ucb.inputs.models.builder.problem import from_builder
    from pyomo_ucb.inputs.models.creator import from_creator
    from pyomo_ucb.inputs.models.instances.pysp import read_pysp
    from pyomo_ucb.inputs.smps import read_smps
    from pyomo_ucb.plugins.pyomo_model import to_pyomo
    from pyomo_ucb.result import Result
    from pyomo_ucb.solve import solve, sweep
    from pyomo_ucb.solving.decide import decide
    from pyomo_ucb.version import __version__

    sys.modules[f"{__name__}.input_uncertainty"] = input_uncertainty  # so that names can be imported from it

__all__ = [
    "APUB",
    "SAA",
    "TRO",
    "BettingUCB",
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
    "Saving",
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
    "backtest",
    "compare",
    "decide",
    "efron_bound",
    "evaluate",
    "from_builder",
    "from_creator",
    "gap_bound",
    "input_uncertainty",
    "optimum_bound",
    "optimum_interval",
    "price_of_data",
    "read_pysp",
    "read_smps",
    "scenario_sample_size",
    "solve",
    "study",
    "sweep",
    "to_pyomo",
    "value_of_information",
]
