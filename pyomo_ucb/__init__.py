"""Decisions from scarce data in Pyomo, with a statistical bound on what they will cost."""

from .errors import DataError, Error, InfeasibleError, ModelError, OptionError, SolverError, UnboundedError
from .formulations.apub import APUB, apub_bound, efron_bound
from .formulations.saa import SAA
from .problem.annotated import annotate
from .problem.creator import from_creator
from .problem.smps import read_smps
from .result import Result
from .solve import solve, sweep
