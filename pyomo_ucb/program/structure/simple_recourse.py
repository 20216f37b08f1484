"""Simple recourse: small blocks that see the decision through one linear form, the tender.

Such a block's cost is a convex piecewise-linear function of its tender (Birge and Louveaux, 2011, section 3.1). The
pieces come from the vertices of the block's dual, which are few enough to enumerate for all scenarios at once.
"""

import itertools
import math
from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from pyomo_ucb import clock, tolerances
from pyomo_ucb.arrays import Bools, Floats, Ints
from pyomo_ucb.program.batch import Batch, FirstStage
from pyomo_ucb.program.structure.blocks import independent_blocks

_NO_TENDER, _VARYING = -1, -2  # a row without x, and one whose linear form differs between scenarios
_MOST_BASES = 500  # of one block
_FAR = 2.0**30  # a kink beyond this comes from a bound that stands for infinity
_CHUNK = 2**20  # numbers that are held at a time, unless one block needs more
_MOST_CELLS, _MOST_WORK = 20_000_000, 300_000_000  # numbers for one block, and for all


@dataclass(frozen=True)
class Tenders:
    """The distinct linear forms in the rows of T. Row i is `factors[scenario, i]` times the form `of_row[i]`."""

    forms: sp.csr_array
    is_integer: Bools  # whether a form takes only integer values
    of_row: Ints
    factors: Floats

    @staticmethod
    def of(batch: Batch, first: FirstStage) -> "Tenders":
        entries, varies = batch.technology, batch.technology.mask()
        held = np.flatnonzero(varies | (entries.base != 0))
        held = held[np.lexsort((batch.t_columns[held], batch.t_rows[held]))]
        rows, starts = np.unique(batch.t_rows[held], return_index=True)
        of_row, factors = np.full(batch.rows, _NO_TENDER), np.zeros((len(batch) if entries.varies else 1, batch.rows))
        known: dict[tuple[tuple[int, float], ...], int] = {}
        for row, places in zip(rows, np.split(held, starts[1:]), strict=False):
            if len(places) > 1 and varies[places].any():
                of_row[row] = _VARYING
                continue
            if varies[places[0]]:
                factors[:, row], form = entries.select(places).values[:, 0], [1.0]
            else:
                factors[:, row] = factor = _common_factor(entries.base[places].tolist())
                form = (entries.base[places] / factor).tolist()
            of_row[row] = known.setdefault(tuple(zip(batch.t_columns[places].tolist(), form, strict=True)), len(known))
        terms = np.array([(at, *term) for at, form in enumerate(known) for term in form]).reshape(-1, 3)
        owners, columns, values = terms[:, 0].astype(int), terms[:, 1].astype(int), terms[:, 2]
        is_fractional = ~first.integer[columns] | (values % 1 != 0)
        forms = sp.csr_array((values, (owners, columns)), shape=(len(known), len(first)))
        return Tenders(forms, np.bincount(owners, is_fractional, len(known)) == 0, of_row, factors)


def _common_factor(values: list[float]) -> float:
    """The greatest common divisor of integers, or else the smallest size; with the sign of the first value."""
    are_integers = all(value.is_integer() for value in values)
    return math.copysign(math.gcd(*map(int, values)) if are_integers else min(map(abs, values)), values[0])


@dataclass(frozen=True)
class Kinks:
    """Entry k adds `sizes[k]·max(t - points[k], 0)` to one scenario's cost, where t is one tender."""

    scenarios: Ints
    tenders: Ints
    points: Floats
    sizes: Floats

    def take(self, chosen: Ints | Bools) -> "Kinks":
        return Kinks(self.scenarios[chosen], self.tenders[chosen], self.points[chosen], self.sizes[chosen])

    @staticmethod
    def joined(parts: list["Kinks"]) -> "Kinks":
        return Kinks(*(np.concatenate(field) for field in zip(*(vars(part).values() for part in parts), strict=True)))


