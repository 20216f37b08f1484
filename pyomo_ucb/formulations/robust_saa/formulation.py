"""Robust SAA (Bertsimas, Gupta and Kallus): the worst case over all distributions that pass a test of fit."""

from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import chdtri

from pyomo_ucb import checks
from pyomo_ucb.ambiguity.weights import fit
from pyomo_ucb.ambiguity.weights.divergence import PhiDivergence
from pyomo_ucb.ambiguity.weights.shape import Around
from pyomo_ucb.arrays import Floats
from pyomo_ucb.certificate import Certificate
from pyomo_ucb.errors import DataError, OptionError
from pyomo_ucb.formulations.base import OneTask, require_equally_likely
from pyomo_ucb.formulations.convex_cost import support_assumption
from pyomo_ucb.formulations.robust_saa.lcx import contradicts, lcx_plan
from pyomo_ucb.formulations.robust_saa.marginals import marginal_task
from pyomo_ucb.formulations.robust_saa.moments import moments_plan
from pyomo_ucb.formulations.robust_saa.plan import Plan
from pyomo_ucb.methods.run.context import Run
from pyomo_ucb.methods.run.judge import Solution
from pyomo_ucb.methods.run.task import Task
from pyomo_ucb.program.constraints.marks import refuse_marks
from pyomo_ucb.program.data.observations import check_rows
from pyomo_ucb.program.hashes.identity import distinct_scenarios
from pyomo_ucb.program.program import Program
from pyomo_ucb.program.structure.dependence import extended

_LCX = ("lcx", "lcx_full")
TESTS = ("chi2", "g", *fit.TESTS, *_LCX, "moments")


