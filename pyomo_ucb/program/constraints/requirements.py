"""A program's marked constraints as arrays.

Each finite side of a marked constraint is an inequality `g(x, y, ξ) <= 0`. A requirement asks something of g across
the scenarios. It has one side for `expectation` and `cvar`, and all of a Constraint's sides for `chance`.
"""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from pyomo_ucb import tolerances
from pyomo_ucb.arrays import Bools, Floats, Ints
from pyomo_ucb.backends.model import Affine, Model
from pyomo_ucb.checks import listing, suggestion
from pyomo_ucb.errors import ModelError
from pyomo_ucb.program.batch import Batch, FirstStage, Varying
from pyomo_ucb.program.cache import once_a_program
from pyomo_ucb.program.constraints.marks import Mark
from pyomo_ucb.program.program import LinearProgram, Program, without_cache
from pyomo_ucb.program.units import scaled, typical, units_of


@dataclass(frozen=True)
class Requirement:
    """`sides` are places in the arrays of `Requirements`. `label` is the constraint's name, made unique."""

    label: str
    mark: Mark
    sides: Ints

    @property
    def kind(self) -> str:
        return self.mark.kind

    @property
    def tail(self) -> float:
        """The share of the scenarios that a CVaR averages over, or that may break a chance constraint."""
        return 1.0 - (self.mark.level or 0.0)

    @property
    def margin(self) -> float:
        return self.mark.margins.get(self.label, 0.0)

    @property
    def side(self) -> int:
        """The only side of an `expectation` or `cvar` requirement."""
        return int(self.sides[0])