@dataclass(frozen=True)
class SimpleRecourse:
    """With the tenders `t = forms·x`, the scenarios cost `heights + slopes·t`, plus the kinks and the `rest`.

    That holds where `lower <= t <= upper` and x's integers are integer. Elsewhere some scenario is infeasible.
    """

    forms: sp.csr_array
    is_integer: Bools
    lower: Floats
    upper: Floats
    heights: Floats
    slopes: Floats
    kinks: Kinks
    rest: Batch  # the blocks without x or without variables, and the costs that need no recourse
    is_limited: Bools  # whether the recourse allows a tender less than its variables' bounds do

    def costs(self, x: Floats) -> Floats | None:
        """Each scenario's, without the rest; None unless the tenders are in range."""
        tenders, kinks = self.forms @ x, self.kinks
        if ((tenders < self.lower) | (tenders > np.minimum(self.upper, _FAR))).any():
            return None
        added = kinks.sizes * np.maximum(tenders[kinks.tenders] - kinks.points, 0.0)
        return self.heights + self.slopes @ tenders + np.bincount(kinks.scenarios, added, len(self.heights))


def simple_recourse(batch: Batch, first: FirstStage) -> SimpleRecourse | None:
    """None unless every block that sees x is simple, bounded, and feasible for some decision."""
    tenders = Tenders.of(batch, first)
    blocks = _simple_blocks(batch, tenders)
    if not blocks:
        return None
    least, most = _range_of(tenders.forms, first)
    lower, upper = least.copy(), most.copy()
    heights, slopes, parts = np.zeros(len(batch)), np.zeros((len(batch), len(lower))), []
    for group in _groups(batch, tenders, blocks):
        clock.check()
        lines, domain = group.lines(), group.domain()
        if lines is None or domain is None:
            return None
        height, slope, own_kinks = _upper_envelope(*lines, group.tenders, least[group.tenders])
        heights += height.sum(axis=1)
        np.add.at(slopes.T, group.tenders, slope.T)
        parts.append(own_kinks)
        np.maximum.at(lower, group.tenders, domain[0])
        np.minimum.at(upper, group.tenders, domain[1])
    is_limited = (lower > least) | (upper < most)
    lower = np.where(tenders.is_integer, np.ceil(lower - tolerances.VIOLATION), lower)
    upper = np.where(tenders.is_integer, np.floor(upper + tolerances.VIOLATION), upper)
    kinks = _at_integers(Kinks.joined(parts), tenders.is_integer)
    if (lower > upper).any() or (kinks.points < -_FAR).any():
        return None

    is_behind = kinks.points <= lower[kinks.tenders]  # these act everywhere, and so are linear
    behind = kinks.take(is_behind)
    np.add.at(slopes, (behind.scenarios, behind.tenders), behind.sizes)
    np.subtract.at(heights, behind.scenarios, behind.sizes * behind.points)
    kinks = kinks.take(~is_behind & (kinks.points < np.minimum(upper, _FAR)[kinks.tenders]))
    rows, columns = (np.concatenate(side) for side in zip(*blocks, strict=True))
    rest = batch.select(np.setdiff1d(np.arange(batch.rows), rows), np.setdiff1d(np.arange(batch.columns), columns))
    return SimpleRecourse(tenders.forms, tenders.is_integer, lower, upper, heights, slopes, kinks, rest, is_limited)


def _simple_blocks(batch: Batch, tenders: Tenders) -> list[tuple[Ints, Ints]]:
    """The rows and columns of the blocks that have variables and see x; none unless all are small, with one tender."""
    blocks = []
    for rows, columns in independent_blocks(batch):
        seen = set(tenders.of_row[rows].tolist()) - {_NO_TENDER}
        if not (seen and len(columns)):
            continue
        if len(seen) > 1 or _VARYING in seen or math.comb(len(rows) + len(columns), len(rows)) > _MOST_BASES:
            return []
        blocks.append((rows, columns))
    cells = [len(batch) * _cells(len(rows), len(columns)) for rows, columns in blocks]
    return blocks if max(cells, default=0) <= _MOST_CELLS and sum(cells) <= _MOST_WORK else []


def _cells(rows: int, columns: int) -> int:
    """At most how many numbers a block takes in one scenario: the reduced costs of each basis's rays."""
    return math.comb(rows + columns, rows) * 2 * rows * (rows + columns)


def _range_of(forms: sp.csr_array, first: FirstStage) -> tuple[Floats, Floats]:
    """What the variables' own bounds leave each form."""
    terms = forms.tocoo()
    ends = terms.data * first.lower[terms.col], terms.data * first.upper[terms.col]
    least, most = (np.bincount(terms.row, pick(*ends), forms.shape[0]) for pick in (np.minimum, np.maximum))
    return least.astype(float), most.astype(float)


