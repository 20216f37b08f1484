"""The worst expected cost over a 1-Wasserstein ball on a box, for a cost that is a sum of maxima of pieces.

With a multiplier λ on distance, each observation moves to where its cost less λ times the distance is highest.
Under the 1-norm the parts move independently. Under the others they share one distance: there the search runs
over that one number, and so still never lists the combinations of the parts' pieces.
"""

import itertools
from collections.abc import Callable, Sequence

import numpy as np
import scipy.sparse as sp

from pyomo_ucb.ambiguity.base import PiecesTerm
from pyomo_ucb.ambiguity.off_sample.by_column import transport_bound
from pyomo_ucb.ambiguity.search import Response, spend
from pyomo_ucb.arrays import Floats, Ints
from pyomo_ucb.backends.model import Affine, Model
from pyomo_ucb.program.structure.pieces import Pieces

_JOINT_SIZE = 30_000  # observations × joined pieces × columns, up to which the compact form is the faster
Mover = Callable[[float], Floats]  # from a multiplier to every observation's move


class _Part:
    """One part at one decision: its pieces' values at each observation, and how far each can move uphill."""

    def __init__(self, pieces: Pieces, x: Floats, data: Floats, lower: Floats, upper: Floats) -> None:
        self.pieces, self.columns, lines = pieces, pieces.columns, pieces.at(x)
        self.intercepts, self.slopes, self.data = lines[:, 0], lines[:, 1:], data[:, pieces.columns]
        self.values = self.intercepts + self.data @ self.slopes.T  # observations × pieces
        self.size, self.sign = np.abs(self.slopes), np.sign(self.slopes)
        ends = np.where(self.slopes > 0, upper[self.columns], lower[self.columns])
        self.open = np.isinf(ends) & (self.size > 0)
        self.to_end = np.where(self.size > 0, np.abs(ends - self.data[:, None]), 0.0)  # observations × pieces × columns

    def best_move(self, reach: Floats, charge: Floats | float = 0.0) -> Floats:
        """Each observation's move under its best piece, if a piece moves by `reach` and pays `charge`."""
        best = (self.values + (self.size * reach).sum(axis=2) - charge).argmax(axis=1)
        return self.sign[best] * reach[np.arange(len(best)), best]

    def active(self, moves: Floats) -> tuple[Ints, Floats]:
        values = self.values + moves[:, self.columns] @ self.slopes.T
        best = values.argmax(axis=1)
        return best, values[np.arange(len(best)), best]


