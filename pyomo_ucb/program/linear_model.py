"""One whole linear model as plain lists."""

from dataclasses import dataclass, field
from typing import Any

from pyomo_ucb.program.coefficients import Number

Terms = dict[int, Number]  # column -> coefficient


@dataclass
class LinearModel:
    """A minimisation whose first `first` columns are the first stage.

    Any cost, bound or entry may be a Coefficient, except the bounds of first-stage columns: those that
    depend on the observation are rows. `columns` and `row_labels` hold anything whose `str` is its name.
    """

    first: int
    sense: int = 1  # -1: the user maximises, and `cost` and `constant` are already negated
    columns: list[Any] = field(default_factory=list)
    cost: list[Number] = field(default_factory=list)
    lower: list[Number] = field(default_factory=list)
    upper: list[Number] = field(default_factory=list)
    integer: list[bool] = field(default_factory=list)
    constant: Number = 0.0
    row_labels: list[Any] = field(default_factory=list)
    row_lower: list[Number] = field(default_factory=list)
    row_upper: list[Number] = field(default_factory=list)
    entry_rows: list[int] = field(default_factory=list)
    entry_columns: list[int] = field(default_factory=list)
    entries: list[Number] = field(default_factory=list)

    def add_row(self, label: Any, terms: Terms, lower: Number, upper: Number) -> None:
        self.entry_rows += [len(self.row_labels)] * len(terms)
        self.entry_columns += terms
        self.entries += terms.values()
        self.row_labels.append(label)
        self.row_lower.append(lower)
        self.row_upper.append(upper)
