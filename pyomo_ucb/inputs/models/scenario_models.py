"""Turn separately built scenario models into one batch, or check that one template explains them all."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pyomo_ucb.arrays import Floats
from pyomo_ucb.backends.mpi import Comm
from pyomo_ucb.checks import listing
from pyomo_ucb.errors import InfeasibleError, ModelError
from pyomo_ucb.program.batch import FIELDS, Batch, FirstStage, Varying, stack
from pyomo_ucb.program.coefficients import Call, Coefficient
from pyomo_ucb.program.linear_model import LinearModel
from pyomo_ucb.program.template import (
    Layout,
    check_numbers,
    describe,
    first_stage_rows,
    moved_to_first_stage,
    shared_technology,
    without_costs,
)

_CHUNK_NUMBERS = 1_000_000  # dense numbers that are kept before what they share is squeezed out
Layouts = dict[Any, tuple[list[Any], Layout]]  # by sparsity pattern, the last model's shape and layout


@dataclass
class _Group:
    """Scenarios with the same names and sparsity pattern."""

    shape: list[Any]
    layout: Layout
    members: list[int] = field(default_factory=list)
    waiting: list[Floats] = field(default_factory=list)
    batches: list[Batch] = field(default_factory=list)

    def flush(self) -> None:
        if self.waiting:
            self.batches.append(self.layout.batch(Varying.of(np.array(self.waiting))))
            self.waiting = []


class Collector:
    """Takes one rank's scenarios, one linear model at a time."""

    def __init__(self, noun: str = "scenario ", layouts: Layouts | None = None) -> None:
        """Collectors that share `layouts` ask Pyomo for a model's names only once, which is slow."""
        self._layouts = layouts
        self._noun = noun  # what errors put before a name
        self.column_names: dict[str, tuple[str, ...]] = {}  # by scenario
        self._groups: dict[Any, list[_Group]] = {}
        self._names: list[str] = []
        self._first_stages: dict[Any, str] = {}  # (lower, upper, integer) -> the first scenario that had them
        self._distinct: dict[Any, Any] = {}
        self._bounds: list[Any] = []  # each scenario's key of `_first_stages`

    def add(self, name: str, linear: LinearModel, shape: list[Any]) -> None:
        pattern = tuple(linear.entry_rows), tuple(linear.entry_columns)
        alike = self._groups.setdefault(pattern, [])
        for group in alike[-8:]:
            if group.shape == shape:
                break
        else:
            group = _Group(shape, self._layout(pattern, linear, shape))
            alike.append(group)
        group.members.append(len(self._names))
        group.waiting.append(np.array(Layout.numbers(linear), dtype=float))
        if len(group.waiting) * len(group.waiting[0]) > _CHUNK_NUMBERS:
            group.flush()
        self._names.append(name)
        self.column_names[name] = group.layout.column_names
        count = linear.first
        key = tuple(linear.lower[:count]), tuple(linear.upper[:count]), tuple(linear.integer[:count])
        self._first_stages.setdefault(key, name)
        self._bounds.append(self._distinct.setdefault(key, key))

    def _layout(self, pattern: Any, linear: LinearModel, shape: list[Any]) -> Layout:
        if self._layouts is None:
            return Layout(linear)
        if pattern not in self._layouts or self._layouts[pattern][0] != shape:
            self._layouts[pattern] = shape, Layout(linear)
        return self._layouts[pattern][1]

    def _all_groups(self) -> list[_Group]:
        return [group for alike in self._groups.values() for group in alike]

    def batch(self) -> Batch:
        """The scenarios in the order they came, with all their constraints and costs."""
        groups = self._all_groups()
        for group in groups:
            group.flush()
        order = np.argsort([member for group in groups for member in group.members])
        stacked = stack([batch for group in groups for batch in group.batches]).take(order)
        check_numbers(stacked, groups[0].layout.first.names, lambda row: f"{self._noun}{self._names[row]}")
        return stacked

    def bounds(self) -> tuple[Floats, Floats]:
        """Each of this rank's scenarios' lower and upper bounds on the first stage."""
        bounds = np.array([key[:2] for key in self._bounds], dtype=float)
        return bounds[:, 0], bounds[:, 1]

    def distinct_bounds(self) -> set[Any]:
        return {key[:2] for key in self._first_stages}

    def own_bounds(self, comm: Comm) -> tuple[Varying, Varying] | None:
        """Every scenario's lower and upper bounds on the first stage, unless all have the same. Collective."""
        if len(set().union(*comm.allgather(self.distinct_bounds()))) == 1:
            return None
        bounds = np.array([key[:2] for share in comm.allgather(self._bounds) for key in share], dtype=float)
        return Varying.of(bounds[:, 0]), Varying.of(bounds[:, 1])

    def split(self, comm: Comm) -> tuple[FirstStage, Batch]:
        """The first stage that all ranks' scenarios share, and what is left of this rank's. Collective."""
        batch = self.batch() if self._names else None
        keys = {} if batch is None else _first_stage_keys(batch)
        shares = comm.allgather((set(keys.values()), self._first_stages))
        common = set.intersection(*(rows for rows, bounds in shares if bounds))
        leader = None
        if batch is not None:
            shared = np.array([keys.get(row) in common for row in range(batch.rows)], dtype=bool)
            if comm.rank == 0:
                first = _intersected(self._all_groups()[0].layout.first, [bounds for _, bounds in shares], self._noun)
                cost, constant = batch.first_cost.dense([0])[0], float(batch.constant.dense([0])[0, 0])
                first = moved_to_first_stage(first, batch, shared, cost, constant)
            batch = batch.select(np.flatnonzero(~shared))
            leader = (first, batch.take([])) if comm.rank == 0 else None
        first, empty = comm.broadcast(leader)
        return first, without_costs(empty if batch is None else batch, first.cost, first.constant)


