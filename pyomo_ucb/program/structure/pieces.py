"""A cost that is convex in the observation, as a maximum of pieces: one for each dual vertex of the recourse.

A piece is a matrix P, with the value `(1, ξ)·P·(1, x)`.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any

import numpy as np
import scipy.sparse as sp

from pyomo_ucb import clock, limits, tolerances
from pyomo_ucb.arrays import Floats, Ints
from pyomo_ucb.checks import listing
from pyomo_ucb.errors import ModelError, UnboundedError
from pyomo_ucb.program.structure.blocks import independent_blocks
from pyomo_ucb.program.structure.dependence import Part
from pyomo_ucb.program.template import Template

_MOST_INEQUALITIES = 600
_MOST_WORK = 3e9  # comparisons of supports in one step of the enumeration


class TooManyPieces(ModelError):
    """The recourse has more dual vertices than can be enumerated."""


def too_many(columns: Sequence[str], limit: int) -> TooManyPieces:
    return TooManyPieces(f"the cost as a function of {listing(columns)} has more than the limit of {limit:,} pieces")


@dataclass(frozen=True)
class Inequalities:
    """`Q = direct + min {cost·y : matrix·y >= sides}`, with `direct` and each side a flattened piece."""

    cost: Floats
    matrix: Any
    sides: Any
    direct: Floats
    shape: tuple[int, int]  # of a piece
    names: list[str]

    @staticmethod
    def of(template: Template) -> "Inequalities":
        """Of a model that passes `check_affine`."""
        pattern = template.pattern
        shape = 1 + len(template.columns), 1 + pattern.first_columns

        size, first = shape[0] * shape[1], np.arange(pattern.first_columns)

        def entries(field: str, rows: Ints, variables: Any) -> tuple[Floats, Ints, Ints]:
            """Each entry of `field` times the variable of that index in (1, x): values, rows and places."""
            places, part = getattr(pattern, field), template.maps[field]
            base = np.where(np.isfinite(places.base), places.base, 0.0)
            base[places.index] = part.offset
            variables, at = np.zeros(len(base), dtype=int) + variables, places.index[part.rows]
            moving = (1 + part.atoms) * shape[1] + variables[at]
            return np.append(base, part.slopes), np.append(rows, rows[at]), np.append(variables, moving)

        activity, columns = entries("technology", pattern.t_rows, 1 + pattern.t_columns), np.arange(pattern.columns)
        matrix, sides = [], []
        names: list[str] = []
        for field, sign in (("row_lower", 1), ("row_upper", -1), ("lower", 1), ("upper", -1)):
            finite, is_row = np.isfinite(getattr(pattern, field).base), field.startswith("row")
            number = np.where(finite, len(names) + np.cumsum(finite) - 1, -1)
            left = (
                (pattern.recourse.base, pattern.w_rows, pattern.w_columns)
                if is_row
                else (np.ones(len(columns)), columns, columns)
            )
            right = entries(field, np.arange(len(finite)), 0)
            matrix.append((sign * left[0], number[left[1]], left[2]))
            sides.append((sign * right[0], number[right[1]], right[2]))
            sides += [(-sign * activity[0], number[activity[1]], activity[2])] if is_row else []
            names += itertools.compress(pattern.row_names if is_row else pattern.column_names, finite)
        direct = np.zeros(size)
        for values, _, places in (
            entries("constant", np.zeros(1, dtype=int), 0),
            entries("first_cost", first, 1 + first),
        ):
            np.add.at(direct, places, values)
        built = _assembled(matrix, (len(names), pattern.columns)), _assembled(sides, (len(names), size))
        return Inequalities(pattern.cost.base, *built, direct, shape, names)

    def combined(self, duals: Floats) -> Floats:
        """The sides added up with each row of `duals`."""
        return (self.sides.T @ duals.T).T.reshape(len(duals), *self.shape)

    def enumerate(self, columns: Sequence[str]) -> tuple[Floats, Floats]:
        """The pieces without `direct`, and the rays: pieces that are at most 0 where the recourse is feasible."""
        if len(self.names) > _MOST_INEQUALITIES:
            raise too_many(columns, limits.PIECES)
        rays = _extreme_rays(np.column_stack([self.matrix.toarray().T, -self.cost]), columns)
        is_vertex = rays[:, -1] > 0
        if not is_vertex.any():
            raise UnboundedError(
                "The recourse is unbounded: its objective improves without limit under "
                f"{listing(dict.fromkeys(self.names))}. "
                "Bound its variables, or check the objective's sense and signs."
            )
        vertices = rays[is_vertex, :-1] / rays[is_vertex, -1:]
        return self._distinct(vertices), self._distinct(rays[~is_vertex, :-1])

    def _distinct(self, duals: Floats) -> Floats:
        if not len(duals):
            return np.empty((0, *self.shape))
        pieces = self.combined(duals)
        pieces[np.abs(pieces) < tolerances.ROUNDING * (abs(self.sides).T @ duals.T).T.reshape(pieces.shape)] = (
            0.0  # cancelled
        )
        mantissas, exponents = np.frexp(pieces.reshape(len(pieces), self.sides.shape[1]))
        rounded = np.ldexp(np.round(mantissas, 11), exponents) + 0.0
        return pieces[np.sort(np.unique(rounded, axis=0, return_index=True)[1])]


def _assembled(parts: list[tuple[Floats, Ints, Ints]], shape: tuple[int, int]) -> Any:
    """The matrix of these (values, rows, columns), without those in row -1."""
    values, rows, columns = (np.concatenate(each) for each in zip(*parts, strict=True))
    kept = (rows >= 0) & (values != 0)
    return sp.csr_array((values[kept], (rows[kept], columns[kept])), shape)


def _extreme_rays(equations: Floats, columns: Sequence[str]) -> Floats:
    """The extreme rays of {v >= 0 : equations·v = 0}, by the double description method."""
    rays = np.eye(equations.shape[1])
    for done in range(len(equations)):
        values = rays @ equations.T
        values[np.abs(values) <= tolerances.ROUNDING * (rays @ np.abs(equations.T))] = 0.0
        pick = int(((values > 0).sum(axis=0) * (values < 0).sum(axis=0) - (values != 0).sum(axis=0)).argmin())
        value, equations = values[:, pick], np.delete(equations, pick, axis=0)
        plus, minus, support = np.flatnonzero(value > 0), np.flatnonzero(value < 0), (rays > 0).astype(np.float32)
        sizes = support.sum(axis=1)
        # An extreme ray of done + 1 equations has at most done + 2 entries, and holds no other ray's support.
        left, right = np.nonzero(sizes[plus, None] + sizes[minus] - support[plus] @ support[minus].T <= done + 2)
        if len(left) * len(rays) > _MOST_WORK / 10:
            raise too_many(columns, limits.PIECES)
        kept = [rays[value == 0]]
        for at in range(0, len(left), 2000):
            clock.check()
            up, down = plus[left[at : at + 2000]], minus[right[at : at + 2000]]
            inside = np.maximum(support[up], support[down]) @ support.T == sizes
            up, down = (side[inside.sum(axis=1) == 2] for side in (up, down))
            kept.append(value[up, None] * rays[down] - value[down, None] * rays[up])
            if sum(map(len, kept)) > 2 * limits.PIECES:
                raise too_many(columns, limits.PIECES)
        rays = np.concatenate(kept)
        rays /= rays.max(axis=1, keepdims=True)
    return rays


def summed(stacks: Sequence[Floats], columns: Sequence[str], limit: int = limits.PIECES) -> Floats:
    """The pieces of a sum of maxima: every choice of one piece from each."""
    if np.prod([float(len(each)) for each in stacks]) > limit:
        raise too_many(columns, limit)
    return reduce(lambda left, right: (left[:, None] + right[None]).reshape(-1, *left.shape[1:]), stacks)


@dataclass(frozen=True)
class Pieces:
    """`max_k (1, ξ[columns])·pieces[k]·(1, x)`, wherever no ray is positive."""

    columns: Ints
    names: tuple[str, ...]
    pieces: Floats
    rays: Floats

    @staticmethod
    def of(part: Part) -> "Pieces":
        template = part.template
        full = Inequalities.of(template)
        stacks, rays = [full.direct.reshape(1, *full.shape)], [np.empty((0, *full.shape))]
        blocks = independent_blocks(template.pattern)
        for rows, columns in blocks:
            block = full if len(blocks) == 1 else Inequalities.of(template.select(rows, columns))
            vertices, more = block.enumerate(template.columns)
            stacks.append(vertices)
            rays.append(more[more[:, 1:].any(axis=(1, 2))])
        return Pieces(part.columns, template.columns, summed(stacks, template.columns), np.concatenate(rays))

    @staticmethod
    def joint(parts: Sequence["Pieces"], limit: int = limits.PIECES) -> "Pieces":
        """The parts' sum as one maximum, without rays."""
        columns, names = np.concatenate([part.columns for part in parts]), tuple(n for p in parts for n in p.names)
        if np.prod([float(len(part)) for part in parts]) > limit:
            raise too_many(names, limit)
        stacks, start = [], 1
        for part in parts:
            stacks.append(np.zeros((len(part), 1 + len(columns), part.pieces.shape[2])))
            stacks[-1][:, [0, *range(start, start + len(part.columns))]] = part.pieces
            start += len(part.columns)
        pieces = summed(stacks, names, limit)
        return Pieces(columns, names, pieces, pieces[:0])

    def __len__(self) -> int:
        return len(self.pieces)

    def at(self, x: Floats) -> Floats:
        """A row (intercept, slopes in ξ) for each piece."""
        return self.pieces[:, :, 0] + self.pieces[:, :, 1:] @ x

    @cached_property
    def _flat(self) -> Floats:
        return self.pieces.reshape(-1, self.pieces.shape[2])

    def expression(self, x: Any) -> Any:
        """`at(x)` flattened, for x an Affine."""
        return x.premultiplied(self._flat[:, 1:]) + self._flat[:, 0]

    def line(self, moments: Floats, x: Floats) -> tuple[float, Floats]:
        """The value and gradient at x, for a distribution that gives piece k the moments `E[(1, ξ)·1_k]`."""
        line = moments.ravel() @ self._flat
        return float(line[0] + line[1:] @ x), line[1:]


def hardest_points(parts: Sequence[Pieces], lower: Floats, upper: Floats, inside: Floats) -> tuple[Floats, Floats]:
    """Points and directions at which a feasible recourse implies one on the whole box. `inside` lies in it."""
    points: list[Floats] = []
    directions: list[Floats] = []
    for part in parts:
        for ray in part.rays:
            ends = []
            for column, row in zip(part.columns, ray[1:], strict=True):
                signs = (-1, 1) if row[1:].any() else (np.sign(row[0]),) if row[0] else ()
                reach = [upper[column] if sign > 0 else lower[column] for sign in signs]
                ends.append([end for end in reach if np.isfinite(end)] or [inside[column]])
                directions += [np.sign(end) * np.eye(1, len(inside), column)[0] for end in reach if np.isinf(end)]
            if len(points) + np.prod([float(len(each)) for each in ends]) > 4 * limits.PIECES:
                raise too_many(part.names, limits.PIECES)
            for corner in itertools.product(*ends):
                points.append(inside.copy())
                points[-1][part.columns] = corner
    unique = (np.unique(np.reshape(rows, (-1, len(inside))), axis=0) for rows in (points, directions))
    return next(unique), next(unique)
