"""What the formulations that leave the sample share: the cost's pieces, and its extremes over a box."""

import itertools
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pyomo_ucb import limits, tolerances
from pyomo_ucb.ambiguity.base import Term
from pyomo_ucb.ambiguity.off_sample.box import BoxMaximum
from pyomo_ucb.ambiguity.weights.shape import Around
from pyomo_ucb.ambiguity.weights.tails import WorstCase
from pyomo_ucb.arrays import Floats
from pyomo_ucb.backends.linear.solver import CheckedSolver
from pyomo_ucb.backends.model import Linear
from pyomo_ucb.checks import listing
from pyomo_ucb.errors import DataError, ModelError, UnboundedError
from pyomo_ucb.methods.generation.term import GeneratedBall
from pyomo_ucb.methods.recourse.diagnose import feasible_decision
from pyomo_ucb.methods.recourse.nested import NestedTerm
from pyomo_ucb.methods.run.task import Task
from pyomo_ucb.program.data.observations import Support
from pyomo_ucb.program.program import Program
from pyomo_ucb.program.structure.dependence import Part, check_affine, extended, separate
from pyomo_ucb.program.structure.pieces import Inequalities, Pieces, TooManyPieces, hardest_points, too_many
from pyomo_ucb.program.template import Template


@dataclass(frozen=True)
class Worst:
    """Terms that sum to a worst case, and a program whose feasibility makes them finite."""

    program: Program
    terms: list[Term]

    def task(self) -> Task:
        """To minimise the worst case alone."""
        return Task(self.program, (), tuple((1.0, term) for term in self.terms))


def parts_of(template: Template) -> tuple[list[Part], Template | None]:
    """`separate`, once a model."""
    return template.cache.get("parts", lambda: separate(template))


def pieces_of(part: Part) -> Pieces:
    """`Pieces.of`, once a model, even if they are too many."""

    def enumerated() -> Pieces | TooManyPieces:
        try:
            return Pieces.of(part)
        except TooManyPieces as error:
            return error.with_traceback(None)

    pieces = part.template.cache.get("pieces", enumerated)
    if isinstance(pieces, TooManyPieces):
        raise TooManyPieces(*pieces.args)
    return pieces


class ConvexCost:
    """The cost of a program in which it is convex in the observation. `who` and `remedy` go into refusals."""

    def __init__(self, program: Program, who: str, remedy: str) -> None:
        self.program, self._who, self._remedy = program, who, remedy
        template = program.linear().require_template(who)
        check_affine(template, who, remedy)
        self.parts, rest = parts_of(template)
        self.certain: list[Term] = [] if rest is None else [NestedTerm.certain(program, rest)]

    @contextmanager
    def refusing(self) -> Iterator[None]:
        try:
            yield
        except TooManyPieces as error:
            raise ModelError(f"{self._who} cannot be used: {error}. {self._remedy}") from None

    @cached_property
    def pieces(self) -> list[Pieces]:
        try:
            return [pieces_of(part) for part in self.parts]
        except UnboundedError:
            feasible_decision(self.program.linear())  # no dual solution may also mean no primal one
            raise

    def joint_for_moments(self) -> Pieces:
        """The cost as one maximum, if its pieces are few enough to have a semidefinite matrix each."""
        width = 1 + sum(len(part.columns) for part in self.parts)
        return Pieces.joint(self.pieces, max(2, min(limits.PIECES, limits.SEMIDEFINITE_ENTRIES // width**2)))

    def _inside(self, box: Support) -> Floats:
        return np.clip(self.program.data[0], *box)

    def over(self, box: Support, term: Term) -> Worst:
        """A term made of the pieces, whose distributions reach all of `box`."""
        guarded = extended(self.program, *hardest_points(self.pieces, *box, self._inside(box)))
        return Worst(guarded, [term, *self.certain])

    def guarded(self, other: Program, box: Support) -> Program:
        """Another program of this model, extended so that its decisions have a recourse on all of the bounded box."""
        return ConvexCost(other, self._who, self._remedy).maximum(box).program

    def maximum(self, box: Support) -> Worst:
        """The highest cost on a bounded box: by pieces, or else by its corners, or else by generated ones."""
        with suppress(TooManyPieces):
            return self.over(box, BoxMaximum(self.pieces, *box))
        with suppress(TooManyPieces):
            return self._over_corners(box)
        lowest = np.where(np.isfinite(box[0]), box[0], self._inside(box))  # a column that nothing reads may be open
        widths = np.where(np.isfinite(box[1]), box[1] - lowest, 0.0)
        return self.generated(lowest[None], np.ones(1), box, radius=2 * widths.sum())

    def generated(self, centres: Floats, probabilities: Floats, box: Support, radius: float) -> Worst:
        """A Wasserstein ball in the 1-norm, without enumerating the pieces. A wide one holds the whole box."""
        ball = GeneratedBall(self.program, self.parts, centres, probabilities, box, radius)
        ball.check_slopes(feasible_decision(self.program.linear()))
        return Worst(self.program, [ball])

    def _over_corners(self, box: Support) -> Worst:
        corners = [_corners(part, box) for part in self.parts]
        points = np.tile(self._inside(box), (max(map(len, corners)), 1))
        terms = []
        for part, own in zip(self.parts, corners, strict=True):
            points[: len(own), part.columns] = own
            highest = Around(WorstCase(), np.full(len(own), 1 / len(own)))
            terms.append(NestedTerm(self.program, len(own), lambda at, p=part, c=own: p.template.batch(c[at]), highest))  # type: ignore[misc]
        return Worst(extended(self.program, points), [*terms, *self.certain])


def _corners(part: Part, box: Support) -> Floats:
    """The corners at which the part can be highest. A column has one where no dual solution says otherwise."""
    system = Inequalities.of(part.template)
    count, width = system.sides.shape[0], system.shape[1]
    duals = CheckedSolver(
        Linear(np.zeros(count), np.zeros(count), np.full(count, np.inf), system.matrix.T, system.cost, system.cost)
    )
    ends = []
    for at, column in enumerate(part.columns, 1):
        slopes, direct = system.sides[:, at * width : (at + 1) * width], system.direct[at * width : (at + 1) * width]
        ends.append([box[0][column], box[1][column]])
        for sign in (1, -1) if not (slopes[:, 1:].count_nonzero() or direct[1:].any()) else ():
            duals.set_costs(np.arange(count), sign * slopes[:, [0]].toarray().ravel())
            if duals.solve().bound + sign * direct[0] >= -tolerances.ROUNDING * abs(direct[0]):
                ends[-1] = [box[sign > 0][column]]
                break
    if np.prod([float(len(each)) for each in ends]) > limits.PIECES:
        raise too_many(part.template.columns, limits.PIECES)
    return np.array(list(itertools.product(*ends)))


def require_bounded(program: Program, columns: list[int], who: str) -> None:
    lower, upper = program.support
    missing = [program.columns[at] for at in columns if not np.isfinite(upper[at] - lower[at])]
    if missing:
        raise DataError(
            f"{who} needs a bounded support, and that of {listing(missing)} is not. Give support=(lower, upper), "
            "or --support LOWER UPPER, from what you know of the quantity: the data's own range will not do."
        )


def support_assumption(program: Program) -> str:
    ranges = [
        f"{name} in [{low:g}, {high:g}]" for name, low, high in zip(program.columns, *program.support, strict=True)
    ]
    return f"no outcome can lie outside the support ({listing(ranges, 8)})"