@dataclass(frozen=True, repr=False, eq=False)
class RobustSAA(OneTask):
    """Minimise the worst expected cost over the distributions that a goodness-of-fit test cannot reject.

    The formulation is that of Bertsimas, Gupta and Kallus. Its objective is its certificate.

    Args:
        test: "chi2" or "g" for a finite support. "ks", "kuiper", "cvm", "watson" or "ad" for one uncertain Param, or
            for a cost that is a sum of terms with one each. For any number of Params, "lcx", "lcx_full", which adds a
            lower limit on the second moment, or "moments", the set of Delage and Ye.
        confidence: The level of the test, and so of the certificate.
        threshold: The most that the test's statistic may be, in place of the one that `confidence` implies. There is
            then no certificate. For "moments" it is a pair: for the mean, and for the covariance.
        points: The finite support, with its unobserved points. By default it is the distinct observations.
        seed: The seed of the thresholds that are simulated.
        second_moment: For the two lcx tests, a known bound on the mean of ‖ξ‖². It makes the guarantee finite-sample.

    Raises:
        OptionError: If the test is unknown, or does not take one of the other arguments.
        DataError: If `points` are not numbers.

    Example:
        >>> import pyomo_ucb as ucb
        >>> from pyomo_ucb.datasets import newsvendor
        >>> ucb.solve(newsvendor(), ucb.RobustSAA("ks", confidence=0.9)).certificate.kind
        'finite-sample'
    """

    test: Literal["chi2", "g", "ks", "kuiper", "cvm", "watson", "ad", "lcx", "lcx_full", "moments"] = "ks"
    confidence: float = 0.95
    threshold: float | tuple[float, float] | None = None
    points: ArrayLike | None = None
    seed: int = 0
    second_moment: float | None = None

    def __post_init__(self) -> None:
        checks.choice("test", self.test, TESTS)
        checks.fraction("confidence", self.confidence)
        checks.count("seed", self.seed, 0)
        if self.threshold is not None and self.test == "moments":
            self._set("threshold", _moment_limits(self.threshold))
        elif self.threshold is not None:
            checks.number("threshold", self.threshold)
        if self.second_moment is not None:
            checks.number("second_moment", self.second_moment)
            if self.test not in _LCX or self.threshold is not None:
                raise OptionError(
                    "second_moment sets the threshold of test='lcx'. Use it with that test, and no threshold."
                )
        if self.points is not None:
            if self.test not in ("chi2", "g"):
                raise OptionError(f"points is for the tests 'chi2' and 'g'. Give test={self.test!r} a support instead.")
            try:
                self._set("points", np.array(self.points, dtype=float))
            except (TypeError, ValueError):
                raise DataError("points must be numbers: one for each point, or a row for each.") from None

    @property
    def _threshold(self) -> Any:
        """`threshold`, whose type depends on the test, and was checked against it."""
        return self.threshold

    def _plan(self, program: Program) -> Plan:
        def build() -> Plan:
            refuse_marks(program.marks, "RobustSAA")
            require_equally_likely(program, "Robust SAA's test")
            if self.test in ("chi2", "g"):
                return self._finite(program)
            if self.test in _LCX:
                full = self.test == "lcx_full"
                return lcx_plan(program, self.confidence, self._threshold, self.second_moment, self.seed, full)
            if self.test == "moments":
                return moments_plan(program, self.confidence, self._threshold, self.seed)
            task, threshold, unbounded = marginal_task(program, self.test, self.confidence, self._threshold, self.seed)
            assumptions = [support_assumption(program)]
            if unbounded:
                assumptions.append(f"the t-test on the mean size of {checks.listing(unbounded)} is accurate")
            return Plan(task, threshold, "asymptotic" if unbounded else "finite-sample", assumptions)

        return program.cache.get(self, build)

    def _reseeded(self, shift: int) -> "RobustSAA":
        """Only those that bootstrap: the other thresholds are constants, simulated once and rounded up."""
        return replace(self, seed=self.seed + shift) if self.test in (*_LCX, "moments") else self

    def _task(self, program: Program) -> Task:
        return self._plan(program).task

    def _finite(self, program: Program) -> Plan:
        full, notes = program, []
        if self.points is None:
            count = distinct_scenarios(program)
            assumption = f"the {count} distinct observations are the whole support, so that no other value can occur"
        else:
            points = self._points(program)
            count, full = len(points), extended(program, _unobserved(points, program))
            assumption = f"the {count} given points are the whole support"
        if len(program) < 5 * count:
            notes.append(
                f"The {self.test} test is rough with {len(program)} observations of {count} points: it wants 5 a point."
            )
        threshold = self._threshold
        if threshold is None:
            threshold = float(np.sqrt(chdtri(count - 1, 1 - self.confidence) / len(program))) if count > 1 else 0.0
        ball = PhiDivergence("chi2", threshold**2) if self.test == "chi2" else PhiDivergence("burg", threshold**2 / 2)
        return Plan(
            Task.of(full, Around(ball, full.probabilities)), threshold, "asymptotic", [assumption], tuple(notes)
        )

    def _points(self, program: Program) -> Floats:
        program.require_observations("Robust SAA with `points`")
        points, width = np.asarray(self.points), len(program.columns)
        points = points[:, None] if points.ndim == 1 and width == 1 else points
        if points.ndim != 2 or points.shape[1] != width or not len(points):
            raise DataError(
                f"points must have a row for each point, with the {width} columns {checks.listing(program.columns)}."
            )
        check_rows(points, program.columns, program.support, lambda row: f"points[{row}]")
        return np.unique(points, axis=0)

    def _certificate(self, program: Program, solution: Solution, run: Run) -> Certificate | None:
        plan = self._plan(program)
        for note in plan.notes if self._threshold is None or self.test in _LCX else ():
            run.note(note)
        if self._threshold is not None:
            return None
        if self.second_moment is not None and contradicts(program.data, self.second_moment):
            run.note(
                f"No confidence is claimed. The data contradict second_moment={self.second_moment:g}: their own mean "
                f"squared length is {(program.data**2).sum(axis=1).mean():.4g}. Give a bound that is true."
            )
            return None
        return Certificate.of_cost(solution.objective, program.sense, self.confidence, plan.kind, *plan.assumptions)

    def _solve(self, program: Program, run: Run) -> Solution:
        solution, plan = super()._solve(program, run), self._plan(program)
        return replace(solution, details={"threshold": plan.threshold, **plan.details})


def _moment_limits(given: Any) -> tuple[float, float]:
    if not isinstance(given, list | tuple | np.ndarray) or np.shape(given) != (2,):
        raise OptionError(
            f"test='moments' takes two thresholds, for the mean and the covariance, such as (0.1, 1.5); not {given!r}."
        )
    checks.number("The mean's threshold", given[0])
    checks.number("The covariance's threshold", given[1], strict=True)
    return float(given[0]), float(given[1])


def _unobserved(points: Floats, program: Program) -> Floats:
    from scipy.spatial import KDTree

    scale = np.abs(points).max(axis=0) + 1e-300
    distance, nearest = KDTree(points / scale).query(program.data / scale, p=np.inf)
    for row in np.flatnonzero(distance > 1e-12).tolist():
        values = ", ".join(f"{value:g}" for value in program.data[row])
        raise DataError(f"{program.name(row)} is {values}, which is not among `points`. Add it to that support.")
    return np.delete(points, nearest, axis=0)
