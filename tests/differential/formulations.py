"""Seeded random two-stage models through every method and formulation, against CVXPY."""

import itertools
import warnings

import cvxpy as cp
import numpy as np
import pyomo.environ as pyo
import weight_sets as sets
from scipy.stats import t

import pyomo_ucb as ucb
from pyomo_ucb.backends.sppy import import_sppy

METHODS = ("extensive", "lshaped", "ph")
LOWER, UPPER = -1.0, 3.0


class RandomModel:
    """Small whole numbers make it degenerate. The Pyomo form may be badly scaled; CVXPY's never is."""

    def __init__(self, seed):
        self.rng = rng = np.random.default_rng(seed)
        self.seed = seed
        first, second, rows, width = rng.integers(1, [5, 5, 5, 3])

        def numbers(*shape, density=0.7):
            return rng.integers(-3, 4, shape) * (rng.random(shape) < density) * 1.0

        def uncertain(base, chance):
            return base, numbers(*base.shape, width, density=0.4) * (rng.random() < chance) / 2

        self.convex = rng.random() < 0.6
        self.h, self.T = uncertain(2 * numbers(rows), 1), uncertain(numbers(rows, first), 0.5)
        self.c = uncertain(numbers(first), 0.3)
        self.q, self.W = (
            uncertain(each, 0.5 * (not self.convex)) for each in (numbers(second) + 1, numbers(rows, second))
        )
        self.kinds = rng.choice(["<=", ">=", "=="], rows, p=[0.4, 0.4, 0.2])
        self.elastic = rng.random(rows) < rng.choice([0.5, 1.0, 1.0])
        ends = [(0, 6), (-4, 5), (0, None), (None, None), (None, 3), (2, 2)]
        self.x_bounds = [ends[at] for at in rng.choice(6, first, p=[0.35, 0.25, 0.2, 0.1, 0.05, 0.05])]
        self.y_bounds = [ends[at] for at in rng.choice(6, second, p=[0.35, 0.2, 0.25, 0.1, 0.05, 0.05])]
        self.budget = numbers(first) * (rng.random() < 0.5), rng.integers(0, 6)
        self.integer = (rng.random(first) < 0.5) & (rng.random() < 0.2) & [None not in each for each in self.x_bounds]
        count = rng.choice([1, 2, 5, 9, 14, 70], p=[0.03, 0.07, 0.3, 0.3, 0.2, 0.1])
        self.data = rng.uniform(LOWER, UPPER, (count, width)).round(rng.choice([0, 3]))
        self.probabilities = rng.dirichlet(np.full(count, 3)) if rng.random() < 0.2 else np.full(count, 1 / count)
        self.sense, self.creator = rng.choice([1, -1]), rng.random() < 0.3
        spread = rng.choice([0, 0, 3])
        self.row_scale, self.y_scale = (
            10 ** rng.uniform(-spread, spread, rows),
            10 ** rng.uniform(-spread / 2, spread / 2, second),
        )
        self.x_scale = np.where(self.integer, 1.0, 10 ** rng.uniform(-spread / 2, spread / 2, first))
        self.cost_scale = 10 ** rng.uniform(-spread, spread)

    def pyomo(self, row):
        m = pyo.ConcreteModel()
        m.xi = pyo.Param(range(len(row)), mutable=True, initialize=dict(enumerate(row.tolist())))

        def at(part, *index):
            return float(part[0][index]) + sum(
                float(slope) * m.xi[k] for k, slope in enumerate(part[1][index]) if slope
            )

        def variables(name, bounds, scale):
            scaled = {j: tuple(end and end / scale[j] for end in pair) for j, pair in enumerate(bounds)}
            m.add_component(name, var := pyo.Var(list(scaled), bounds=scaled))
            return [float(scale[j]) * var[j] for j in scaled]

        x, y = variables("x", self.x_bounds, self.x_scale), variables("y", self.y_bounds, self.y_scale)
        for j in np.flatnonzero(self.integer):
            m.x[j].domain = pyo.Integers
        m.slack = pyo.Var(np.flatnonzero(self.elastic).tolist(), [1, -1], within=pyo.NonNegativeReals)
        m.rows = pyo.ConstraintList()
        for i, kind in enumerate(self.kinds):
            body = sum(at(self.T, i, j) * v for j, v in enumerate(x)) + sum(
                at(self.W, i, j) * v for j, v in enumerate(y)
            )
            body = float(self.row_scale[i]) * (
                body - at(self.h, i) + (m.slack[i, 1] - m.slack[i, -1] if self.elastic[i] else 0)
            )
            m.rows.add(body <= 0 if kind == "<=" else body >= 0 if kind == ">=" else body == 0)
        m.budget = pyo.Constraint(
            expr=sum(float(a) * v for a, v in zip(self.budget[0], x, strict=True)) <= int(self.budget[1])
        )
        cost = sum(at(self.c, j) * v for j, v in enumerate(x)) + sum(at(self.q, j) * v for j, v in enumerate(y))
        cost = float(self.sense * self.cost_scale) * (cost + 9 * sum(m.slack.values()) + 2)
        m.cost = pyo.Objective(expr=cost, sense=pyo.minimize if self.sense == 1 else pyo.maximize)
        return m

    def problem(self):
        if not self.creator:
            model = self.pyomo(np.zeros(self.data.shape[1]))
            return ucb.annotate(
                model, [model.x], [model.xi], self.data, support=(LOWER, UPPER), probabilities=self.probabilities
            )

        def creator(name):
            model = self.pyomo(self.data[int(name)])
            import_sppy("mpisppy.utils.sputils").attach_root_node(model, 0, [model.x])
            model._mpisppy_probability = self.probabilities[int(name)]
            return model

        named = {"uncertain": ["xi"], "support": (LOWER, UPPER)} if self.convex else {}
        return ucb.from_creator(creator, [str(at) for at in range(len(self.data))], **named)

    def optimum(self, points, risk):
        """The least `risk(z)`, z being the costs at `points`, in the Pyomo form's scale; or the error to expect."""
        count = len(points)
        x = cp.hstack([cp.Variable(integer=bool(flag)) for flag in self.integer])
        y, z = cp.Variable((count, len(self.y_bounds))), cp.Variable(count)
        slack = cp.Variable((count, len(self.kinds)))
        rows = [self.budget[0] @ x <= self.budget[1]]
        for columns, bounds in ((x, self.x_bounds), (y.T, self.y_bounds)):
            for j, (low, high) in enumerate(bounds):
                rows += [columns[j] >= low] if low is not None else []
                rows += [columns[j] <= high] if high is not None else []
        h, T, c, q, W = (
            part[0] + np.moveaxis(part[1] @ points.T, -1, 0) for part in (self.h, self.T, self.c, self.q, self.W)
        )
        for i, kind in enumerate(self.kinds):
            body = (
                T[:, i] @ x + cp.sum(cp.multiply(W[:, i], y), axis=1) - h[:, i] + slack[:, i] * float(self.elastic[i])
            )
            rows.append(body <= 0 if kind == "<=" else body >= 0 if kind == ">=" else body == 0)
        rows.append(z >= c @ x + cp.sum(cp.multiply(q, y), axis=1) + 9 * cp.sum(cp.abs(slack), axis=1) + 2)
        if cp.Problem(cp.Minimize(0), rows).solve(cp.HIGHS) == np.inf:
            return ucb.InfeasibleError
        if (
            cp.Problem(cp.Minimize(cp.sum(z)), [*rows, z >= -1e7, cp.abs(x) <= 1e3]).solve(cp.HIGHS) < np.inf
            and z.value.min() < -9e6
        ):
            return ucb.UnboundedError  # some scenario's recourse, whatever its weight
        objective, more = risk(z)
        problem = cp.Problem(cp.Minimize(objective), rows + more)
        for solver in (cp.HIGHS, cp.CLARABEL):
            try:
                value = problem.solve(solver)
            except cp.SolverError:
                continue
            if problem.status == cp.OPTIMAL:
                return self.sense * self.cost_scale * value
            if problem.status == cp.UNBOUNDED:
                return ucb.UnboundedError
        return None

    def cases(self):
        """(formulation, points, risk) for every formulation that suits the model."""
        data, q, rng = self.data, self.probabilities, self.rng
        count, width = data.shape
        theta, equal = rng.choice([0.3, 1.0]), np.ptp(q) == 0

        def mixed(constraints_of, start=0):
            return lambda z: ((1 - theta) * q @ z[:count] + theta * sets.support(z[start:], constraints_of), [])

        yield ucb.SAA(), data, lambda z: (q @ z, [])
        shapes = [ucb.CVaR(0.7), ucb.TotalVariation(0.4), ucb.WorstCase()]
        shapes += [ucb.PhiDivergence(kind, 0.15) for kind in ("burg", "kl", "chi2", "modified_chi2")]
        for shape in shapes:
            yield ucb.TRO(theta, shape), data, mixed(lambda p, shape=shape: sets.shape_constraints(shape, p, q))
        if equal:
            counts = rng.multinomial(count, q, 400 if count > 50 else 25)
            yield (
                ucb.APUB(0.7, counts=counts),
                data,
                lambda z: (sets.support(z, lambda p: sets.bootstrap_constraints(counts, 0.7, p)), []),
            )
        if (self.creator and not self.convex) or count > 20:
            return
        yield (
            ucb.TRO(theta, ucb.Wasserstein(0.3, 2, True)),
            data,
            mixed(lambda p: sets.transport_constraints(data, q, data, 0.3, 2, p)),
        )
        if self.convex:
            # Under the 1-norm, a convex cost moves each coordinate to an end of the box, or not at all.
            moved = np.unique(
                [point for row in data for point in itertools.product(*((LOWER, v, UPPER) for v in row))], axis=0
            )
            risk = mixed(lambda p: sets.transport_constraints(data, q, moved, 0.3, 1, p), count)
            yield ucb.TRO(theta, ucb.Wasserstein(0.3)), np.vstack([data, moved]), risk
        if self.convex and equal and count > 1:
            half = t.isf(0.1 / width, count - 1) * data.std(axis=0, ddof=1) / np.sqrt(count)
            box = np.clip([data.mean(axis=0) - half, data.mean(axis=0) + half], LOWER, UPPER)
            yield (
                ucb.TRO(theta, ucb.MeanInterval(0.8)),
                np.vstack([data, list(itertools.product(*box.T))]),
                mixed(sets.on_simplex, count),
            )
        if self.convex and equal and width == 1 and count > 2:
            for test in ("ks", "kuiper", "cvm", "watson", "ad"):
                level = {"cvm": 0.2, "watson": 0.15}.get(test, 0.45)

                def dearer_end(z, test=test, level=level):
                    ends = cp.Variable(count + 1)
                    return sets.support(ends, lambda p: sets.fit_constraints(test, level, p)), [
                        ends >= z[1:],
                        ends >= z[:-1],
                    ]

                yield (
                    ucb.RobustSAA(test, threshold=level),
                    np.vstack([[LOWER], np.sort(data, axis=0), [UPPER]]),
                    dearer_end,
                )


