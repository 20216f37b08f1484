"""A two-stage program as arrays: one first stage, and batches of scenarios."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from pyomo_ucb import tolerances
from pyomo_ucb.arrays import Bools, Floats, Ints, dense_if_small, matrix_of
from pyomo_ucb.backends.linear.proofs import broken_rows
from pyomo_ucb.backends.model import Affine, Linear, Model


@dataclass(frozen=True)
class FirstStage:
    """The decision x: its cost, and the constraints on it that every scenario shares."""

    names: tuple[str, ...]
    cost: Floats
    lower: Floats
    upper: Floats
    integer: Bools
    matrix: Any  # CSR
    row_lower: Floats
    row_upper: Floats
    row_names: tuple[str, ...]
    constant: float = 0.0

    def __len__(self) -> int:
        return len(self.names)

    def linear(self) -> Linear:
        return Linear(self.cost, self.lower, self.upper, self.matrix, self.row_lower, self.row_upper, self.integer)

    def add_to(self, model: Model) -> Affine:
        """Put x and its constraints in `model`."""
        x = model.variables("first_stage", len(self), self.lower, self.upper, self.integer)
        model.constrain("first_stage", x.premultiplied(self.matrix), self.row_lower, self.row_upper)
        return x

    def with_rows(self, matrix: Any, lower: Any, upper: Any, names: Sequence[str]) -> "FirstStage":
        return replace(
            self,
            matrix=sp.vstack([self.matrix, sp.csr_array(matrix)], format="csr"),
            row_lower=np.concatenate([self.row_lower, np.broadcast_to(lower, len(names))]),
            row_upper=np.concatenate([self.row_upper, np.broadcast_to(upper, len(names))]),
            row_names=(*self.row_names, *names),
        )

    def tidy(self, x: Floats) -> Floats:
        """A solver's x, with integers rounded and bounds met exactly."""
        x = np.minimum(np.maximum(x, self.lower), self.upper)
        if self.integer.any():
            slack = tolerances.FEASIBILITY
            rounded = np.clip(np.round(x), np.ceil(self.lower - slack), np.floor(self.upper + slack))
            x = np.where(self.integer, rounded, x)
        return x + 0.0

    def broken_row(self, x: Floats, units: Floats, lenient: bool = False) -> int | None:
        """A constraint that x breaks by more than rounding. `units` are the variables' typical sizes."""
        if not len(self.row_names):
            return None
        relative = tolerances.LENIENCY if lenient else tolerances.VIOLATION
        absolute = tolerances.LENIENCY if lenient else tolerances.FEASIBILITY
        rules, sizes, passed = self._rules
        if x.tobytes() in passed:
            return None
        far = np.inf if lenient else tolerances.FAR * units
        broken = broken_rows(rules, x, absolute * (sizes @ (units * ~self.integer)), relative, sizes, far)
        if broken.any():
            return int(broken.argmax())
        if not lenient:
            passed.clear()
            passed.add(x.tobytes())
        return None

    @cached_property
    def _rules(self) -> tuple[Linear, Any, set[bytes]]:
        """In the form that is quickest to check; their matrix without its signs; the last x that passed strictly."""
        rules = replace(self.linear(), matrix=dense_if_small(self.matrix))
        return rules, abs(rules.matrix), set()


@dataclass(frozen=True)
class Varying:
    """One vector a scenario: `base`, except at the sorted positions `index`, which hold a row of `values`."""

    base: Floats
    index: Ints
    values: Floats

    @staticmethod
    def of(dense: Floats) -> "Varying":
        """The rows of `dense`, of which there is at least one."""
        index = np.flatnonzero((dense != dense[0]).any(axis=0))
        return Varying(dense[0].copy(), index, dense[:, index])

    @staticmethod
    def fixed(base: Floats, scenarios: int) -> "Varying":
        return Varying(base, np.empty(0, dtype=int), np.empty((scenarios, 0)))

    @property
    def varies(self) -> bool:
        return len(self.index) > 0

    def mask(self) -> Bools:
        """Which positions vary."""
        mask = np.zeros(len(self.base), dtype=bool)
        mask[self.index] = True
        return mask

    def dense(self, scenarios: Any = slice(None)) -> Floats:
        values = self.values[scenarios]
        dense = np.empty((len(values), len(self.base)))
        dense[:] = self.base
        dense[:, self.index] = values
        return dense

    def weighted(self, weights: Floats) -> Floats:
        """The scenarios' vectors, added up with these weights."""
        total = self.base * weights.sum()
        total[self.index] = weights @ self.values
        return total

    def take(self, scenarios: Any) -> "Varying":
        return Varying(self.base, self.index, self.values[scenarios])

    def select(self, positions: Ints) -> "Varying":
        """The entries at `positions`."""
        slot = np.full(len(self.base), -1)
        slot[self.index] = np.arange(len(self.index))
        kept = slot[positions]
        keeps_all = np.array_equal(kept[kept >= 0], np.arange(len(self.index)))
        return Varying(
            self.base[positions],
            np.flatnonzero(kept >= 0),
            self.values if keeps_all else self.values[:, kept[kept >= 0]],
        )

    def then(self, other: "Varying") -> "Varying":
        """Each scenario's two vectors, end to end."""
        index = np.concatenate([self.index, len(self.base) + other.index])
        return Varying(np.concatenate([self.base, other.base]), index, np.hstack([self.values, other.values]))

    def mapped(self, function: Any) -> "Varying":
        return Varying(function(self.base), self.index, function(self.values))


