"""Hoeffding UCB: choose on one half of the data, and certify on the other.

With u(x) and l(x) the highest and lowest cost over the support, step one minimises the first half's mean plus
κ·(u - l). Here -l is a minimum of convex functions, each from one dual solution: step one tries them all where
they can be enumerated, and otherwise alternates between the decision and the best of them.
"""

import itertools
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from pyomo_ucb import checks, tolerances
from pyomo_ucb.ambiguity.off_sample.box import BoxMaximum, highest_lines
from pyomo_ucb.arrays import Floats
from pyomo_ucb.backends.linear.solver import CheckedSolver
from pyomo_ucb.backends.model import Linear, Model
from pyomo_ucb.certificate import Certificate
from pyomo_ucb.errors import SolverError
from pyomo_ucb.formulations.base import Formulation, require_equally_likely
from pyomo_ucb.formulations.bounded import ROBUST_NOTE, bounded_cost, certified_verdict
from pyomo_ucb.formulations.convex_cost import ConvexCost, Worst, support_assumption
from pyomo_ucb.methods.minimise import minimise
from pyomo_ucb.methods.recourse.evaluation import total_costs
from pyomo_ucb.methods.run.context import Run
from pyomo_ucb.methods.run.judge import Solution, verdict_on
from pyomo_ucb.methods.run.task import EvaluatedDecision, Task, nominal
from pyomo_ucb.program.batch import FirstStage
from pyomo_ucb.program.constraints.marks import refuse_marks
from pyomo_ucb.program.data.observations import Support
from pyomo_ucb.program.program import Program
from pyomo_ucb.program.structure.dependence import Part
from pyomo_ucb.program.structure.pieces import Inequalities, Pieces, TooManyPieces
from pyomo_ucb.program.units import units_of

MOST_PROGRAMS = 1024  # that step one solves to be sure of the global optimum


@dataclass(frozen=True, repr=False)
class HoeffdingUCB(Formulation):
    """Minimise an upper confidence bound from Hoeffding's inequality, which holds for any number of observations.

    One half of the observations chooses the decision, and the other half certifies it. The result's objective is the
    certified bound. The cost must be convex in the observation, and the support must be bounded.

    Args:
        confidence: The probability that the bound holds.
        shuffle: Whether the two halves are drawn at random, or are the first and the second half.
        seed: The seed of that draw.

    Raises:
        OptionError: If `confidence` is not between 0 and 1, or `seed` is negative.

    Example:
        >>> import pyomo_ucb as ucb
        >>> from pyomo_ucb.datasets import newsvendor
        >>> ucb.solve(newsvendor(), ucb.HoeffdingUCB(0.9)).certificate.kind
        'finite-sample'
    """

    confidence: float = 0.95
    shuffle: bool = True
    seed: int = 0

    def __post_init__(self) -> None:
        checks.fraction("confidence", self.confidence)
        checks.count("seed", self.seed, 0)

    def _solve(self, program: Program, run: Run) -> Solution:
        refuse_marks(program.marks, "HoeffdingUCB")
        require_equally_likely(program, "Hoeffding's inequality")
        half = len(program) // 2
        order = np.random.default_rng(self.seed).permutation(len(program)) if self.shuffle else np.arange(len(program))
        cost, box = bounded_cost(program, program.take(order[: max(half, 1)]), "HoeffdingUCB")
        with cost.refusing():
            highest = cost.maximum(box)
        robust = minimise(highest.task(), run)
        steps, x, bound = [robust], robust.x, robust.objective
        details: dict[str, Any] = {"robust_bound": program.sense * robust.objective}
        if half:
            kappa = float(np.sqrt(-np.log1p(-self.confidence) / (2 * half)))
            step = _StepOne(cost, highest, box, kappa, run)
            first = step.solve(robust.x)
            spread, costs = step.spread(first.x), total_costs(program, first.x, run)
            certified = float(costs[order[half : 2 * half]].mean() + kappa * spread)
            details |= {"kappa": kappa, "range": spread, "sample_bound": program.sense * certified}
            steps.insert(0, first)
            if certified <= robust.objective:
                x, bound = first.x, certified
        details["robust"] = x is robust.x
        if details["robust"]:
            run.note(ROBUST_NOTE)
        solution = certified_verdict(program, x, bound, steps, run)
        certificate = Certificate.of_cost(
            bound, program.sense, self.confidence, "finite-sample", support_assumption(program)
        )
        return replace(solution, weights=None, certificate=certificate, details=details)


