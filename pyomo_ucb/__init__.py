"""Decisions from scarce data in Pyomo, with a statistical bound on what they will cost."""

from .ambiguity.divergence import PhiDivergence
from .ambiguity.shape import Shape
from .ambiguity.tails import CVaR, TotalVariation, WorstCase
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
from .result import Result
from .solve import solve, sweep