FIELDS = (
    "cost", "first_cost", "constant", "lower", "upper", "integer",
    "row_lower", "row_upper", "technology", "recourse",
)  # fmt: skip
_COLUMN_FIELDS = ("cost", "lower", "upper", "integer")


@dataclass(frozen=True)
class Batch:
    """Scenarios with one sparsity pattern. Scenario n costs, beyond the first stage's own cost,

        Q_n(x) = constant + first_cost·x + min { cost·y : row_lower <= T x + W y <= row_upper,
                                                          lower <= y <= upper }

    where T has the entries `technology` at (`t_rows`, `t_columns`), and W has `recourse` likewise.
    """

    cost: Varying
    first_cost: Varying
    constant: Varying
    lower: Varying
    upper: Varying
    integer: Varying
    row_lower: Varying
    row_upper: Varying
    technology: Varying
    recourse: Varying
    t_rows: Ints
    t_columns: Ints
    w_rows: Ints
    w_columns: Ints
    column_names: tuple[str, ...]
    row_names: tuple[str, ...]

    def __len__(self) -> int:
        return len(self.constant.values)

    @property
    def rows(self) -> int:
        return len(self.row_names)

    @property
    def columns(self) -> int:
        return len(self.column_names)

    @property
    def first_columns(self) -> int:
        return len(self.first_cost.base)

    def integer_columns(self) -> Bools:
        """The recourse columns that are integer in some scenario."""
        return (self.integer.base != 0) | self.integer.mask()

    def relaxed(self) -> "Batch":
        """The same scenarios with every recourse variable continuous."""
        return replace(self, integer=Varying.fixed(np.zeros(self.columns), len(self)))

    def take(self, scenarios: Any) -> "Batch":
        return replace(self, **{name: getattr(self, name).take(scenarios) for name in FIELDS})

    def mean(self, weights: Floats) -> "Batch":
        """One scenario with the weighted mean of each number. What varied in the batch is still marked as varying."""
        likely = np.flatnonzero(weights > 0)
        shares, means = weights[likely] / weights[likely].sum(), {}
        for name in set(FIELDS) - {"integer"}:
            part = getattr(self, name)
            means[name] = replace(part, values=(shares @ part.values[likely])[None])
        return replace(self.take([0]), **means)

    def positions(self, rows: Ints, columns: Ints) -> dict[str, Ints]:
        """For each field, the positions that `select(rows, columns)` keeps."""
        return {
            **dict.fromkeys(_COLUMN_FIELDS, columns),
            "first_cost": np.arange(self.first_columns),
            "constant": np.arange(1),
            "row_lower": rows,
            "row_upper": rows,
            "technology": np.flatnonzero(np.isin(self.t_rows, rows)),
            "recourse": np.flatnonzero(np.isin(self.w_rows, rows) & np.isin(self.w_columns, columns)),
        }

    def select(self, rows: Ints, columns: Ints | None = None) -> "Batch":
        """The same scenarios with only the sorted `rows`, and only the sorted recourse `columns`."""
        columns = np.arange(self.columns) if columns is None else columns
        kept = self.positions(rows, columns)
        return Batch(
            **{name: getattr(self, name).select(kept[name]) for name in FIELDS},
            t_rows=np.searchsorted(rows, self.t_rows[kept["technology"]]),
            t_columns=self.t_columns[kept["technology"]],
            w_rows=np.searchsorted(rows, self.w_rows[kept["recourse"]]),
            w_columns=np.searchsorted(columns, self.w_columns[kept["recourse"]]),
            column_names=tuple(self.column_names[at] for at in columns),
            row_names=tuple(self.row_names[at] for at in rows),
        )

    def stacked_technology(self) -> Any:
        """Every scenario's T, one below the other."""
        rows = self.t_rows + self.rows * np.arange(len(self))[:, None]
        index = rows.ravel(), np.tile(self.t_columns, len(self))
        return _sparse(self.technology.dense().ravel(), index, (len(self) * self.rows, self.first_columns))

    def stacked_recourse(self) -> Any:
        """Every scenario's W, along a diagonal."""
        shift = np.arange(len(self))[:, None]
        index = (self.w_rows + self.rows * shift).ravel(), (self.w_columns + self.columns * shift).ravel()
        return _sparse(self.recourse.dense().ravel(), index, (len(self) * self.rows, len(self) * self.columns))

    @cached_property
    def _moving_rows(self) -> tuple[Ints, Ints]:
        """The rows in which T varies, and for each varying entry its place among them."""
        return np.unique(self.t_rows[self.technology.index], return_inverse=True)

    def activity(self, x: Floats) -> Varying:
        """T x, for each scenario."""
        entries = self.technology
        products = entries.base * x[self.t_columns]
        products[entries.index] = 0.0
        base = np.bincount(self.t_rows, products, self.rows).astype(float)
        if not entries.varies:
            return Varying(base, entries.index, entries.values)
        rows, slot = self._moving_rows
        weights = matrix_of(x[self.t_columns[entries.index]], np.arange(len(slot)), slot, (len(slot), len(rows)))
        return Varying(base, rows, entries.values @ weights + base[rows])

    def add_to(self, model: Model, x: Affine) -> Affine:
        """Put a copy of the recourse for each scenario in `model`; returns the vector of their costs Q."""
        count = len(self)
        bounds = (part.dense().ravel() for part in (self.lower, self.upper, self.integer))
        y = model.variables("recourse", count * self.columns, *bounds)
        body = x.premultiplied(self.stacked_technology()) + y.premultiplied(self.stacked_recourse())
        model.constrain("recourse", body, self.row_lower.dense().ravel(), self.row_upper.dense().ravel())
        index = np.repeat(np.arange(count), self.columns), np.arange(len(y))
        costs = y.premultiplied(_sparse(self.cost.dense().ravel(), index, (count, len(y))))
        return costs + x.premultiplied(self.first_cost.dense()) + self.constant.dense().ravel()