def check(seed, most=4):
    """Run a seeded choice of the model's formulations through each method; returns what was expected of each."""
    model, seen = RandomModel(seed), []
    problem, cases = model.problem(), list(model.cases())
    for at in model.rng.permutation(len(cases))[:most]:
        formulation, points, risk = cases[at]
        with warnings.catch_warnings(action="ignore"):
            expected = model.optimum(points, risk)
        if expected is None:  # CVXPY has no solver for it, or no accurate answer
            continue
        seen.append(expected if isinstance(expected, type) else "solved")
        for method in METHODS:
            what = f"seed {seed}, {formulation}, {method}"
            try:
                result = ucb.solve(
                    problem, formulation, method=method, gap=1e-4 if method == "ph" else 1e-6, progress=False
                )
            except ucb.Error as error:
                if expected is ucb.InfeasibleError and isinstance(error, ucb.UnboundedError):
                    # Both can be true: unbounded on the sample, and infeasible elsewhere on the support.
                    assert model.optimum(*cases[0][1:]) is ucb.UnboundedError, f"{what}: {error}"
                    continue
                assert type(error) is expected, f"{what}: expected {expected}, got {error!r}"
                continue
            assert not isinstance(expected, type), f"{what}: expected {expected}, got {result!r}"
            slack = 2e-5 * (abs(expected) + model.cost_scale)
            assert model.sense * (result.bound - expected) <= slack, f"{what}: bound {result.bound} passes {expected}"
            assert model.sense * (result.objective - expected) >= -slack, f"{what}: {result.objective} beats {expected}"
            assert result.status == "optimal" or (method == "ph" and model.integer.any()), (
                f"{what}: {result.status}, gap {result.gap}"
            )
    return seen
