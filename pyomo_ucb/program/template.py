"""A model compiled once, as a map from observations to scenarios."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from pyomo_ucb import limits
from pyomo_ucb.arrays import Bools, Floats, Ints
from pyomo_ucb.errors import DataError, ModelError
from pyomo_ucb.program.batch import FIELDS, Batch, FirstStage, Varying
from pyomo_ucb.program.cache import Cache
from pyomo_ucb.program.coefficients import Coefficient, CoefficientMap
from pyomo_ucb.program.linear_model import LinearModel


@dataclass(frozen=True)
class Template:
    """`pattern` holds what all scenarios share; `maps[field]` fills in that field's varying positions."""

    first: FirstStage
    pattern: Batch  # of no scenarios
    maps: dict[str, CoefficientMap]
    columns: tuple[str, ...]  # the names of the observation's entries
    sense: int

    @staticmethod
    def of(linear: LinearModel, columns: Sequence[str]) -> "Template":
        """Rows that hold neither recourse nor data go to the first stage."""
        layout = Layout(linear)
        numbers = layout.numbers(linear)
        symbolic = np.array([isinstance(number, Coefficient) for number in numbers], dtype=bool)
        base = np.array([0.0 if flag else number for number, flag in zip(numbers, symbolic, strict=True)])
        full = layout.batch(Varying(base, np.flatnonzero(symbolic), np.empty((0, symbolic.sum()))))
        maps = {
            name: CoefficientMap([numbers[at] for at in places if symbolic[at]], len(columns))
            for name, places in layout.places.items()
        }
        check_numbers(full, layout.first.names)
        shared = first_stage_rows(full)
        first_cost, constant = full.first_cost.base, float(full.constant.base[0])
        first = moved_to_first_stage(layout.first, full, shared, first_cost, constant)
        pattern = without_costs(full, first_cost, constant)
        return Template(first, pattern, maps, tuple(columns), linear.sense).select(np.flatnonzero(~shared))

    @cached_property
    def cache(self) -> Cache:
        """For what does not depend on the observations, and so serves every fold and resample."""
        return Cache()

    def select(self, rows: Ints, columns: Ints | None = None) -> "Template":
        """The template with only the sorted scenario `rows` and recourse `columns`."""
        columns = np.arange(self.pattern.columns) if columns is None else columns
        kept = self.pattern.positions(rows, columns)
        maps = {}
        for name, full in self.maps.items():
            stays = np.flatnonzero(np.isin(getattr(self.pattern, name).index, kept[name]))
            maps[name] = CoefficientMap([full.coefficients[at] for at in stays], len(self.columns))
        return replace(self, pattern=self.pattern.select(rows, columns), maps=maps)

    def batch(self, data: Floats, name_of: Callable[[int], str] = "row {}".format) -> Batch:
        """One scenario for each row of `data`."""
        varying = sum(len(part.coefficients) for part in self.maps.values())
        if len(data) * varying > limits.VARYING_CELLS:
            raise DataError(
                f"{len(data):,} scenarios with {varying:,} uncertain coefficients each are past the limit of "
                f"{limits.VARYING_CELLS:,} numbers on one rank. Use more ranks or fewer scenarios."
            )
        fields = {}
        for name, part in self.maps.items():
            fields[name] = replace(getattr(self.pattern, name), values=part(data))
            if not np.isfinite(fields[name].values).all():
                row, at = np.argwhere(~np.isfinite(fields[name].values))[0]
                raise DataError(
                    f"For {name_of(row)}, {self.describe(name, at)} is not a finite number: it divides by zero "
                    f"or leaves a function's domain. Check {', '.join(self.parameters(name, at))} there."
                )
        return replace(self.pattern, **fields)

    def describe(self, field: str, at: int) -> str:
        """In words, the place of the `at`-th uncertain coefficient of `field`."""
        return describe(self.pattern, self.first.names, field, getattr(self.pattern, field).index[at])

    def parameters(self, field: str, at: int) -> list[str]:
        """The Params that this coefficient depends on."""
        return [self.columns[column] for column in sorted(self.maps[field].coefficients[at].columns())]

    def unused(self) -> list[str]:
        """The Params that no coefficient depends on."""
        used = {at for part in self.maps.values() for each in part.coefficients for at in each.columns()}
        return [name for at, name in enumerate(self.columns) if at not in used]