class _StepOne:
    def __init__(self, cost: ConvexCost, highest: Worst, box: Support, kappa: float, run: Run) -> None:
        self._cost, self._box, self._kappa, self._run, self._program = cost, box, kappa, run, highest.program
        self._upper = [term for term in highest.terms if term not in cost.certain]  # what is certain cancels
        self._systems = [_with_observation(part, box) for part in cost.parts]

    def _minus_lowest(self, pieces: list[Floats]) -> BoxMaximum:
        """Minus the lowest value over the box of one piece a part: at least -l, since f is above each piece."""
        parts = [
            Pieces(p.columns, (), -piece[None], piece[None][:0])
            for p, piece in zip(self._cost.parts, pieces, strict=True)
        ]
        return BoxMaximum(parts, *self._box)

    def _tight(self, x: Floats) -> list[Floats]:
        """For each part, a piece whose lowest value at x is the part's own."""
        return [_lowest_piece(system, x) for system in self._systems]

    def spread(self, x: Floats) -> float:
        """u(x) - l(x)."""
        return max(sum(term.evaluate(x)[0] for term in (*self._upper, self._minus_lowest(self._tight(x)))), 0.0)

    def _minimise(self, pieces: list[Floats], cutoff: float = np.inf) -> Solution:
        terms = tuple((self._kappa, term) for term in (*self._upper, self._minus_lowest(pieces)))
        return minimise(Task(self._program, ((1.0, nominal(self._program)),), terms, cutoff=cutoff), self._run)

    def solve(self, start: Floats) -> Solution:
        best = self._minimise(self._tight(start))
        accuracy = units_of(self._program).tolerances(self._run.options.gap)
        for _ in range(100):
            better = self._minimise(self._tight(best.x))
            if accuracy.closes(best.objective, better.objective) or self._run.stop_reason():
                break
            best = better
        candidates = self._candidates()
        if candidates is None:
            self._run.note(
                "Step one has too many pieces to try: its decision is a local optimum. The certificate holds all the "
                "same."
            )
            return self._judged(best, -np.inf, self._run.stop_reason())
        bound, limit = np.inf, None
        self._run.sharing = self._run.sharing or math.prod(map(len, candidates)) > 16
        choices: Iterable[tuple[Floats, ...]] = itertools.product(*candidates)
        if self._run.store is None:  # a checkpoint knows its steps by their order, so with one, none is left out
            choices = self._reachable(candidates)
        for pieces in choices:
            if stop := self._run.stop_reason():
                return self._judged(best, -np.inf, stop)
            solution = self._minimise(list(pieces), best.objective)
            bound = min(bound, solution.bound)
            limit = limit if solution.status in ("optimal", "feasible") else solution.status
            best = solution if solution.objective < best.objective else best
        return self._judged(best, bound, limit)

    def _reachable(self, candidates: list[Floats]) -> "_Reachable":
        """It does not depend on the rows, so folds share it. It keeps `first` alive, whose id cannot be reused."""
        first, template = self._program.first, self._program.linear().require_template("HoeffdingUCB")
        key = "reachable", id(first), *map(id, self._systems)
        return template.cache.get(key, lambda: _Reachable(candidates, self._systems, first))

    def _judged(self, best: Solution, bound: float, stop: str | None) -> Solution:
        assert best.weights is not None
        evaluated = EvaluatedDecision(best.x, best.objective, best.costs, best.weights)
        return verdict_on(evaluated, bound, self._program, self._run, best.method, stop)

    def _candidates(self) -> list[Floats] | None:
        """For each part, pieces of which one is tight at any decision; None if they cannot be enumerated."""
        candidates = []
        try:
            for pieces, system in zip(self._cost.pieces, self._systems, strict=True):
                if _is_monotone(pieces, self._program.first):
                    candidates.append(pieces.pieces)
                elif not pieces.pieces[:, 1:, 1:].any():  # l is the value of an LP in which ξ is one more variable
                    candidates.append(_as_variables(system, None).enumerate(pieces.names)[0] + _certain(system))
                else:
                    return None
        except TooManyPieces:
            return None
        return candidates if np.prod([float(len(each)) for each in candidates]) <= MOST_PROGRAMS else None