class WassersteinBall(PiecesTerm):
    def __init__(
        self,
        parts: Sequence[Pieces],
        data: Floats,
        probabilities: Floats,
        box: tuple[Floats, Floats],
        radius: float,
        norm: float,
    ) -> None:
        self._parts, self._radius, self._norm = parts, radius, norm
        self._data, self._probabilities = data[probabilities > 0], probabilities[probabilities > 0]
        self._lower, self._upper = box
        used = np.concatenate([part.columns for part in parts])
        self._unbounded = bool(np.isinf(box[0][used]).all() and np.isinf(box[1][used]).all())
        joint = np.prod([float(len(part)) for part in parts]) * data.size
        if norm == 1 or self._unbounded or joint <= _JOINT_SIZE:
            self.form = "conic" if norm == 2 else "linear"

    def evaluate(self, x: Floats) -> tuple[float, Floats]:
        parts = [_Part(part, x, self._data, self._lower, self._upper) for part in self._parts]
        rate, direction = self._steepest_escape(parts)
        respond = self._responder(parts)
        mix = spend(respond, rate * (1 + 1e-13), sum(part.size.sum(axis=1).max() for part in parts))
        escape = direction * max(sum(share * each.left for share, each in mix), 0.0)
        value, gradient = 0.0, np.zeros(len(x))
        for part in parts:
            moments = np.zeros((len(part.slopes), 1 + len(part.columns)))
            for share, each in mix:
                points = np.column_stack([np.ones(len(part.data)), part.data + each.choice[:, part.columns]])
                active = part.active(each.choice)[0] == np.arange(len(moments))[:, None]
                moments += (active * (share * self._probabilities)) @ points
            moments[(part.slopes @ escape[part.columns]).argmax(), 1:] += escape[part.columns]
            more = part.pieces.line(moments, x)
            value, gradient = value + more[0], gradient + more[1]
        return value, gradient

    def _responder(self, parts: list[_Part]) -> Callable[[float], Response]:
        if self._unbounded:  # no move gains more than escaping does
            return lambda multiplier: Response(np.zeros_like(self._data), 0.0, self._radius)
        if self._norm == 1 and all(len(part.columns) == 1 for part in parts):
            return self._to_the_ends(parts)
        mover = {1: self._by_column, 2: self._euclidean, np.inf: self._by_reach}[self._norm](parts)
        unmoved = sum(self._probabilities @ part.values.max(axis=1) for part in parts)

        def respond(multiplier: float) -> Response:
            moves = mover(multiplier)
            gained = sum(self._probabilities @ part.active(moves)[1] for part in parts) - unmoved
            spent = self._probabilities @ np.linalg.norm(moves, self._norm, axis=1)
            return Response(moves, float(gained), self._radius - float(spent))

        return respond

    def _to_the_ends(self, parts: list[_Part]) -> Callable[[float], Response]:
        """A cost that separates by column: each entry stays, or goes to one end of its interval."""
        ends = np.array([self._lower, self._upper])
        down, up = np.where(np.isfinite(ends)[:, None], np.abs(ends[:, None] - self._data), 0.0)
        gains = np.zeros((2, *self._data.shape))
        for part in parts:
            column, here = part.columns[0], part.values.T.copy().max(axis=0)
            for gain, end in zip(gains, ends[:, column], strict=True):
                gain[:, column] = (part.intercepts + part.slopes[:, 0] * end).max() - here if np.isfinite(end) else 0.0

        def respond(multiplier: float) -> Response:
            net_down, net_up = gains[0] - multiplier * down, gains[1] - multiplier * up
            moves = np.where(net_up > np.maximum(net_down, 0), up, -down * (net_down > 0))
            spent = float((self._probabilities @ np.abs(moves)).sum())
            net = float((self._probabilities @ np.maximum(np.maximum(net_down, net_up), 0)).sum())
            return Response(moves, net + multiplier * spent, self._radius - spent)

        return respond

    def _steepest_escape(self, parts: list[_Part]) -> tuple[float, Floats]:
        """The most that the cost gains for each unit of distance far out in the box, and the unit direction."""
        dual = {1: np.inf, 2: 2, np.inf: 1}[self._norm]
        slopes = np.zeros(self._data.shape[1])
        for part in parts:
            free = part.slopes * part.open
            slopes[part.columns] = free[np.linalg.norm(free, dual, axis=1).argmax()]
        rate = float(np.linalg.norm(slopes, dual))
        if self._norm == 2:
            return rate, slopes / (rate or 1.0)
        return rate, np.sign(slopes) * (1 if self._norm != 1 else np.arange(len(slopes)) == np.abs(slopes).argmax())

    def _by_column(self, parts: list[_Part]) -> Mover:
        def mover(multiplier: float) -> Floats:
            moves = np.zeros_like(self._data)
            for part in parts:
                reach = np.where((part.size > multiplier) & ~part.open, part.to_end, 0.0)
                moves[:, part.columns] = part.best_move(reach, multiplier * reach.sum(axis=2))
            return moves

        return mover

    def _by_reach(self, parts: list[_Part]) -> Mover:
        """Under the ∞-norm the gain is convex in the distance between the distances at which a column ends."""
        to_ends = np.hstack([self._data - self._lower, self._upper - self._data])
        to_ends = np.column_stack([np.zeros(len(to_ends)), to_ends[:, np.isfinite(to_ends[0])]])

        def moved(distances: Floats) -> Floats:
            moves = np.zeros_like(self._data)
            for part in parts:
                moves[:, part.columns] = part.best_move(np.minimum(part.to_end, distances[:, None, None]))
            return moves

        gains = np.column_stack([sum(p.active(moves)[1] for p in parts) for moves in map(moved, to_ends.T)])
        return lambda multiplier: moved(to_ends[np.arange(len(to_ends)), (gains - multiplier * to_ends).argmax(axis=1)])

    def _euclidean(self, parts: list[_Part]) -> Mover:
        """For one choice of pieces, the best move is `min(t·slope, to_end)` for a t that sorting gives."""
        rows, choices = np.arange(len(self._data))[:, None], _choices(parts)
        size, sign, to_end = (np.zeros((*choices[0].shape, self._data.shape[1])) for _ in range(3))
        values = np.zeros(choices[0].shape)
        for part, choice in zip(parts, choices, strict=True):
            size[..., part.columns], sign[..., part.columns] = part.size[choice], part.sign[choice]
            to_end[..., part.columns] = part.to_end[rows, choice]
            values += part.values[rows, choice]
        size[to_end == 0] = 0.0
        order = np.argsort(np.divide(to_end, size, out=np.zeros_like(to_end), where=size > 0), axis=2)
        squares, filled = (
            np.take_along_axis(size, order, 2) ** 2,
            np.cumsum(np.take_along_axis(to_end, order, 2) ** 2, 2),
        )
        total = squares.sum(axis=2)
        unfilled = np.concatenate([np.cumsum(squares[..., :0:-1], 2)[..., ::-1], np.zeros((*total.shape, 1))], 2)
        usable = (filled > 0) & np.isfinite(filled)

        def mover(multiplier: float) -> Floats:
            inverse = np.divide(multiplier**2 - unfilled, filled, out=np.zeros_like(filled), where=usable).max(axis=2)
            stretch = np.where(total > multiplier**2, 1 / np.sqrt(np.maximum(inverse, 1e-200)), 0.0)
            reach = np.minimum(stretch[..., None] * size, to_end)
            best = (values + (size * reach).sum(axis=2) - multiplier * np.linalg.norm(reach, axis=2)).argmax(axis=1)
            return (sign * reach)[rows[:, 0], best]

        return mover

    def bound(self, model: Model, x: Affine) -> Affine:
        """The dual of Mohajerin Esfahani and Kuhn (2018), part by part where the norm allows."""
        separable = self._norm == 1 or self._unbounded
        multiplier = model.variables("price", lower=0.0)
        total, multipliers = self._radius * multiplier, []
        if self._norm == 1 and all(len(part.columns) == 1 for part in self._parts):
            box = self._lower, self._upper
            return total + transport_bound(model, x, multiplier, self._parts, self._data, self._probabilities, box)
        for part in self._parts if separable else [Pieces.joint(self._parts)]:
            multipliers.append(model.variables("part_price", lower=0.0))
            total = total + self._probabilities @ self._gains(model, part, x, multipliers[-1], per_row=not separable)
        _norms_at_most(model, Affine.stack(multipliers), len(multipliers), multiplier, self._norm)
        return total

    def _gains(self, model: Model, part: Pieces, x: Affine, multiplier: Affine, per_row: bool) -> Affine:
        data, count, width = self._data[:, part.columns], len(part), len(part.columns)
        lines = model.variables("piece", count * (1 + width))
        model.constrain("piece", lines - part.expression(x), 0.0, 0.0)
        row, piece = np.divmod(np.arange(len(data) * count), count)
        points = np.column_stack([np.ones(len(data)), data])[row]
        values = _dotted(lines, piece, points)
        copies = len(data) if per_row else 1
        slopes = lines[np.tile(np.arange(len(lines)).reshape(count, -1)[:, 1:].ravel(), copies)]
        for sign, end in ((1.0, self._upper[part.columns]), (-1.0, self._lower[part.columns])):
            if np.isfinite(end).any():
                blocked = model.variables(
                    "blocked", len(slopes), 0.0, np.tile(np.where(np.isinf(end), 0, np.inf), copies * count)
                )
                to_end = np.abs(np.where(np.isinf(end), 0.0, end - data))[row]
                values = values + _dotted(blocked, np.arange(len(row)) if per_row else piece, to_end)
                slopes = slopes - sign * blocked
        _norms_at_most(model, slopes, width, multiplier, self._norm)
        gain = model.variables("gain", len(data))
        model.constrain("move", gain[row] - values, lower=0.0)
        return gain