class Layout:
    """Where the numbers of a linear model, and of any other with the same pattern, lie in a Batch."""

    def __init__(self, linear: LinearModel) -> None:
        first, width, height = linear.first, len(linear.columns), len(linear.row_labels)
        names = tuple(map(str, linear.columns))
        self.column_names, self._row_names = names[first:], tuple(map(str, linear.row_labels))
        rows, columns = np.array(linear.entry_rows, dtype=int), np.array(linear.entry_columns, dtype=int)
        is_first = columns < first
        self._pattern = rows[is_first], columns[is_first], rows[~is_first], columns[~is_first] - first
        sizes = [width] * 4 + [height] * 2 + [len(rows), 1]
        cost, lower, upper, integer, row_lower, row_upper, entries, constant = np.split(
            np.arange(sum(sizes)), np.cumsum(sizes)[:-1]
        )
        places = (
            cost[first:], cost[:first], constant, lower[first:], upper[first:], integer[first:],
            row_lower, row_upper, entries[is_first], entries[~is_first],
        )  # fmt: skip
        self.places: dict[str, Ints] = dict(zip(FIELDS, places, strict=True))
        self.first = FirstStage(
            names[:first],
            np.zeros(first),
            np.array(linear.lower[:first], dtype=float),
            np.array(linear.upper[:first], dtype=float),
            np.array(linear.integer[:first], dtype=bool),
            sp.csr_array((0, first)),
            np.empty(0),
            np.empty(0),
            (),
        )

    @staticmethod
    def numbers(linear: LinearModel) -> list[Any]:
        return [
            *linear.cost, *linear.lower, *linear.upper, *linear.integer,
            *linear.row_lower, *linear.row_upper, *linear.entries, linear.constant,
        ]  # fmt: skip

    def batch(self, numbers: Varying) -> Batch:
        """The scenarios whose `numbers` are given, with every row and cost of the model in them."""
        fields: list[Any] = [numbers.select(self.places[name]) for name in FIELDS]
        fields += [*self._pattern, self.column_names, self._row_names]
        return Batch(*fields)


def first_stage_rows(batch: Batch) -> Bools:
    """The rows that are the same in all of the batch's scenarios, and hold no recourse variable."""
    shared = ~(batch.row_lower.mask() | batch.row_upper.mask())
    shared[batch.w_rows[(batch.recourse.base != 0) | batch.recourse.mask()]] = False
    shared[batch.t_rows[batch.technology.index]] = False
    return shared


def shared_technology(batch: Batch) -> Any:
    """T without its varying entries."""
    entries = np.where(batch.technology.mask(), 0.0, batch.technology.base)
    matrix = sp.csr_array((entries, (batch.t_rows, batch.t_columns)), shape=(batch.rows, batch.first_columns))
    matrix.eliminate_zeros()
    return matrix


def moved_to_first_stage(first: FirstStage, batch: Batch, rows: Bools, cost: Floats, constant: float) -> FirstStage:
    at = np.flatnonzero(rows)
    bounds = batch.row_lower.base[at], batch.row_upper.base[at]
    first = first.with_rows(shared_technology(batch)[at], *bounds, [batch.row_names[row] for row in at])
    return replace(first, cost=cost, constant=constant)


def without_costs(batch: Batch, first_cost: Floats, constant: float) -> Batch:
    """The batch, less the costs that the first stage has taken over."""
    costs = batch.first_cost
    return replace(
        batch,
        first_cost=Varying(costs.base - first_cost, costs.index, costs.values - first_cost[costs.index]),
        constant=batch.constant.mapped(lambda values: values - constant),
    )


def describe(batch: Batch, first_names: Sequence[str], field: str, at: int) -> str:
    """In words, position `at` of one of a batch's fields."""
    if field == "technology":
        return f"the coefficient of {first_names[batch.t_columns[at]]} in {batch.row_names[batch.t_rows[at]]}"
    if field == "recourse":
        column, row = batch.column_names[batch.w_columns[at]], batch.row_names[batch.w_rows[at]]
        return f"the coefficient of {column} in {row}"
    if field in ("row_lower", "row_upper"):
        return f"the right-hand side of {batch.row_names[at]}"
    if field == "constant":
        return "the objective's constant"
    if field == "first_cost":
        return f"the cost of {first_names[at]}"
    what = {"cost": "cost", "integer": "domain"}.get(field, f"{field} bound")
    return f"the {what} of {batch.column_names[at]}"


def check_numbers(batch: Batch, first_names: Sequence[str], name_of: Callable[[int], str] | None = None) -> None:
    """Refuse NaN anywhere, and infinity anywhere but on the open side of a bound."""
    for name in FIELDS:
        part: Varying = getattr(batch, name)
        allowed = -np.inf if name.endswith("lower") else np.inf if name.endswith("upper") else 0.0
        for values, places in ((part.values, part.index), (part.base[None], np.arange(len(part.base)))):
            bad = np.argwhere(~np.isfinite(values) & (values != allowed))
            if len(bad):
                row, at = bad[0]
                where = f" in {name_of(row)}" if name_of else ""
                raise ModelError(
                    f"The model is not usable{where}: {describe(batch, first_names, name, places[at])} is "
                    f"{values[row, at]} (NaN and infinity are not allowed there). Check the Params in it."
                )