def _at_integers(kinks: Kinks, is_integer: Bools) -> Kinks:
    """A kink of an integer tender is shared between the two integers beside it. That is exact at every integer."""
    below = np.where(is_integer[kinks.tenders], np.floor(kinks.points), kinks.points)
    share = kinks.points - below
    left = Kinks(kinks.scenarios, kinks.tenders, below, kinks.sizes * (1 - share))
    right = Kinks(kinks.scenarios, kinks.tenders, below + 1, kinks.sizes * share)
    return Kinks.joined([left, right.take(share > 0)])


@dataclass(frozen=True)
class _Group:
    """Blocks of one shape, each as: minimise `cost·v` over `matrix·v + factors·t = 0` and `lower <= v <= upper`.

    The variables v are the block's own, and then the activity of each row. Every array begins with an axis of
    scenarios, whose length is 1 where they do not differ, and one of blocks.
    """

    tenders: Ints
    scenarios: int
    cost: Floats
    matrix: Floats
    factors: Floats
    lower: Floats
    upper: Floats

    @cached_property
    def _inverses(self) -> tuple[Ints, Floats]:
        """Every choice of basic variables, and the inverse of its matrix; zeros where that is singular."""
        rows, columns = self.matrix.shape[2:]
        bases = np.array(list(itertools.combinations(range(columns), rows)))
        squares = self.matrix[..., bases].swapaxes(2, 3)
        volumes = np.linalg.norm(squares, axis=3).prod(axis=3)
        is_regular = (np.abs(np.linalg.det(squares)) > tolerances.ROUNDING * volumes)[..., None, None]
        return bases, np.linalg.inv(np.where(is_regular, squares, np.eye(rows))) * is_regular

    def _bounds(self, duals: Floats, cost: Floats) -> tuple[Floats, Floats]:
        """The heights and slopes of the Lagrangian bounds that these duals give, as lines in t."""
        reduced = cost[:, :, None] - duals @ self.matrix
        largest_terms = np.abs(duals).max(axis=3, keepdims=True) * np.abs(self.matrix).max(axis=2, keepdims=True)
        reduced[np.abs(reduced) <= tolerances.ROUNDING * (np.abs(cost[:, :, None]) + largest_terms)] = 0.0
        # Most duals need a bound that no scenario has. They go before the work that grows with the scenarios.
        lowest, highest = self.lower.max(axis=0)[:, None], self.upper.min(axis=0)[:, None]
        needed = np.where(reduced > 0, lowest, np.where(reduced < 0, highest, 0.0))
        is_finite = np.isfinite(np.abs(needed).max(axis=3).min(axis=(0, 1)))
        is_finite[0] = True  # so that some are left
        duals, reduced = duals[:, :, is_finite], reduced[:, :, is_finite]
        cheapest = np.where(reduced > 0, self.lower[:, :, None], np.where(reduced < 0, self.upper[:, :, None], 0.0))
        heights, slopes = (reduced * cheapest).sum(axis=3), -(duals * self.factors[:, :, None]).sum(axis=3)
        sizes = np.abs(duals).max(axis=3) * np.abs(self.factors).max(axis=2)[:, :, None]
        slopes[np.abs(slopes) <= tolerances.ROUNDING * sizes] = 0.0
        shape = self.scenarios, *heights.shape[1:]
        return np.broadcast_to(heights, shape), np.broadcast_to(slopes, shape)

    def lines(self) -> tuple[Floats, Floats] | None:
        """The cost is the highest of these lines."""
        if (self.lower > self.upper).any():
            return None
        bases, inverses = self._inverses
        heights, slopes = self._bounds((self.cost[..., bases][..., None, :] @ inverses)[..., 0, :], self.cost)
        return (heights, slopes) if np.isfinite(heights).any(axis=2).all() else None

    def domain(self) -> tuple[Floats, Floats] | None:
        """The values of each block's tender that all scenarios allow. By Farkas's lemma, no ray's line is above 0."""
        inverses = self._inverses[1]
        rays = inverses.reshape(*inverses.shape[:2], -1, inverses.shape[-1])
        heights, slopes = self._bounds(np.concatenate([rays, -rays], axis=2), np.zeros(self.cost.shape)[:1])
        if ((slopes == 0) & (heights > tolerances.FEASIBILITY)).any():
            return None
        roots = -heights / np.where(slopes == 0, 1.0, slopes)
        least, most = np.where(slopes < 0, roots, -np.inf), np.where(slopes > 0, roots, np.inf)
        return least.max(axis=(0, 2)), most.min(axis=(0, 2))


