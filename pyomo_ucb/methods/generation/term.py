"""The worst expected cost over a Wasserstein ball in the 1-norm, by column generation over points of the support."""

from dataclasses import replace

import numpy as np

from pyomo_ucb import tolerances
from pyomo_ucb.ambiguity.base import Term, on_rows
from pyomo_ucb.ambiguity.weights.moves import Moves
from pyomo_ucb.arrays import Floats, Ints
from pyomo_ucb.methods.generation.separation import Separation
from pyomo_ucb.methods.recourse.continuous import Recourse
from pyomo_ucb.methods.run.task import Task
from pyomo_ucb.program.batch import stack
from pyomo_ucb.program.data.observations import Support
from pyomo_ucb.program.program import Program
from pyomo_ucb.program.structure.dependence import Part, direction_batch, extended

_FAR_END = -1  # in place of an origin, for a direction in which the support has no end
Move = tuple[int, tuple[float, ...]]  # an observation and a point that it may move to, or _FAR_END and a direction


class GeneratedBall(Term):
    """The ball lies around `centres`, which have the given probabilities. Every method is collective."""

    def __init__(
        self, program: Program, parts: list[Part], centres: Floats, probabilities: Floats, box: Support, radius: float
    ) -> None:
        self._program, self._template = program, program.linear().require_template("This")
        self._centres, self._probabilities, self._radius = centres, probabilities, radius
        self._separations = [Separation(part, box) for part in parts]
        self._stays: list[Move] = [(at, tuple(centre)) for at, centre in enumerate(centres)]
        self._used: dict[Move, None] = {}  # the moves that some decision's worst case has made, in order

    @property
    def size(self) -> int:
        """How many moves its relaxation has. It grows with each decision at which the relaxation was not exact."""
        return len(self._used)

    def check_slopes(self, x: Floats) -> None:
        """Raise TooManyPieces if the pieces cannot be generated either."""
        for separation in self._separations:
            separation.move_to(x)

    def evaluate(self, x: Floats) -> tuple[float, Floats]:
        moves = [*self._stays, *self._used]
        values, slopes = self._costs(moves, x)
        if not np.isfinite(values).all():
            return np.inf, np.zeros(len(x))
        self.check_slopes(x)
        is_exact = False  # integer programs are solved only where the quick search finds nothing
        while True:
            weights, multiplier = self._set(moves, np.arange(len(moves))).with_multiplier(values)
            found = [move for move in self._candidates(multiplier, is_exact) if move not in moves]
            more_values, more_slopes = self._costs(found, x)
            is_better = self._improves(found, more_values, moves, values, multiplier)
            if is_exact and not is_better.any():
                break
            is_exact = not is_better.any()
            moves += [move for move, keep in zip(found, is_better, strict=True) if keep]
            values, slopes = np.append(values, more_values[is_better]), np.vstack([slopes, more_slopes[is_better]])
        self._used |= dict.fromkeys(moves[at] for at in np.flatnonzero(weights) if at >= len(self._stays))
        return float(weights @ values), weights @ slopes

    def relaxed_in(self, task: Task) -> Task:
        """The task with this term replaced by the worst case over the moves so far, whose points become scenarios."""
        program = task.program
        shared = self._stays if np.array_equal(program.data, self._centres) else []
        new = sorted([*self._stays[len(shared) :], *self._used], key=_is_direction)
        points, directions = self._points(new)
        larger = extended(program, points, directions)
        targets = np.concatenate([np.arange(len(shared)), len(program) + np.arange(len(new))])
        sets = [(share, on_rows(each, np.arange(len(program)), len(larger))) for share, each in task.sets]
        sets += [(share, self._set([*shared, *new], targets)) for share, term in task.terms if term is self]
        terms = tuple((share, term) for share, term in task.terms if term is not self)
        return replace(task, program=larger, sets=tuple(sets), terms=terms)

    def _candidates(self, multiplier: float, is_exact: bool) -> list[Move]:
        """The steepest direction, if it pays at this charge for distance; otherwise each observation's best move."""
        escapes = [separation.steepest_escape() for separation in self._separations]
        steepest = int(np.argmax([rate for rate, _ in escapes]))
        if escapes[steepest][0] > multiplier * (1 + tolerances.DUAL_NOISE):
            direction = np.zeros(self._centres.shape[1])
            direction[self._separations[steepest].columns] = escapes[steepest][1]
            return [(_FAR_END, tuple(direction))]
        comm, mine = self._program.comm, []
        for origin in np.flatnonzero(self._probabilities)[comm.rank :: comm.size].tolist():
            point = self._centres[origin].copy()
            for separation in self._separations:
                search = separation.worst_point if is_exact else separation.bad_point
                point[separation.columns] = search(point[separation.columns], multiplier)
            mine.append((origin, tuple(point)))
        return sorted(move for share in comm.allgather(mine) for move in share)

    def _improves(
        self, found: list[Move], found_values: Floats, moves: list[Move], values: Floats, multiplier: float
    ) -> np.ndarray:
        """Which of the `found` moves gain more, net of the charge for distance, than their origins' known ones."""
        best = np.zeros(len(self._centres) + 1)  # the last is for the directions, which must gain more than nothing
        best[:-1] = -np.inf
        np.maximum.at(best, _origins(moves), values - multiplier * self._distances(moves))
        charges = multiplier * self._distances(found)
        rounding = tolerances.ROUNDING * (np.abs(found_values) + charges)
        return found_values - charges > best[_origins(found)] + rounding

    def _set(self, moves: list[Move], targets: Ints) -> Moves:
        origins, distances = _origins(moves), self._distances(moves)
        near = origins != _FAR_END
        return Moves(self._probabilities, self._radius, origins[near], targets[near], distances[near], targets[~near])

    def _distances(self, moves: list[Move]) -> Floats:
        """A direction counts as one unit."""
        steps = [point if at == _FAR_END else point - self._centres[at] for at, point in moves]
        return np.array([np.abs(step).sum() for step in steps])

    def _points(self, moves: list[Move]) -> tuple[Floats, Floats]:
        """The points, and the directions."""
        vectors = np.reshape([vector for _, vector in moves], (len(moves), self._centres.shape[1]))
        is_far = _origins(moves) == _FAR_END
        return vectors[~is_far], vectors[is_far]

    def _costs(self, moves: list[Move], x: Floats) -> tuple[Floats, Floats]:
        """The recourse cost at each move's end, and its subgradient."""
        if not moves:
            return np.zeros(0), np.zeros((0, len(x)))
        comm, order = self._program.comm, np.argsort(_origins(moves) == _FAR_END, kind="stable")
        owned = comm.share(len(moves))
        points, directions = self._points([moves[at] for at in order[owned.start : owned.stop]])
        batch = stack([self._template.batch(points), direction_batch(self._template, directions)])
        costs, back = Recourse.of(self._program, batch).at(x), np.argsort(order)
        return comm.concatenate(costs.values)[back], comm.concatenate(costs.slopes)[back]


def _is_direction(move: Move) -> bool:
    return move[0] == _FAR_END


def _origins(moves: list[Move]) -> Ints:
    return np.array([origin for origin, _ in moves], dtype=int)