def _dotted(vectors: Affine, which: Ints, factors: Floats) -> Affine:
    """Row i is `factors[i]` times the `which[i]`-th of the vectors that lie end to end in `vectors`."""
    count, width = factors.shape
    columns = (which[:, None] * width + np.arange(width)).ravel()
    return vectors.premultiplied(
        sp.csr_array((factors.ravel(), columns, width * np.arange(count + 1)), (count, len(vectors)))
    )


def _norms_at_most(model: Model, vectors: Affine, width: int, limit: Affine, norm: float) -> None:
    """Bound the dual norm of each run of `width` entries."""
    if norm == 2:
        model.each_in_cone("slope", "second_order", [limit, *(vectors[at::width] for at in range(width))])
        return
    size = limit if norm == 1 else model.variables("slope_size", len(vectors))
    model.constrain("slope", Affine.stack([size - vectors, size + vectors]), lower=0.0)
    if norm != 1:
        count = len(vectors) // width
        model.constrain("slope_sum", limit - _dotted(size, np.arange(count), np.ones((count, width))), lower=0.0)


def _choices(parts: list[_Part]) -> list[Ints]:
    """For each part, observations × candidates of pieces, among which is each observation's best at any multiplier.

    As -λ‖δ‖ is the maximum over t of -(‖δ‖²/t + λ²t)/2, the best choice is, for some t, each part's own best
    under the charge ‖δ‖²/2t. That changes only where two pieces cross.
    """
    count = len(parts[0].data)
    if len(parts) == 1 or np.prod([float(len(part.slopes)) for part in parts]) <= 16:
        every = np.array(list(itertools.product(*(range(len(part.slopes)) for part in parts))))
        return [np.tile(column, (count, 1)) for column in every.T]
    crossings = np.sort(np.hstack([np.full((count, 1), np.inf), *(_crossings(part) for part in parts)]), axis=1)
    crossings = crossings[:, : np.isfinite(crossings).sum(axis=1).max() + 1]
    before = np.column_stack([np.zeros(count), crossings[:, :-1]])
    before = np.where(np.isfinite(before), before, 0.0)
    probes = np.where(np.isfinite(crossings), (before + crossings) / 2, 2 * before + 1)[:, :, None, None]
    choices = []
    for part in parts:
        reach = np.minimum(probes * part.size, part.to_end[:, None])
        choices.append((part.values[:, None] + (reach * (part.size - reach / (2 * probes))).sum(axis=3)).argmax(axis=2))
    return choices