def _groups(batch: Batch, tenders: Tenders, blocks: list[tuple[Ints, Ints]]) -> list[_Group]:
    by_shape = defaultdict(list)
    for rows, columns in blocks:
        by_shape[len(rows), len(columns)].append((rows, columns))
    groups = []
    for (height, width), alike in by_shape.items():
        step = max(1, _CHUNK // (len(batch) * _cells(height, width)))
        for start in range(0, len(alike), step):
            rows, columns = (np.array(side) for side in zip(*alike[start : start + step], strict=True))
            groups.append(_group(batch, tenders, rows, columns))
    return groups


def _group(batch: Batch, tenders: Tenders, rows: Ints, columns: Ints) -> _Group:
    """`rows` and `columns` have a line for each block."""

    def numbers(field: str, places: Ints) -> Floats:
        part = getattr(batch, field).select(places.ravel())
        dense = part.dense() if part.varies else part.base[None]
        return dense.reshape(len(dense), *places.shape)

    def beside(left: Floats, right: Floats) -> Floats:
        count = max(len(left), len(right))
        return np.concatenate([np.broadcast_to(part, (count, *part.shape[1:])) for part in (left, right)], axis=-1)

    row_place, column_place = np.full(batch.rows, -1), np.full(batch.columns, -1)
    row_place[rows.ravel()], column_place[columns.ravel()] = np.arange(rows.size), np.arange(columns.size)
    entries = np.flatnonzero(row_place[batch.w_rows] >= 0)
    values, (blocks, height), width = numbers("recourse", entries), rows.shape, columns.shape[1]
    matrix = np.zeros((len(values), rows.size, width))
    matrix[:, row_place[batch.w_rows[entries]], column_place[batch.w_columns[entries]] % width] = values
    return _Group(
        tenders.of_row[rows].max(axis=1),
        len(batch),
        beside(numbers("cost", columns), np.zeros((1, *rows.shape))),
        beside(matrix.reshape(-1, blocks, height, width), np.tile(-np.eye(height), (1, blocks, 1, 1))),
        tenders.factors[:, rows],
        beside(numbers("lower", columns), numbers("row_lower", rows)),
        beside(numbers("upper", columns), numbers("row_upper", rows)),
    )


def _upper_envelope(heights: Floats, slopes: Floats, tenders: Ints, starts: Floats) -> tuple[Floats, Floats, Kinks]:
    """The highest of the lines along the last axis: its piece at each block's start, and the kinks from there on."""

    def picked(values: Floats, index: Ints) -> Floats:
        return np.take_along_axis(values, index[..., None], -1)

    is_line = np.isfinite(heights)
    noise = tolerances.ROUNDING * np.abs(slopes * is_line).max(axis=-1, keepdims=True)
    least = np.where(is_line, slopes, np.inf).min(axis=-1, keepdims=True)
    far_left = np.where(slopes <= least + noise, heights, -np.inf)
    has_start = np.isfinite(starts)[:, None]
    at_start = heights + slopes * np.where(has_start, starts[:, None], 0.0)
    piece = leftmost = np.where(has_start, at_start, far_left).argmax(axis=-1)
    kinks = []
    while True:
        rises = slopes - picked(slopes, piece)
        is_steeper = is_line & (rises > noise)
        crossings = np.where(is_steeper, (picked(heights, piece) - heights) / np.where(is_steeper, rises, 1.0), np.inf)
        goes_on, following = is_steeper.any(axis=-1), crossings.argmin(axis=-1)
        scenarios, blocks = np.nonzero(goes_on)
        points, sizes = (picked(each, following)[goes_on, 0] for each in (crossings, rises))
        kinks.append(Kinks(scenarios, tenders[blocks], points, sizes))
        if not goes_on.any():
            return picked(heights, leftmost)[..., 0], picked(slopes, leftmost)[..., 0], Kinks.joined(kinks)
        piece = np.where(goes_on, following, piece)