class Requirements(Sequence[Requirement]):
    """The requirements of some marks, for batches with the same rows as `batch`."""

    def __init__(self, marks: Sequence[Mark], batch: Batch) -> None:
        self._pattern = batch
        has_side = {1.0: _is_ever_finite(batch.row_upper), -1.0: _is_ever_finite(batch.row_lower)}
        is_marked = np.zeros(batch.rows, dtype=bool)
        sides: list[tuple[int, float]] = []
        self._listed: list[Requirement] = []
        for mark in marks:
            rows = [(name, row) for row, name in enumerate(batch.row_names) if mark.covers(name)]
            is_marked[[row for _, row in rows]] = True
            start = len(sides)
            for name, row in rows:
                signs = [sign for sign in has_side if has_side[sign][row]]
                for sign in signs:
                    if mark.kind != "chance":
                        label = side_label(name, sign, len(signs) == 2)
                        self._listed.append(Requirement(label, mark, np.array([len(sides)])))
                    sides.append((row, sign))
            if mark.kind == "chance" and len(sides) > start:
                self._listed.append(Requirement(mark.name, mark, np.arange(start, len(sides))))
        self.rows: Ints = np.array([row for row, _ in sides], dtype=int)
        self.signs: Floats = np.array([sign for _, sign in sides])  # 1 for an upper side, -1 for a lower
        self.ordinary: Ints = np.flatnonzero(~is_marked)  # the rows that hold in every scenario

    def __len__(self) -> int:
        return len(self._listed)

    def __getitem__(self, at: int) -> Requirement:  # type: ignore[override]
        return self._listed[at]

    def places(self, *kinds: str) -> list[int]:
        """Of the requirements of these kinds."""
        return [at for at, each in enumerate(self._listed) if each.kind in kinds]

    @cached_property
    def has_recourse(self) -> Bools:
        """Which sides hold a recourse variable."""
        return np.isin(self.rows, self._pattern.w_rows)

    def bounds(self, batch: Batch) -> Floats:
        """Scenarios × sides: the right-hand sides."""
        lower, upper = (part.dense()[:, self.rows] for part in (batch.row_lower, batch.row_upper))
        return np.where(self.signs > 0, upper, lower)

    def matrix(self, batch: Batch) -> sp.csr_array:
        """The coefficients of g in x and then in each scenario's y, with a row for each scenario and side."""
        rows, slot = np.unique(self.rows, return_inverse=True)
        marked = batch.select(rows)
        both = sp.hstack([marked.stacked_technology(), marked.stacked_recourse()], format="csr")
        chosen = (slot + len(rows) * np.arange(len(batch))[:, None]).ravel()
        return sp.csr_array(sp.diags_array(np.tile(self.signs, len(batch))) @ both[chosen])

    def offsets(self, batch: Batch) -> Floats:
        """Scenarios × sides: the constants of g. A side that a scenario lacks has -inf."""
        return -self.signs * self.bounds(batch)

    def add_to(self, model: Model, x: Affine, batch: Batch) -> tuple[Affine, Affine]:
        """Put the scenarios in `model` without their marked rows.

        Returns their costs, and g for each scenario and side. Where a scenario lacks a side, g is 0.
        """
        start = model.size
        costs = batch.select(self.ordinary).add_to(model, x)
        y = Affine(sp.eye_array(model.size - start, model.size, k=start, format="csr"))
        offsets = self.offsets(batch).ravel()
        g = Affine.stack([x, y]).premultiplied(self.matrix(batch)) + np.where(np.isfinite(offsets), offsets, 0.0)
        return costs, g * np.isfinite(offsets)

    def sizes(self, batch: Batch, first: FirstStage, units: Floats) -> Floats:
        """For each side, the size of its right-hand side or, where that is next to 0, of its largest term."""
        own_units = scaled(batch.take(slice(1)), first, units)[1]
        largest = np.zeros(batch.rows)
        np.maximum.at(largest, batch.t_rows, np.abs(typical(batch.technology)) * units[batch.t_columns])
        np.maximum.at(largest, batch.w_rows, np.abs(typical(batch.recourse)) * own_units[batch.w_columns])
        bounds = np.where(self.signs > 0, typical(batch.row_upper)[self.rows], typical(batch.row_lower)[self.rows])
        bounds = np.abs(np.where(np.isfinite(bounds), bounds, 0.0))
        sizes = np.where(bounds * tolerances.FAR > largest[self.rows], bounds, largest[self.rows])
        return np.where(sizes > 0, sizes, 1.0)

    def exchange_rates(self, batch: Batch) -> tuple[Floats, Floats]:
        """For each side, about the least and the most recourse cost that one unit of g can be traded for."""
        costs, entries = np.abs(typical(batch.cost)), np.abs(typical(batch.recourse))
        costs = costs[costs > 0] if costs.any() else np.ones(1)
        least, most = np.full(batch.rows, np.inf), np.zeros(batch.rows)
        np.minimum.at(least, batch.w_rows[entries > 0], entries[entries > 0])
        np.maximum.at(most, batch.w_rows, entries)
        least, most = np.where(most > 0, least, 1.0), np.where(most > 0, most, 1.0)
        return costs.min() / most[self.rows], costs.max() / least[self.rows]


def side_label(name: str, sign: float, is_two_sided: bool) -> str:
    return f"{name} ({'upper' if sign > 0 else 'lower'} side)" if is_two_sided else name


def _is_ever_finite(bounds: Varying) -> Bools:
    return np.isfinite(bounds.base) | bounds.mask()


class MarkedProgram:
    """A program with marks, taken apart. Making one is collective.

    Attributes:
        batch: This rank's scenarios with all their rows, which are the same on every rank.
        relaxed: The program without its marked constraints.
        least_rates, most_rates: See `Requirements.exchange_rates`.
        sizes: Of each side's g, for tolerances and scaling.
    """

    def __init__(self, program: Program) -> None:
        whole = program.linear().aligned()
        self.comm, self.first, self.batch = whole.comm, whole.first, whole.batch
        self.example: Batch = self.comm.broadcast(self.batch.take(slice(1)))
        self.requirements = Requirements(program.marks, self.batch)
        self.relaxed = _without_marked_rows(whole, self.requirements.ordinary)
        self.units = units = units_of(self.relaxed).decision
        measured = (
            self.requirements.sizes(self.batch, self.first, units),
            *self.requirements.exchange_rates(self.batch),
        )
        self.sizes, self.least_rates, self.most_rates = self.comm.broadcast(measured)
        self._check_complete(program)

    def _check_complete(self, program: Program) -> None:
        """A mean needs its constraint in every scenario. Collective."""
        absent = ~np.isfinite(self.requirements.bounds(self.batch))
        for at in self.requirements.places("expectation", "cvar"):
            requirement = self.requirements[at]
            for scenario in np.flatnonzero(self.comm.concatenate(absent[:, requirement.side]))[:1]:
                raise ModelError(
                    f"{requirement.label} is marked by {requirement.kind}=, but is missing in "
                    f"{program.name(int(scenario))}. Write it in every scenario's model."
                )

    def for_one_scenario(self) -> "MarkedProgram":
        """A copy that holds no solvers, for a result to keep. It serves batches that are given to it."""
        light = copy.copy(self)
        light.relaxed, light.batch = without_cache(self.relaxed), self.example
        return light

    def tolerances(self, excess: Floats) -> Floats:
        """For each side, the g that counts as 0, given g in each scenario."""
        finite = np.where(np.isfinite(excess), np.abs(excess), 0.0)
        return tolerances.VIOLATION * (self.sizes + finite.mean(axis=0))


