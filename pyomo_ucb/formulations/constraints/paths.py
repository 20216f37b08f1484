"""Paths of decisions from bold to cautious, each from one family of reformulations (Qian's thesis, §5.5)."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, Literal, get_args

import numpy as np
from scipy.special import chdtri

from pyomo_ucb.ambiguity.off_sample.moments import covariance_root
from pyomo_ucb.ambiguity.weights.divergence import PhiDivergence, divergence
from pyomo_ucb.arrays import Floats
from pyomo_ucb.backends.model import Affine, Model, SolverResult
from pyomo_ucb.checks import listing
from pyomo_ucb.errors import ModelError, OptionError
from pyomo_ucb.inputs.decision import checked_decision
from pyomo_ucb.methods.extensive.imposed import Base, Imposed, Switched, with_switches
from pyomo_ucb.methods.extensive.parametric import Family, solve_model
from pyomo_ucb.methods.recourse.continuous import Recourse
from pyomo_ucb.methods.recourse.integer import batch_costs
from pyomo_ucb.methods.run.context import Run
from pyomo_ucb.program.constraints.uncertain_constraints import UncertainConstraints
from pyomo_ucb.program.program import LinearProgram
from pyomo_ucb.program.structure.dependence import direction_batch
from pyomo_ucb.program.units import cost_unit, units_of

PathName = Literal["scenario", "fast", "saa", "phi", "wasserstein", "moment", "polyhedral", "ellipsoid"]
PATHS: tuple[str, ...] = get_args(PathName)
_POINTS = 50


@dataclass(frozen=True)
class Path:
    """`solve(s)` gives the decision for any parameter s; `mesh` is the default list of them."""

    mesh: Floats
    solve: Callable[[float], SolverResult]
    most: float = np.inf  # that a parameter may be


class Paths:
    """The paths of one serial training program. `risk` is 1 - probability, or None for expectation constraints."""

    def __init__(
        self,
        program: LinearProgram,
        marked: UncertainConstraints,
        risk: float | None,
        divergence: Literal["burg", "kl", "chi2", "modified_chi2"],
        anchor: Any,
        run: Run,
    ) -> None:
        self._program, self._marked, self._run = program, marked, run
        self._accuracy = units_of(program).tolerances(run.options.gap).share(0.5).in_units(cost_unit(program))
        self._risk, self._divergence, self._anchor = risk or 0.0, divergence, anchor
        self._chance, self._count, self._sides = risk is not None, len(program), len(marked.sides.rows)

    def obstacle(self, path: str) -> str | None:
        """Why this path cannot serve the model, if it cannot."""
        program, batch = self._program, self._program.batch
        integer = program.first.integer.any() or batch.integer_columns().any()
        conic = path in ("moment", "ellipsoid") or (path == "phi" and not self._chance)
        if not self._chance and path in ("scenario", "fast"):
            return "it is for chance constraints only"
        if integer and (conic or path == "fast"):
            return "it needs continuous variables"
        if self._marked.recourse and path in ("wasserstein", "moment", "polyhedral", "ellipsoid"):
            return f"it needs constraints on the first stage alone, and these hold {listing(self._marked.recourse)}"
        if path not in ("scenario", "fast") and not np.isfinite(self._lines()[:, :, 0]).all():
            return "some scenarios lack the constraints"
        if path == "wasserstein":
            marked = None if program.template is None else program.template.select(self._marked.rows)
            if marked is None or any(marked.maps[name].curved for name in ("technology", "row_lower", "row_upper")):
                return "it needs constraints that are linear in named uncertain Params"
        if self._chance and path in ("saa", "phi"):
            try:
                with_switches(program, self._marked, 0)
            except ModelError as error:
                return str(error).removesuffix(" Give it one.").removesuffix(".").replace("To let", "to let", 1)
        return None

    def get(self, path: str) -> Path:
        if obstacle := self.obstacle(path):
            usable = [other for other in PATHS if not self.obstacle(other)]
            raise ModelError(
                f"The {path} path cannot serve this model: {obstacle}. These can: {', '.join(usable) or 'none'}."
            )
        return getattr(self, f"_{path}")()

    def _lines(self) -> Floats:
        return self._program.cache.get("lines", lambda: self._marked.sides.lines(self._program.batch))

    def _scenario(self) -> Path:
        """s is how many observations, the first ones, have the constraints imposed."""
        imposed, count = Imposed(self._program, self._marked, self._run), self._count
        mesh = np.arange(1.0, count + 1) if count <= 500 else np.unique(np.geomspace(1, count, 300).round())
        return Path(mesh, lambda s: imposed.solve(np.arange(count) < s), count)

    def _fast(self) -> Path:
        """s runs from a safe anchor, at 0, to the decision that meets all the observations, at 1."""
        program, first = self._program, self._program.first
        bold = self._scenario().solve(self._count)
        if bold.values is None:
            return Path(np.ones(1), lambda s: bold)
        end, anchor, recourse = bold.values, self._safe(bold.values), Recourse.of(program, program.batch)

        def solve(s: float) -> SolverResult:
            x = anchor + s * (end - anchor)
            objective = float(first.cost @ x + first.constant + program.probabilities @ batch_costs(recourse, x))
            return SolverResult("optimal", x, objective, objective)

        return Path(np.linspace(0, 1, 11), solve, 1.0)

    def _safe(self, bold: Floats) -> Floats:
        """The user's anchor; else zero, if that is feasible; else a decision with slack to spare on every row."""
        program, first = self._program, self._program.first
        zero = first.tidy(np.zeros(len(first)))
        if self._anchor is not None:
            zero = checked_decision(program, self._anchor)
        is_allowed = first.broken_row(zero, units_of(program).decision, lenient=True) is None
        if is_allowed and np.isfinite(batch_costs(Recourse.of(program, program.batch), zero)).all():
            return zero
        if self._anchor is not None:
            raise OptionError("The anchor must be feasible in every training observation. Choose another.")
        base, spread = Base.of(program, self._marked), self._spread(bold)
        for slack in 3 * 0.5 ** np.arange(6):
            model = base.model.copy()
            finite = np.isfinite(base.bodies.offset)
            model.constrain("chance", (base.bodies + np.tile(slack * spread, self._count))[finite], upper=0.0)
            if (solved := self._unscaled(solve_model(model, self._accuracy))).values is not None:
                return solved.values
        return bold

    def _spread(self, x: Floats) -> Floats:
        """For each side, the scale of its values over the observations at x."""
        values = np.nan_to_num(self._lines() @ np.concatenate([[1.0], x]), neginf=0.0)
        if self._marked.recourse and not self._chance:
            batches = (self._marked.excess(self._program.batch, side) for side in range(self._sides))
            values = np.nan_to_num(
                np.column_stack([batch_costs(Recourse.of(self._program, batch), x) for batch in batches]),
                posinf=0,
                neginf=0,
            )
        spread = values.std(axis=0)
        fallback = np.nan_to_num(self._lines(), neginf=0.0).std(axis=0).sum(axis=1)
        return np.where(spread > 0, spread, np.where(fallback > 0, fallback, 1.0))

    def _unscaled(self, solved: SolverResult) -> SolverResult:
        unit, first = cost_unit(self._program), self._program.first
        x = None if solved.values is None else first.tidy(solved.values[: len(first)])
        return SolverResult(solved.status, x, solved.objective * unit, solved.bound * unit)

    def _family(self, constrain: Callable[[Model, Base, float], None]) -> Callable[[float], SolverResult]:
        base = Base.of(self._program, self._marked)

        def build(strength: float) -> Model:
            model = base.model.copy()
            constrain(model, base, strength)
            return model

        family = Family(build, self._accuracy)
        return lambda strength: self._unscaled(family.solve(strength))

    def _discarding(self) -> Callable[[int], SolverResult]:
        switched, imposed = (
            Switched(self._program, self._marked, self._run),
            Imposed(self._program, self._marked, self._run),
        )

        @cache
        def solve(most: int) -> SolverResult:
            if not most:
                return imposed.solve(np.ones(self._count, dtype=bool))
            kept, proof = switched.solve(most)
            return proof if kept is None else replace(imposed.solve(kept), bound=proof.bound)

        return solve

    def _allowances(self) -> Floats:
        """Shares of the observations that may be violated, from the most that the risk allows to none."""
        return np.unique(np.linspace(0, np.floor(self._risk * self._count + 1e-9), 11).round())[::-1] / self._count

    def _saa(self) -> Path:
        """s is the margin on the sample's share of observations that hold, or on its mean."""
        if self._chance:
            solve, risk = self._discarding(), self._risk
            return Path(
                np.maximum(risk - self._allowances(), 0), lambda s: solve(int((risk - s) * self._count + 1e-7)), risk
            )
        means = np.kron(self._program.probabilities, np.eye(self._sides))
        solve_for = self._family(lambda model, base, s: model.constrain("mean", means @ base.bodies + s, upper=0.0))
        plain = solve_for(0.0).values
        spread = self._spread(np.zeros(len(self._program.first)) if plain is None else plain).max()
        return Path(spread * self._errors(), solve_for)

    def _errors(self) -> Floats:
        """Multiples of a standard deviation that span the error of a mean, with slack for a small held-out part."""
        return 10 * np.linspace(0, 1, _POINTS) ** 1.5 / np.sqrt(self._count)

    def _phi(self) -> Path:
        """s is the radius of the divergence ball."""
        kind, count = self._divergence, self._count
        if self._chance:  # the worst probability of violation depends only on the share of violations
            solve, risk = self._discarding(), self._risk

            def worst(s: float, violated: int) -> float:
                shares = np.array([violated, count - violated]) / count
                return float(PhiDivergence(kind, s).worst_case(np.array([1.0, 0.0]), shares)[0])

            def solve_radius(s: float) -> SolverResult:
                allowed = [most for most in range(int(risk * count + 1e-9) + 1) if worst(s, most) <= risk + 1e-7]
                return solve(allowed[-1]) if allowed else SolverResult("infeasible")

            radii = [
                divergence(kind, np.array([risk, 1 - risk]), np.array([v, 1 - v]))
                for v in np.maximum(self._allowances(), 0.5 / count)
            ]
            return Path(np.unique(radii), solve_radius)
        base = Base.of(self._program, self._marked)

        def solve_ball(s: float) -> SolverResult:
            model = base.model.copy()
            for side in range(self._sides):
                worst_mean = PhiDivergence(kind, s)._bound(
                    model, base.bodies[side :: self._sides], self._program.probabilities
                )
                model.constrain("mean", worst_mean, upper=0.0)
            return self._unscaled(solve_model(model, self._accuracy))

        return Path(self._errors() ** 2 / (1 if kind.endswith("chi2") else 2), solve_ball)

    def _wasserstein(self) -> Path:
        """s is the radius, in the 1-norm on all of space. A chance constraint is kept through its CVaR."""
        program = self._program
        unit_moves = direction_batch(program.require_template("This"), np.eye(len(program.columns)))
        slopes = self._marked.sides.lines(unit_moves).reshape(-1, 1 + len(program.first))

        def constrain(model: Model, base: Base, s: float) -> None:
            rates, steepest = _line(slopes, base.x), model.variables("steepest", self._sides if not self._chance else 1)
            limits = steepest[np.arange(len(rates)) % len(steepest)]
            model.constrain("steepest", Affine.stack([limits - rates, limits + rates]), lower=0.0)
            if not self._chance:
                model.constrain("mean", _line(self._lines().mean(axis=0), base.x) + s * steepest, upper=0.0)
                return
            level, excess = model.variables("value_at_risk"), model.variables("excess", self._count, lower=0.0)
            model.constrain(
                "excess", excess[np.repeat(np.arange(self._count), self._sides)] + level - base.bodies, lower=0.0
            )
            model.constrain("chance", self._risk * level + s * steepest + program.probabilities @ excess, upper=0.0)

        typical = (
            float(
                np.linalg.norm(program.data.std(axis=0)[np.abs(slopes).reshape(len(program.columns), -1).any(axis=1)])
            )
            or 1.0
        )
        reach = 3 * self._risk * np.linspace(0, 1, _POINTS) ** 2 if self._chance else self._errors()
        return Path(typical * reach, self._family(constrain))

    def _moments(self) -> tuple[Floats, list[Floats]]:
        """Each side's mean line, and a root of its covariance."""
        lines = self._lines()
        centred = np.where(np.ptp(lines, axis=0) > 0, lines - lines.mean(axis=0), 0.0)
        scale = max(self._count - 1, 1)
        return lines.mean(axis=0), [covariance_root(side.T @ side / scale) for side in centred.transpose(1, 0, 2)]

    def _deviations(self) -> Callable[[float], SolverResult]:
        """Each side's mean plus so many of its standard deviations is at most 0."""
        means, roots = self._moments()

        def constrain(model: Model, base: Base, multiple: float) -> None:
            deviation = model.variables("deviation", self._sides, lower=0.0)
            for side, root in enumerate(roots):
                if root.size:
                    model.cone("deviation", "second_order", Affine.stack([deviation[side], _line(root.T, base.x)]))
            model.constrain("chance", _line(means, base.x) + multiple * deviation, upper=0.0)

        return self._family(constrain)

    def _moment(self) -> Path:
        """s sizes the moments' region: √(s/n) deviations for the mean, and a share √(2s/n) for the variance."""
        solve, count, risk = self._deviations(), self._count, self._risk / self._sides
        if not self._chance:
            return Path(count * self._errors() ** 2, lambda s: solve(np.sqrt(s / count)))
        width = max(1, *(root.shape[1] for root in self._moments()[1]))
        mesh = 1.5 * chdtri(width * (width + 3) / 2, 0.05) * np.arange(_POINTS) / _POINTS
        return Path(
            mesh, lambda s: solve(np.sqrt(s / count) + np.sqrt((1 - risk) / risk * (1 + np.sqrt(2 * s / count))))
        )

    def _ellipsoid(self) -> Path:
        """s is the squared radius of the ellipsoid of coefficients, in standard deviations."""
        solve, (means, roots) = self._deviations(), self._moments()
        if not self._chance:
            return Path(self._errors() ** 2, lambda s: solve(np.sqrt(s)))
        standard = [(self._lines()[:, side] - means[side]) @ np.linalg.pinv(root).T for side, root in enumerate(roots)]
        content = np.quantile(
            np.max([(each**2).sum(axis=1) for each in standard], axis=0), 1 - self._risk, method="inverted_cdf"
        )
        return Path((content + 20) * np.arange(1, _POINTS + 1) / _POINTS, lambda s: solve(np.sqrt(s)))

    def _polyhedral(self) -> Path:
        """s is the half-width of the box of coefficients, in standard deviations."""
        means, spreads = self._lines().mean(axis=0), self._lines().std(axis=0, ddof=min(1, self._count - 1))

        def constrain(model: Model, base: Base, s: float) -> None:
            size = model.variables("size", len(base.x))
            model.constrain("size", Affine.stack([size - base.x, size + base.x]), lower=0.0)
            model.constrain("chance", _line(means, base.x) + s * _line(spreads, size), upper=0.0)

        widest = (np.abs(self._lines() - means) / np.where(spreads > 0, spreads, np.inf)).max() + 1
        return Path(
            widest * np.linspace(0, 1, _POINTS) ** 1.5 if self._chance else self._errors(), self._family(constrain)
        )


def _line(lines: Floats, x: Affine) -> Affine:
    return lines[:, 1:] @ x + lines[:, 0]
