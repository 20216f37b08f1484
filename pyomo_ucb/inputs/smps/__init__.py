"""Two-stage problems in the SMPS format: a core file, a time file and a stoch file."""

from pyomo_ucb.inputs.smps.problem import SmpsProblem, read_smps

__all__ = ["SmpsProblem", "read_smps"]
