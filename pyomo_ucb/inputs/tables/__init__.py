"""Observations from arrays, DataFrames, dicts and files, matched to Params by column name."""

from pyomo_ucb.inputs.tables.arguments import (
    Absent,
    Censored,
    Columns,
    Data,
    DecimalMark,
    Frame,
    Headers,
    Layout,
    Missing,
    Probabilities,
)
from pyomo_ucb.inputs.tables.reading import read_matrix, read_observations, read_table
from pyomo_ucb.inputs.tables.table import LAYOUTS, Table, TableOptions

__all__ = [
    "LAYOUTS",
    "Absent",
    "Censored",
    "Columns",
    "Data",
    "DecimalMark",
    "Frame",
    "Headers",
    "Layout",
    "Missing",
    "Probabilities",
    "Table",
    "TableOptions",
    "read_matrix",
    "read_observations",
    "read_table",
]
