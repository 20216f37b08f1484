"""Validated solution paths (Qian's thesis, Algorithm 8): solve on some observations, and choose on the others."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from pyomo_ucb import checks
from pyomo_ucb.ambiguity.weights.divergence import KINDS
from pyomo_ucb.arrays import Floats
from pyomo_ucb.backends.model import SolverResult
from pyomo_ucb.backends.mpi import SERIAL
from pyomo_ucb.certificate import INDEPENDENT, Certificate, percent
from pyomo_ucb.errors import (
    DataError,
    InfeasibleError,
    ModelError,
    NothingPassedError,
    OptionError,
    StoppedError,
    UnboundedError,
)
from pyomo_ucb.formulations.base import Formulation, require_equally_likely
from pyomo_ucb.formulations.constraints.marks import marked_names, with_levels, without_marks
from pyomo_ucb.formulations.constraints.paths import PATHS, PathName, Paths
from pyomo_ucb.formulations.constraints.scenario import chance_solution
from pyomo_ucb.formulations.constraints.validators import (
    STRICTNESS,
    VALIDATORS,
    Validator,
    exact_limits,
    margins,
    strict_limits,
)
from pyomo_ucb.methods.extensive.imposed import holds
from pyomo_ucb.methods.recourse.continuous import Recourse
from pyomo_ucb.methods.recourse.integer import batch_costs
from pyomo_ucb.methods.run.context import Run
from pyomo_ucb.methods.run.judge import Solution
from pyomo_ucb.methods.run.solvers import is_external
from pyomo_ucb.program.batch import Batch
from pyomo_ucb.program.constraints.marks import Constraints, constraint_names
from pyomo_ucb.program.constraints.uncertain_constraints import UncertainConstraints
from pyomo_ucb.program.program import Program

_FEWEST_FOR_A_MEAN = 30  # held-out observations
_STATUSES = ("optimal", "infeasible", "unbounded", "stopped")


def marked_outcomes(marked: UncertainConstraints, batch: Batch, decisions: Floats, chance: bool) -> Floats:
    """Decisions × tests × scenarios of h, whose mean should be high: 1 where the constraints hold, or each -g."""
    if chance:
        return holds(marked, batch, decisions)[:, None].astype(float)
    if not marked.recourse or not len(batch):
        return -(marked.sides.lines(batch) @ np.vstack([np.ones(len(decisions)), decisions.T])).transpose(2, 1, 0)
    sides = [Recourse.of(marked.program, marked.excess(batch, side)) for side in range(len(marked.sides.rows))]
    return -np.array([[batch_costs(side, x) for side in sides] for x in decisions])


@dataclass(frozen=True, repr=False, eq=False)
class Validated(Formulation):
    """Solve a path of decisions on some observations, and take the cheapest that passes a test on the others.

    Args:
        chance: the Constraints that must hold jointly with `probability`. Without these or `expectation`, the
            constraints and the probability are those that the problem marks.
        probability: with which the `chance` constraints must hold.
        confidence: of the test, and so of the certificate.
        path: the family of decisions; by default "scenario" for chance constraints, and "saa" otherwise.
        validator: the test. "binomial" is finite-sample, and the others are asymptotic.
        split: the share of the observations, the first ones after any shuffling, that builds the path.
        shuffle: whether to shuffle the observations before they are split.
        seed: of the shuffling, and of the test's simulation.
        expectation: instead of `chance`, the Constraints that must each hold in expectation.
        mesh: the path's parameters, instead of its own.
        divergence: the kind of ball for the "phi" path.
        anchor: for the "fast" path, a decision that is known to be safe, as a dict by variable name.

    Raises:
        OptionError: if an argument is out of range, or both `chance` and `expectation` are given.

    Example:
        >>> import pyomo.environ as pyo
        >>> import pyomo_ucb as ucb
        >>> m = pyo.ConcreteModel()
        >>> m.demand, m.stock = pyo.Param(mutable=True, initialize=0), pyo.Var(bounds=(0, 500))
        >>> m.covered, m.cost = pyo.Constraint(expr=m.stock >= m.demand), pyo.Objective(expr=m.stock)
        >>> demands = [[37 * n % 211] for n in range(200)]
        >>> problem = ucb.annotate(m, [m.stock], [m.demand], demands, chance={m.covered: 0.8})
        >>> result = ucb.solve(problem, ucb.Validated(validator="binomial"), certify=False)
        >>> result.service_levels[0].is_met
        True
    """

    chance: Constraints | None = None
    probability: float = 0.9
    confidence: float = 0.95
    path: PathName | None = None
    validator: Validator = "normalized"
    split: float = 0.5
    shuffle: bool = True
    seed: int = 0
    expectation: Constraints | None = None
    mesh: ArrayLike | None = None
    divergence: Literal["burg", "kl", "chi2", "modified_chi2"] = "modified_chi2"
    anchor: Mapping[str, float] | None = None

    @property
    def _names(self) -> tuple[str, ...]:
        return self._marked or ()

    def __post_init__(self) -> None:
        if self.chance is not None and self.expectation is not None:
            raise OptionError("Validated takes either chance=[...] or expectation=[...], and not both.")
        kind = "chance" if self.expectation is None else "expectation"
        if getattr(self, kind) is not None:
            self._set(kind, constraint_names(getattr(self, kind), kind))
            self._set("path", ("scenario" if self.chance else "saa") if self.path is None else self.path)
        if self.path is not None:
            checks.choice("path", self.path, PATHS)
        checks.choice("validator", self.validator, VALIDATORS)
        checks.choice("divergence", self.divergence, KINDS)
        for name in ("probability", "confidence", "split"):
            checks.fraction(name, getattr(self, name))
        checks.count("seed", self.seed, 0)
        if self.expectation and self.validator == "binomial":
            raise OptionError("The binomial validator counts violations, so it needs chance=. Use 'normalized'.")
        if self.mesh is not None:
            self._set("mesh", mesh := np.array(self.mesh, dtype=object).ravel().tolist())
            for value in mesh or [None]:
                checks.number("Each value of mesh", value)

    def _solve(self, program: Program, run: Run) -> Solution:
        named = self if self._marked else self._with_marks_of(program)
        kind = "chance" if named.chance else "expectation"
        solution = named._solve_plain(without_marks(program, "Validated", kind, named._names), run)
        return with_levels(program, solution)

    def _with_marks_of(self, program: Program) -> "Validated":
        """Chance constraints are validated together, at the highest of their probabilities."""
        kind, names = marked_names(program, "Validated", ("chance", "expectation"))
        if kind == "expectation":
            return replace(self, expectation=names)
        return replace(self, chance=names, probability=max(mark.level or 0.0 for mark in program.marks))

    def _solve_plain(self, program: Program, run: Run) -> Solution:
        require_equally_likely(program, "Validation")
        if run.options.method in ("lshaped", "ph") or is_external(run):
            raise OptionError(
                "A path is solved on the extensive form with HiGHS or Clarabel. Leave out method= and solver=."
            )
        count = int(self.split * len(program) + 1e-9)
        if not 0 < count < len(program):
            raise DataError(
                f"split={self.split:g} of {len(program)} observations leaves none for the path or for its test."
            )
        order = np.random.default_rng(self.seed).permutation(len(program)) if self.shuffle else np.arange(len(program))
        marked = UncertainConstraints(program.linear().opened(), self._names)
        self._check_sides(marked, marked.example)
        training = marked.program.take(order[:count], SERIAL)
        risk = 1 - self.probability if self.chance else None
        path = Paths(training, marked, risk, self.divergence, self.anchor, run.inner()).get(str(self.path))
        mesh = np.array(path.mesh if self.mesh is None else self.mesh, dtype=float)
        if mesh.max() > path.most * (1 + 1e-9):
            raise OptionError(f"mesh goes up to {mesh.max():g}, and the {self.path} path ends at {path.most:g}.")

        def point(at: int) -> Floats:
            solved = path.solve(float(mesh[at]))
            x = np.full(len(program.first), np.nan) if solved.values is None else solved.values
            return np.concatenate([[_STATUSES.index(solved.status), solved.objective, solved.bound], x])

        points = run.replicate(point, len(mesh), "path points")
        run.iterations += len(points.values)
        statuses, objectives, bounds, decisions = *points.values[:, :3].T, points.values[:, 3:]
        table = self._test(marked, marked.program.take(order[count:]).batch, decisions, run)
        confirmed, is_beyond_luck = table.pop("confirmed"), table.pop("is_beyond_luck")
        is_confirmed = bool(confirmed.any())
        table["passed"] = confirmed if is_confirmed else table["passed"]
        table = {"parameter": mesh[: len(decisions)], "objective": program.sense * objectives, **table}
        rows = [
            dict(zip(table, row, strict=True)) for row in zip(*(each.tolist() for each in table.values()), strict=True)
        ]
        held_out = len(program) - count
        if not table["passed"].any():
            raise self._failure(rows, {_STATUSES[int(at)] for at in statuses}, held_out, points.status)
        best = int(np.where(table["passed"], objectives, np.inf).argmin())
        solved = SolverResult(
            "optimal",
            decisions[best],
            objectives[best],
            bounds[table["passed"]].min() if points.status == "complete" else -np.inf,
        )
        solution = chance_solution(marked, solved, run, everywhere=not self.chance, on_all=False)
        details = {
            "path": rows,
            "chosen": best,
            "target": self._target,
            "training_rows": count,
            "held_out_rows": held_out,
        }
        certificate = self._certificate(held_out, is_confirmed and is_beyond_luck, run)
        return replace(solution, weights=None, certificate=certificate, details=details)

    @property
    def _target(self) -> float:
        return self.probability if self.chance else 0.0

    def _check_sides(self, marked: UncertainConstraints, batch: Batch) -> None:
        lines = marked.sides.lines(batch)[0]
        for side, row in enumerate(marked.sides.rows if self.expectation else ()):
            if (marked.sides.rows == row).sum() == 2 and not lines[marked.sides.rows == row].sum(axis=0).any():
                raise ModelError(
                    f"{batch.row_names[row]} is an equality, which no sample can confirm. Use an inequality."
                )
            if marked.recourse and side:
                raise ModelError(
                    "Only one expectation inequality may hold recourse variables. Mark one, or use chance=."
                )

    def _test(self, marked: UncertainConstraints, held_out: Batch, decisions: Floats, run: Run) -> dict[str, Any]:
        """For each point: the held-out estimate, its margin, whether it clears the target by that, and whether an
        exact test then confirms it; and whether any passes the strict test. `held_out` is this rank's share."""
        solved = np.flatnonzero(~np.isnan(decisions[:, 0]))
        estimate, margin = np.full((2, len(decisions)), np.nan)
        confirmed, is_beyond_luck = np.ones(len(decisions), dtype=bool), True
        if len(solved):
            size = np.abs(decisions[solved]).max(axis=0) + 1e-300
            _, distinct, slot = np.unique(
                np.round(decisions[solved] / size, 8), axis=0, return_index=True, return_inverse=True
            )
            decisions[solved] = decisions[solved[distinct]][slot.ravel()]
            mine = marked_outcomes(marked, held_out, decisions[solved[distinct]], bool(self.chance))
            outcomes = np.concatenate(run.comm.allgather(mine), axis=2)
            if (outcomes == np.inf).any():
                raise UnboundedError(
                    f"The recourse can make {checks.listing(self._names)} hold by any amount. Bound it."
                )
            finite = np.isfinite(outcomes).all(axis=2)
            means, spare = np.where(finite, outcomes.mean(axis=2), -np.inf), np.zeros(finite.shape)
            spare[finite] = (
                margins(self.validator, outcomes[finite], self.confidence, self.seed) if finite.any() else 0.0
            )
            tightest = np.arange(len(means)), (means - spare).argmin(axis=1)
            estimate[solved], margin[solved] = means[tightest][slot.ravel()], spare[tightest][slot.ravel()]
            if self.chance and self.validator != "binomial":
                normalized = spare[:, 0]
                if self.validator != "normalized":
                    normalized = margins("normalized", outcomes[:, 0], self.confidence, self.seed)
                limits = exact_limits(outcomes[:, 0], normalized, self.confidence)
                confirmed[solved] = (limits >= self.probability)[slot.ravel()]
                is_beyond_luck = bool(strict_limits(outcomes[:, 0], self.confidence).max() >= self.probability)
        passed = estimate - margin >= self._target - 1e-12
        table = {"estimate": estimate, "margin": margin, "passed": passed}
        return {**table, "confirmed": passed & confirmed, "is_beyond_luck": is_beyond_luck}

    def _observations_needed(self, tests: int = 1) -> int:
        """With no violation among this many observations, an exact test confirms the probability."""
        return int(np.ceil(np.log((1 - self.confidence) / tests) / np.log(self.probability)))

    def _failure(self, rows: list[dict[str, Any]], statuses: set[str], held_out: int, status: str) -> Exception:
        if status != "complete":
            return StoppedError(f"Stopped ({status}) before any decision on the path had passed. Allow more time.")
        tested = [row for row in rows if np.isfinite(row["estimate"])]
        if not tested:
            kind = UnboundedError if statuses == {"unbounded"} else InfeasibleError
            what = " or ".join(sorted(statuses - {"optimal"})) or "infeasible on a held-out observation"
            return kind(
                f"Every point of the {self.path} path is {what}. Check the constraints and bounds, or try another "
                "path or mesh."
            )
        best = max(tested, key=lambda row: row["estimate"] - row["margin"])
        surplus = best["estimate"] - self._target
        if surplus > 0:
            needed = held_out * (best["margin"] / surplus) ** 2
            if self.validator == "binomial" and best["estimate"] == 1:
                needed = held_out * np.log1p(-min(best["margin"], 1 - 1e-12)) / np.log(self.probability)
            advice = (
                f"About {int(np.ceil(needed)):,} held-out observations ({int(np.ceil(needed / (1 - self.split))):,} in "
                "all) would be needed"
            )
        else:
            least = max(2 * held_out, self._observations_needed() if self.chance else 0)
            advice = (
                "More data alone would not pass that point. It takes a more cautious path or mesh, or about "
                f"{int(least / (1 - self.split)):,} observations or more to build one"
            )
        error = NothingPassedError(
            f"No decision on the {self.path} path passed validation. The best, at parameter {best['parameter']:g}, "
            "has an estimated "
            f"{'probability' if self.chance else 'mean slack'} of {best['estimate']:.4g} on {held_out} held-out "
            "observations, and needs "
            f"{self._target + best['margin']:.4g}: it is {best['margin'] - surplus:.3g} short. {advice}."
        )
        error.path = tuple(rows)
        return error

    def _certificate(self, held_out: int, is_confirmed: bool, run: Run) -> Certificate | None:
        exact = self.validator == "binomial"
        if not is_confirmed or (self.expectation and held_out < _FEWEST_FOR_A_MEAN):
            self._warn_of_few_observations(held_out, run)
            return None
        assumptions = [INDEPENDENT]
        if not exact:
            assumptions.append(f"{held_out} held-out observations are enough for their mean to be about normal")
        if self.validator == "univariate":
            assumptions.append("the path is regular enough for one point's margin to stand for all")
        kind: Any = "finite-sample" if exact else "asymptotic"
        if self.chance:
            statement = f"{checks.listing(self._names)} will hold with probability at least {percent(self.probability)}"
            return Certificate(self.probability, self.confidence, kind, tuple(assumptions), statement, "probability")
        statement = f"{checks.listing(self._names)} will hold in expectation"
        return Certificate(0.0, self.confidence, kind, tuple(assumptions), statement, "expectation")

    def _warn_of_few_observations(self, held_out: int, run: Run) -> None:
        why = f"a test of a mean takes {_FEWEST_FOR_A_MEAN}"
        if self.chance:
            why = (
                "the decision passes the Gaussian test, which overrates one with few violations, but not the exact "
                f"ones. They take at least {self._observations_needed(STRICTNESS)} observations, "
                "or a more cautious path"
            )
        note = f"No confidence is claimed. {held_out} held-out observations are too few to support it: {why}."
        run.note(note)
        if run.comm.rank == 0:
            warnings.warn(note, stacklevel=2)
