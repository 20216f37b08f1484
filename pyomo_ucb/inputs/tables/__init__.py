"""Observations from arrays, DataFrames, dicts and files, matched to Params by column name."""

from pyomo_ucb.inputs.tables.reading import read_matrix, read_observations, read_table
from pyomo_ucb.inputs.tables.table import LAYOUTS, Absent, Censored, Layout, Missing, Table, TableOptions

__all__ = [
    "LAYOUTS",
    "Absent",
    "Censored",
    "Layout",
    "Missing",
    "Table",
    "TableOptions",
    "read_matrix",
    "read_observations",
    "read_table",
]
