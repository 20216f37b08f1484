"""Observations from arrays, DataFrames, dicts and files, matched to Params by column name."""

from pyomo_ucb.inputs.tables.reading import TableOptions, read_matrix, read_observations

__all__ = ["TableOptions", "read_matrix", "read_observations"]
