"""Tell a sheet's layout, and turn it into one row an observation."""

from pyomo_ucb.inputs.tables.headers import Matcher
from pyomo_ucb.inputs.tables.sheet import Sheet
from pyomo_ucb.inputs.tables.table import TableOptions


def widened(sheet: Sheet, matcher: Matcher, options: TableOptions, alone: bool) -> Sheet:
    return sheet