class _Reachable:
    """The choices of one piece a part, but for those whose pieces are not all tight at any one decision."""

    def __init__(self, candidates: list[Floats], systems: list["_System"], first: FirstStage) -> None:
        self._candidates, self._first = candidates, first
        self._open = [at for at, pieces in enumerate(candidates) if len(pieces) > 1]  # the parts with a choice
        self._known: dict[tuple[int, ...], bool] = {}
        lines = [_lowest_lines(pieces, system) for pieces, system in zip(candidates, systems, strict=True)]
        counts, self._lines = [len(each) for each in lines], np.vstack(lines)
        self._starts = np.cumsum([0, *counts])

    def __iter__(self) -> Iterator[tuple[Floats, ...]]:
        for choice in self._extended(()):
            chosen = dict(zip(self._open, choice, strict=True))
            yield tuple(pieces[chosen.get(at, 0)] for at, pieces in enumerate(self._candidates))

    def _extended(self, choice: tuple[int, ...]) -> Iterator[tuple[int, ...]]:
        if len(choice) == len(self._open):
            yield choice
            return
        for piece in range(len(self._candidates[self._open[len(choice)]])):
            longer = (*choice, piece)
            if longer not in self._known:
                self._known[longer] = self._is_tight_somewhere(longer)
            if self._known[longer]:
                yield from self._extended(longer)

    @cached_property
    def _solver(self) -> CheckedSolver:
        """The first stage's rows, and then one for each line: its part's lowest cost is at least that."""
        model, part_of = Model(), np.repeat(np.arange(len(self._candidates)), np.diff(self._starts))
        x, lowest = self._first.add_to(model), model.variables("lowest", len(self._candidates))
        model.constrain("lowest", lowest[part_of] + -self._lines[:, 1:] @ x, lower=self._lines[:, 0])
        return CheckedSolver(replace(model.linear(), integer=None))

    def _is_tight_somewhere(self, choice: tuple[int, ...]) -> bool:
        lower, upper = self._lines[:, 0], np.full(len(self._lines), np.inf)
        tight = self._starts[self._open[: len(choice)]] + choice
        upper[tight] = lower[tight]
        self._solver.set_row_bounds(len(self._first.row_lower) + np.arange(len(lower)), lower, upper)
        return self._solver.solve().status != "infeasible"


def _lowest_lines(pieces: Floats, system: "_System") -> Floats:
    """Each piece's lowest value over the box, as a line in the decision. Where it is none, all are called level."""
    if pieces[:, 1:, 1:].any():
        return np.zeros_like(pieces[:, 0])
    return np.column_stack([-highest_lines(-pieces[:, :, 0], system.lower, system.upper), pieces[:, 0, 1:]])


def _is_monotone(pieces: Pieces, first: FirstStage) -> bool:
    """Whether each column's slope has one sign, over all pieces and all decisions within their constraints."""
    solver = CheckedSolver(replace(first.linear(), integer=None))

    def never_negative(line: Floats) -> bool:
        if not line[1:].any():
            return bool(line[0] >= 0)
        solver.set_costs(np.arange(len(first)), line[1:])
        return bool(solver.solve().bound + line[0] >= -tolerances.ROUNDING * abs(line[0]))

    columns = pieces.pieces[:, 1:].transpose(1, 0, 2)
    return all(any(all(never_negative(sign * line) for line in lines) for sign in (1, -1)) for lines in columns)


@dataclass(frozen=True)
class _System:
    inequalities: Inequalities
    lower: Floats
    upper: Floats

    @cached_property
    def without_products(self) -> Inequalities | None:
        """`_as_variables`, if that is the same at every decision."""
        given = self.inequalities
        sizes = abs(given.sides).sum(axis=0) + np.abs(given.direct)
        return None if sizes.reshape(given.shape)[1:, 1:].any() else _as_variables(self, None)


def _with_observation(part: Part, box: Support) -> _System:
    template, lower, upper = part.template, box[0][part.columns], box[1][part.columns]
    return template.cache.get(("system", *lower, *upper), lambda: _System(Inequalities.of(template), lower, upper))


def _certain(system: _System) -> Floats:
    """The direct cost without its terms in ξ."""
    direct = system.inequalities.direct.reshape(system.inequalities.shape).copy()
    direct[1:] = 0.0
    return direct


def _as_variables(system: _System, x: Floats | None) -> Inequalities:
    """The recourse with ξ as further variables in the box. Its products with x are taken at `x`."""
    given, (rows, width) = system.inequalities, system.inequalities.shape
    point = np.eye(1, width)[0] if x is None else np.concatenate([[1.0], x])
    by_column = sp.csr_array(sp.kron(sp.eye_array(rows), point[:, None]))[:, 1:]
    identity = sp.eye_array(rows - 1)
    matrix = sp.block_array(
        [[given.matrix, -given.sides @ by_column], [None, identity], [None, -identity]], format="csr"
    )
    ends = np.concatenate([system.lower, -system.upper])
    sides = sp.vstack([given.sides[:, :width], sp.csr_array(np.outer(ends, np.eye(1, width)))], format="csr")
    sides.resize((sides.shape[0], rows * width))
    cost = np.concatenate([given.cost, given.direct @ by_column])
    return Inequalities(cost, matrix, sides, given.direct, given.shape, given.names + ["the support"] * len(ends))


def _lowest_piece(system: _System, x: Floats) -> Floats:
    joint, given = system.without_products or _as_variables(system, x), system.inequalities
    sides = joint.sides[:, : given.shape[1]] @ np.concatenate([[1.0], x])
    free = np.full(len(joint.cost), np.inf)
    solved = CheckedSolver(Linear(joint.cost, -free, free, joint.matrix, sides, np.full(len(sides), np.inf))).solve()
    if solved.duals is None or solved.bound == -np.inf:
        raise SolverError("HiGHS could not find the lowest cost over the support. Rescale the model.")
    duals = solved.duals[None, : len(given.names)]
    return given.combined(duals)[0] + given.direct.reshape(given.shape)
