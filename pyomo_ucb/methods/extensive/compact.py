"""The extensive form of a simple recourse, as piecewise-linear functions of the tenders instead of copies.

An integer tender is the sum of its segments, which are integers too: a solver then sees a knapsack. Any other tender
gets an epigraph. Where a binary switches that tender off, the epigraph is its perspective (Frangioni and Gentile,
2006), which is the same at both values of the binary and higher between them.
"""

import numpy as np
import scipy.sparse as sp

from pyomo_ucb.arrays import Floats, Ints
from pyomo_ucb.backends.model import Affine, Model
from pyomo_ucb.methods.extensive.form import Form, with_objective
from pyomo_ucb.methods.run.task import Task
from pyomo_ucb.program.structure.simple_recourse import Kinks, SimpleRecourse

_MOST_CELLS = 2_000_000  # scenarios times segments


def compact_form(task: Task, simple: SimpleRecourse, switches: sp.csr_array, unit: float) -> Form:
    """`switches` has an entry at (v, z) if z = 0 forces v to 0. An expectation's form has no scenario's own cost."""
    model, first, count = Model(), task.program.first, len(task.program)
    x = first.add_to(model)
    tenders = x.premultiplied(simple.forms)
    limited = np.flatnonzero(simple.is_limited)
    model.constrain("domain", tenders[limited], simple.lower[limited], simple.upper[limited])
    is_binary = first.integer & (first.lower == 0) & (first.upper == 1)
    on = _switch_of_each(simple.forms, switches, is_binary, x)

    is_mean = task.has_fixed_weights and not task.terms
    weights = sp.csr_array(task.worst_case(np.zeros(count))[None]) if is_mean else sp.eye_array(count, format="csr")
    is_integer = simple.is_integer[simple.kinks.tenders]
    segments = _Breakpoints(simple.kinks.take(is_integer), weights)
    if len(segments) * weights.shape[0] > _MOST_CELLS:
        is_integer[:] = False
        segments = _Breakpoints(simple.kinks.take(is_integer), weights)
    others = _Breakpoints(simple.kinks.take(~is_integer), weights)

    costs = tenders.premultiplied(weights @ simple.slopes) + weights @ simple.heights
    costs += simple.rest.add_to(model, x).premultiplied(weights)
    if len(segments):
        costs += _by_segments(model, tenders, segments, simple)
    if len(others):
        costs += (_by_epigraphs if is_mean else _by_excesses)(model, tenders, on, others)
    if is_mean:
        model.objective = (first.cost @ x + first.constant + costs) / unit
        return Form(model, x, Affine.of(np.empty(0)), [], unit)
    return with_objective(task, model, x, costs / unit, ("linear",), unit, names_costs=not len(segments))


def _switch_of_each(forms: sp.csr_array, switches: sp.csr_array, is_binary: np.ndarray, x: Affine) -> Affine:
    """For each tender, a binary that switches all its variables, or else the constant 1."""
    counts = sp.coo_array((forms != 0).astype(float) @ (switches != 0).astype(float))
    switches_all = (counts.data == np.diff(forms.indptr)[counts.row]) & is_binary[counts.col]
    tenders, firsts = np.unique(counts.row[switches_all], return_index=True)
    chosen = sp.csr_array((np.ones(len(tenders)), (tenders, counts.col[switches_all][firsts])), shape=forms.shape)
    return x.premultiplied(chosen) + (np.diff(chosen.indptr) == 0)


class _Breakpoints:
    """The distinct points of some kinks, sorted by tender and then by place.

    `sizes` has a row for each row of `weights`, by which the scenarios' kinks are added up.
    """

    def __init__(self, kinks: Kinks, weights: sp.csr_array) -> None:
        distinct, slots = np.unique(kinks.tenders + 1j * kinks.points, return_inverse=True)
        self.tenders: Ints = distinct.real.astype(int)
        self.points: Floats = distinct.imag
        self.held, self.starts, self.owners = np.unique(self.tenders, return_index=True, return_inverse=True)
        each = sp.csr_array((kinks.sizes, (kinks.scenarios, slots)), shape=(weights.shape[1], len(distinct)))
        self.sizes = weights @ each

    def __len__(self) -> int:
        return len(self.points)

    def running_totals(self, values: Floats) -> Floats:
        """Along the last axis, starting afresh at each tender."""
        return np.concatenate([part.cumsum(axis=-1) for part in np.split(values, self.starts[1:], axis=-1)], axis=-1)


def _by_segments(model: Model, tenders: Affine, kinks: _Breakpoints, simple: SimpleRecourse) -> Affine:
    """Each scenario's slopes rise from one segment to the next, so that filling them in order is best for all."""
    is_last = np.append(np.diff(kinks.tenders) > 0, True)
    ends = np.where(is_last, simple.upper[kinks.tenders], np.roll(kinks.points, -1))
    origins = kinks.points[kinks.starts]
    segments = model.variables("segment", len(kinks), 0.0, ends - kinks.points, integer=True)
    below = model.variables("below", len(kinks.held), 0.0, origins - simple.lower[kinks.held], integer=True)
    totals = segments.premultiplied(sp.csr_array((np.ones(len(kinks)), (kinks.owners, np.arange(len(kinks))))))
    model.constrain("segments", tenders[kinks.held] + below - totals, origins, origins)
    return kinks.running_totals(kinks.sizes.toarray()) @ segments


def _by_epigraphs(model: Model, tenders: Affine, on: Affine, kinks: _Breakpoints) -> Affine:
    """For one row of weights: a variable for each tender, which lies above each of its pieces."""
    sizes = kinks.sizes.toarray()[0]
    slopes, drops = kinks.running_totals(sizes), kinks.running_totals(sizes * kinks.points)
    heights = model.variables("epigraph", len(kinks.held), lower=0.0)
    pieces = tenders[kinks.tenders] * slopes - _when_on(drops, on[kinks.tenders])
    model.constrain("piece", heights[kinks.owners] - pieces, lower=0.0)
    return heights.sum()


def _by_excesses(model: Model, tenders: Affine, on: Affine, kinks: _Breakpoints) -> Affine:
    """A variable for each breakpoint: by how much the tender passes it."""
    excesses = model.variables("excess", len(kinks), lower=0.0)
    model.constrain("excess", excesses - tenders[kinks.tenders] + _when_on(kinks.points, on[kinks.tenders]), lower=0.0)
    return excesses.premultiplied(kinks.sizes)


def _when_on(amounts: Floats, on: Affine) -> Affine:
    """Only a positive amount may vanish with its tender, since the line through the origin then stays below."""
    return on * np.maximum(amounts, 0.0) + np.minimum(amounts, 0.0)