def _without_marked_rows(program: LinearProgram, ordinary: Ints) -> LinearProgram:
    plain = replace(program, marks=(), policy=None)
    if program.arrays is None and program.template is not None:
        return replace(plain, template=program.template.select(ordinary))
    return replace(plain, arrays=program.batch.select(ordinary), template=None)


@once_a_program
def marked_program(program: Program) -> MarkedProgram:
    """Collective at the first call."""
    return MarkedProgram(program)


def with_marks(program: Program, marks: tuple[Mark, ...]) -> Program:
    """The program with these marks, which are checked against its constraints. Collective."""
    if not marks:
        return program
    if not program.is_linear:
        raise ModelError(
            f"{listing(mark.name for mark in marks)} cannot be kept across scenarios, as that needs a linear model. "
            f"{getattr(program, 'reason', '')}"
        )
    linear = program.linear()
    pattern = linear.template.pattern if linear.template is not None else linear.batch
    known = {name for names in linear.comm.allgather(pattern.row_names) for name in names} | {*linear.first.row_names}
    for mark in marks:
        if not any(map(mark.covers, known)):
            names = sorted({part for name in known for part in (name, name.partition("[")[0])})
            raise ModelError(f"The model has no active Constraint {mark.name!r}. {suggestion(mark.name, names)}")
    return replace(_with_marked_rows_in_scenarios(linear, marks), marks=marks)


def _with_marked_rows_in_scenarios(program: LinearProgram, marks: Sequence[Mark]) -> LinearProgram:
    """A marked constraint that happens to be the same in all these scenarios was taken for a first-stage one."""
    first = program.first
    is_marked = np.array([any(mark.covers(name) for mark in marks) for name in first.row_names], dtype=bool)
    if not is_marked.any():
        return program
    moved, kept = _only_rows(first, np.flatnonzero(is_marked)), _only_rows(first, np.flatnonzero(~is_marked))
    template, arrays = program.template, program.arrays
    return replace(
        program,
        first=kept,
        template=template and replace(template, first=kept, pattern=_with_rows(template.pattern, moved)),
        arrays=None if arrays is None else _with_rows(arrays, moved),
    )


def _only_rows(first: FirstStage, rows: Ints) -> FirstStage:
    names = tuple(first.row_names[row] for row in rows)
    bounds = {"row_lower": first.row_lower[rows], "row_upper": first.row_upper[rows]}
    return replace(first, matrix=first.matrix[rows], row_names=names, **bounds)  # type: ignore[arg-type]


def _with_rows(batch: Batch, rows: FirstStage) -> Batch:
    entries, count = sp.coo_array(rows.matrix), len(batch)
    return replace(
        batch,
        row_lower=batch.row_lower.then(Varying.fixed(rows.row_lower, count)),
        row_upper=batch.row_upper.then(Varying.fixed(rows.row_upper, count)),
        technology=batch.technology.then(Varying.fixed(entries.data, count)),
        t_rows=np.concatenate([batch.t_rows, batch.rows + entries.row]),
        t_columns=np.concatenate([batch.t_columns, entries.col]),
        row_names=(*batch.row_names, *rows.row_names),
    )