def _crossings(part: _Part) -> Floats:
    """For each observation, every t at which two pieces are level, padded with inf."""
    one, other = np.triu_indices(len(part.slopes), 1)
    size = np.concatenate([part.size[one], part.size[other]], axis=1)[None, :, None, :]
    to_end = np.concatenate([part.to_end[:, one], part.to_end[:, other]], axis=2)[:, :, None, :]
    side = np.repeat([1.0, -1.0], len(part.columns))
    with np.errstate(all="ignore"):
        fills = np.where(size > 0, to_end / size, 0.0)
        ends = np.sort(fills[:, :, 0], axis=2)
        starts = np.concatenate([np.zeros((*ends.shape[:2], 1)), ends], axis=2)
        stops = np.concatenate([ends, np.full((*ends.shape[:2], 1), np.inf)], axis=2)
        full = (fills <= starts[..., None]) & np.isfinite(to_end)
        # Between two fillings, the difference of the pieces is a·t + b + c/t.
        a = np.where(full, 0.0, size**2 / 2) @ side
        b = np.where(full, size * to_end, 0.0) @ side + (part.values[:, one] - part.values[:, other])[..., None]
        c = np.where(full, -(to_end**2) / 2, 0.0) @ side
        half = -(b + np.copysign(np.sqrt(b**2 - 4 * a * c), b)) / 2
        roots = [
            np.where((root > 0) & (root >= starts) & (root <= stops), root, np.inf) for root in (half / a, c / half)
        ]
    return np.concatenate(roots, axis=2).reshape(len(part.data), -1)