def _sparse(values: Floats, index: tuple[Ints, Ints], shape: tuple[int, int]) -> Any:
    kept = values != 0
    return sp.csr_array((values[kept], (index[0][kept], index[1][kept])), shape=shape)


def stack(batches: Sequence[Batch]) -> Batch:
    """The batches end to end. Rows match by name and columns by position; what a batch lacks is idle there."""
    filled = [batch for batch in batches if len(batch)]
    if len(filled) < 2:
        return (filled or batches)[0]
    column_names = max((batch.column_names for batch in filled), key=len)
    row_names, row_places = _aligned([batch.row_names for batch in filled])
    width = max(len(column_names), filled[0].first_columns, 1)
    fields: dict[str, Any] = {}
    for name, prefix in (("technology", "t"), ("recourse", "w")):
        keys = [
            rows[getattr(batch, f"{prefix}_rows")] * width + getattr(batch, f"{prefix}_columns")
            for batch, rows in zip(filled, row_places, strict=True)
        ]
        union = np.unique(np.concatenate(keys))
        fields[f"{prefix}_rows"], fields[f"{prefix}_columns"] = np.divmod(union, width)
        places = [np.searchsorted(union, key) for key in keys]
        fields[name] = _merge([getattr(batch, name) for batch in filled], places, len(union), 0.0)
    for name in FIELDS[:-2]:
        parts = [getattr(batch, name) for batch in filled]
        places = row_places if name.startswith("row") else [np.arange(len(part.base)) for part in parts]
        idle = {"row_lower": -np.inf, "row_upper": np.inf}.get(name, 0.0)
        fields[name] = _merge(parts, places, len(row_names) if name.startswith("row") else max(map(len, places)), idle)
    return Batch(**fields, column_names=column_names, row_names=row_names)


def _aligned(lists: Sequence[tuple[str, ...]]) -> tuple[tuple[str, ...], list[Ints]]:
    """Names for the rows of all, and where each list's go. If the lists share too few, they match by position."""
    longest = max(lists, key=len)
    union = {name: at for at, name in enumerate(dict.fromkeys(name for each in dict.fromkeys(lists) for name in each))}
    if len(union) > 2 * len(longest) + 10 or any(len(set(each)) < len(each) for each in set(lists)):
        return longest, [np.arange(len(each)) for each in lists]
    return tuple(union), [np.array([union[name] for name in each], dtype=int) for each in lists]


def _merge(parts: Sequence[Varying], places: Sequence[Ints], length: int, idle: float) -> Varying:
    bases = np.full((len(parts), length), idle)
    varies = np.zeros(length, dtype=bool)
    for base, part, place in zip(bases, parts, places, strict=True):
        base[place] = part.base
        varies[place[part.index]] = True
    index = np.flatnonzero(varies | (bases != bases[0]).any(axis=0))
    blocks = []
    for base, part, place in zip(bases, parts, places, strict=True):
        blocks.append(np.tile(base[index], (len(part.values), 1)))
        blocks[-1][:, np.searchsorted(index, place[part.index])] = part.values
    return Varying(bases[0], index, np.concatenate(blocks))


def with_bound_rows(batch: Batch, lower: Varying, upper: Varying, names: Sequence[str]) -> Batch:
    """The batch with one more row for each first-stage variable whose bounds vary."""
    columns = np.union1d(lower.index, upper.index)
    return replace(
        batch,
        row_lower=batch.row_lower.then(lower.select(columns)),
        row_upper=batch.row_upper.then(upper.select(columns)),
        technology=batch.technology.then(Varying.fixed(np.ones(len(columns)), len(batch))),
        t_rows=np.concatenate([batch.t_rows, batch.rows + np.arange(len(columns))]),
        t_columns=np.concatenate([batch.t_columns, columns]),
        row_names=(*batch.row_names, *(f"the bounds of {names[at]}" for at in columns)),
    )