def _first_stage_keys(batch: Batch) -> dict[int, Any]:
    """For each constraint that could belong to the first stage, its content."""
    matrix = shared_technology(batch).sorted_indices()
    keys = {}
    for row in np.flatnonzero(first_stage_rows(batch)):
        span = slice(matrix.indptr[row], matrix.indptr[row + 1])
        bounds = batch.row_lower.base[row], batch.row_upper.base[row]
        keys[int(row)] = (*bounds, *matrix.indices[span].tolist(), *matrix.data[span].tolist())
    return keys


def _intersected(first: FirstStage, shares: Sequence[dict[Any, str]], noun: str) -> FirstStage:
    """One decision serves every scenario, so it must meet the bounds of all."""
    names = [f"{noun}{name}" for share in shares for name in share.values()]
    lower, upper, integer = np.array([key for share in shares for key in share], dtype=float).transpose(1, 0, 2)
    for at in np.flatnonzero(lower.max(axis=0) > upper.min(axis=0)):
        high, low = names[lower[:, at].argmax()], names[upper[:, at].argmin()]
        raise InfeasibleError(
            f"The first-stage variable {first.names[at]} must be at least {lower[:, at].max():g} in "
            f"{high} and at most {upper[:, at].min():g} in {low}, which is infeasible. Check its bounds."
        )
    free = lower < upper
    for at in np.flatnonzero((free & (integer == 0)).any(axis=0) & integer.any(axis=0)):
        raise ModelError(
            f"The first stages differ: {first.names[at]} is integer in {names[integer[:, at].argmax()]} "
            f"and continuous in {names[integer[:, at].argmin()]}. Give it one domain."
        )
    return replace(first, lower=lower.max(axis=0), upper=upper.min(axis=0), integer=integer.any(axis=0))


def detached(linear: LinearModel) -> LinearModel:
    """The linear model with names in place of Pyomo components, so that its model can be let go."""
    return replace(linear, columns=list(map(str, linear.columns)), row_labels=list(map(str, linear.row_labels)))


class TemplateCheck:
    """Checks that scenarios are the same function of the uncertain Params as the first one."""

    def __init__(self, reference: LinearModel, name: str, columns: tuple[str, ...]) -> None:
        self._reference, self._name, self._columns = reference, name, columns
        self._numbers = Layout.numbers(reference)

    def verify(self, name: str, linear: LinearModel, row: Floats) -> None:
        reference, numbers = self._reference, Layout.numbers(linear)
        if (linear.entry_rows, linear.entry_columns, len(numbers)) != (
            reference.entry_rows,
            reference.entry_columns,
            len(self._numbers),
        ):
            self._refuse(name, "their variables, constraints or the terms in them")
        probes = row * np.array([[1.0], [0.83], [1.21]]) + np.outer([0, 0.11, 0.07], np.arange(len(row)) + 1)
        known: dict[Call, Any] = {}
        for at, pair in enumerate(zip(numbers, self._numbers, strict=True)):
            if not _identical(*pair):
                with np.errstate(all="ignore"):
                    own, first = (n.at(probes, known) if isinstance(n, Coefficient) else n for n in pair)
                if not np.allclose(own, first, rtol=1e-12, atol=0, equal_nan=True):
                    self._refuse(name, self._place(at))

    def _place(self, at: int) -> str:
        layout = Layout(self._reference)
        batch = layout.batch(Varying.fixed(np.zeros(len(self._numbers)), 0))
        for name in FIELDS:
            for position in np.flatnonzero(layout.places[name] == at):
                return describe(batch, layout.first.names, name, int(position))
        return f"the bounds or domain of {layout.first.names[at % len(self._reference.columns)]}"

    def _refuse(self, name: str, where: str) -> None:
        raise ModelError(
            f"Scenarios {self._name} and {name} differ in more than the uncertain Params "
            f"({listing(self._columns)}): also in {where}. Make whatever varies a mutable Param, and list it "
            "in `uncertain`."
        )


def _identical(one: Any, other: Any) -> bool:
    if isinstance(one, Coefficient) and isinstance(other, Coefficient):
        return one.constant == other.constant and one.slopes == other.slopes
    return one == other
