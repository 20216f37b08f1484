"""Models with hard numbers: big-M switches in both stages, sizes over 12 orders of magnitude, degenerate rows.

Each is a twin of small whole numbers, whose rows, variables and costs are rescaled on the way into Pyomo. The oracle
solves the twin in rational arithmetic. Feasibility, price and bound are checked at every status.
"""

from fractions import Fraction

import numpy as np
import pyomo.environ as pyo
from gmpy2 import mpq

import pyomo_ucb as ucb
from differential.exact import INFINITY, Program, combined

METHODS = ("extensive", "lshaped", "ph")
BOUNDS = [(0, 6), (-4, 5), (0, None), (None, None), (0, 10**9), (2, 2)]
LEEWAY = mpq(1, 10**6)  # by which the twin's rows may be broken


class HardModel:
    """Variables are (bounds, is integer, cost, is first stage). A row is `terms + rate·ξ <= side`, or `==`."""

    SWITCHED_ROWS = (0, 0, 1, 2)  # in the first stage
    EXPONENTS = (3, 5, 6, 7, 8, 9)  # of the Ms
    HAS_M_IN_SIDES = True

    def __init__(self, seed):
        self.rng = rng = np.random.default_rng([13, seed])
        self.variables, self.rows = [], []
        only_switches = rng.random() < 0.15
        first = [self._switch(True) if only_switches else self._quantity(True) for _ in range(rng.integers(1, 4))]
        second = [self._quantity(False) for _ in range(rng.integers(1, 4))]
        penalty = 10 ** int(rng.choice([1, 1, 4, 7, 10, 12]))
        for _ in range(rng.integers(1, 4)):
            self._balance(first + second, penalty)
        if rng.random() < 0.4:
            self.rows.append(({j: self._small() for j in first}, 0, int(rng.integers(0, 6)), False))
        for _ in range(rng.choice(self.SWITCHED_ROWS)):
            self._big_m(first, self._switch(True))
        if rng.random() < 0.3:
            self._big_m(second, self._switch(rng.random() < 0.3))
        for _ in range(rng.choice([0, 1, 2])):
            self._degenerate()
        self.points = np.unique(rng.integers(-4, 25, rng.integers(1, 6))) / 8
        count = int(rng.choice([len(self.points), 9, 70], p=[0.6, 0.3, 0.1]))
        self.which = np.resize(np.arange(len(self.points)), count)
        self._draw_scales()
        self.theta, self.level = [(0, 0.5), (0, 0.5), (0.5, 0.75), (1, 0.5), (1, None)][rng.integers(5)]

    def _small(self):
        return int(self.rng.integers(-3, 4))

    def _add(self, bounds, integer, cost, first):
        self.variables.append((bounds, integer, cost, first))
        return len(self.variables) - 1

    def _quantity(self, first):
        bounds = BOUNDS[self.rng.choice(6, p=[0.25, 0.15, 0.42, 0.05, 0.1, 0.03])]
        cost = self._small() if bounds[1] in (2, 5, 6) or self.rng.random() < 0.1 else int(self.rng.integers(0, 5))
        tiny = 10 ** int(self.rng.choice([0, 4, 8], p=[0.9, 0.05, 0.05]))
        return self._add(bounds, False, mpq(cost, tiny), first)

    def _switch(self, first):
        return self._add((0, 1 if self.rng.random() < 0.9 else 3), True, mpq(int(self.rng.integers(0, 12))), first)

    def _balance(self, variables, penalty):
        rng = self.rng
        terms = {j: self._small() for j in variables if rng.random() < 0.8}
        is_equality = rng.random() < 0.2
        for sign in (-1, 1)[: 1 + is_equality] if rng.random() < 0.8 else ():
            terms[self._add((0, None), False, mpq(penalty if rng.random() < 0.6 else 7), False)] = sign
        self.rows.append((terms, int(rng.integers(1, 4)), self._small(), is_equality))

    def _big_m(self, variables, switch):
        """A row that binds only while the switch is off, or only while it is on."""
        rng, big = self.rng, 10 ** int(self.rng.choice(self.EXPONENTS))
        terms = {int(j): int(rng.choice([1, 1, 2, -1])) for j in rng.choice(variables, rng.integers(1, 3))}
        side = int(rng.choice([0, 0, 1]))
        if not self.HAS_M_IN_SIDES or rng.random() < 0.7:
            self.rows.append(({**terms, switch: -big}, 0, side, False))
        else:
            self.rows.append(({**terms, switch: big}, 0, side + big, False))

    def _degenerate(self):
        """A multiple of a row, the sum of two, or a row of zeros."""
        one, other = (self.rows[at] for at in self.rng.integers(len(self.rows), size=2))
        a, b = [(2, 0), (1, 1), (0, 0)][self.rng.integers(3)]
        terms = {j: a * one[0].get(j, 0) + b * other[0].get(j, 0) for j in {*one[0], *other[0]}}
        self.rows.append((terms, a * one[1] + b * other[1], a * one[2] + b * other[2], one[3] and not b))

    def _draw_scales(self):
        rng = self.rng
        spread = rng.choice([0, 0, 1.5, 3, 6])
        self.row_scale = 10 ** rng.uniform(-spread, spread, len(self.rows))
        units = 10 ** rng.uniform(-spread, spread, len(self.variables))
        self.units = np.where([integer for _, integer, _, _ in self.variables], 1.0, units)
        self.cost_scale = rng.choice([1, -1]) * 10 ** rng.uniform(-6, 6) if rng.random() < 0.6 else 1.0

    def problem(self):
        m = pyo.ConcreteModel()
        m.xi, m.v = pyo.Param(mutable=True, initialize=0), pyo.Var(range(len(self.variables)))
        twin = [float(unit) * m.v[j] for j, unit in enumerate(self.units)]
        for j, (bounds, integer, _, _) in enumerate(self.variables):
            m.v[j].bounds = tuple(end and end / self.units[j] for end in bounds)
            m.v[j].domain = pyo.Integers if integer else pyo.Reals
        m.rows = pyo.ConstraintList()
        for (terms, rate, side, is_equality), scale in zip(self.rows, self.row_scale.tolist(), strict=True):
            body = scale * (sum(a * twin[j] for j, a in terms.items()) + 0 * m.v[0] + (rate * m.xi if rate else 0))
            m.rows.add(body == scale * side if is_equality else body <= scale * side)
        cost = sum(float(each[2]) * variable for each, variable in zip(self.variables, twin, strict=True))
        sense = pyo.minimize if self.cost_scale > 0 else pyo.maximize
        m.cost = pyo.Objective(expr=float(self.cost_scale) * cost, sense=sense)
        first = [m.v[j] for j, each in enumerate(self.variables) if each[3]]
        return ucb.annotate(m, first, [m.xi], self.points[self.which, None])

    def formulation(self):
        if not self.theta:
            return ucb.SAA()
        return ucb.TRO(self.theta, ucb.WorstCase() if self.level is None else ucb.CVaR(self.level))

    def _scenario(self, program, decision, point, leeway=0):
        """Add one scenario to an exact program, and return its cost."""
        forms = [
            decision[j] if first else program.variable(*bounds, integer)
            for j, (bounds, integer, _, first) in enumerate(self.variables)
        ]
        for terms, rate, side, is_equality in self.rows:
            body = combined(*((a, forms[j]) for j, a in terms.items()))
            room = side - rate * mpq(point)
            for sign in (1, -1)[: 1 + is_equality]:
                program.at_most(combined((sign, body)), sign * room + leeway)
        return combined(*((each[2], form) for each, form in zip(self.variables, forms, strict=True)))

    def _risk(self, program, costs):
        shares = [mpq(int(count), len(self.which)) for count in np.bincount(self.which)]
        mean = combined(*zip(shares, costs, strict=True))
        if not self.theta:
            return mean
        level, tail = program.variable(None), []
        for share, cost in zip(shares, costs, strict=True):
            excess = program.variable(0, 0 if self.level is None else None)
            program.at_most(combined((1, cost), (-1, level), (-1, excess)), 0)
            tail.append((self.theta * share / (1 - mpq(self.level or 0)), excess))
        return combined((1 - self.theta, mean), (self.theta, level), *tail)

    def optimum(self):
        program = Program()
        decision = {j: program.variable(*each[0], each[1]) for j, each in enumerate(self.variables) if each[3]}
        costs = [self._scenario(program, decision, point) for point in self.points]
        return program.minimum(self._risk(program, costs))

    def price(self, values, leeway):
        costs, decision = [], {j: {None: value} for j, value in values.items()}
        for point in self.points:
            program = Program()
            costs.append(program.minimum(self._scenario(program, decision, point, leeway)))
        if INFINITY in map(abs, costs):
            return max(costs, key=abs)
        program = Program()
        return program.minimum(self._risk(program, [{None: cost} for cost in costs]))

    def twin_decision(self, result):
        """The decision in the twin's units, at a simple fraction wherever it is within rounding of one."""
        values = {}
        for name, value in result.first_stage.items():
            j = int(name[2:-1])
            (lower, upper), integer, _, _ = self.variables[j]
            exact = Fraction(value * self.units[j])
            simple = exact.limit_denominator(10**4)
            values[j] = mpq(simple if abs(simple - exact) <= 1e-10 * max(1, abs(exact)) else exact)
            assert not integer or value == round(value), f"{name} is not whole"
            assert (lower is None or values[j] >= lower) and (upper is None or values[j] <= upper), f"{name} is outside"
        return values


def assert_right(model, result, optimum, gap):
    objective, bound = result.objective / model.cost_scale, result.bound / model.cost_scale
    decision = model.twin_decision(result)
    smallest = float(min([1, *(abs(each[2]) for each in model.variables if each[2])]))
    terms = sum(abs(float(model.variables[j][2] * value)) for j, value in decision.items())
    slack = 2e-6 * (abs(objective) + smallest) + 1e-10 * terms
    least, most = (float(model.price(decision, leeway)) for leeway in (LEEWAY, 0))
    assert least < INFINITY, "the decision is infeasible"
    assert least - slack <= objective <= most + slack, f"the objective {objective} is not the price {most}"
    assert objective >= optimum - slack, f"the objective {objective} beats the optimum {optimum}"
    allowed = 2e-6 * (abs(optimum) + smallest) + 1e-10 * terms if optimum > -INFINITY else 0
    assert bound <= optimum + allowed, f"the bound {bound} passes {optimum}"
    if result.status == "optimal":
        assert objective <= optimum + slack + gap * abs(objective), f"{objective} is called optimal beside {optimum}"


def check(seed, methods=METHODS, family=HardModel, **options):
    """One model by every method, and by one of them stopped early. Returns how each solve ended.

    A solve that takes over a minute is checked as far as it got, and counts as open.
    """
    options = {"time_limit": 60, **options}
    model = family(seed)
    problem, optimum, seen = model.problem(), float(model.optimum()), []
    early = methods[seed % len(methods)], {"max_iterations": 1 + seed % 2}
    for method, limit in (*((method, {}) for method in methods), early):
        gap = 1e-4 if method == "ph" else 1e-6
        try:
            try:
                result = ucb.solve(
                    problem, model.formulation(), method=method, gap=gap, progress=False, **limit, **options
                )
            except (ucb.InfeasibleError, ucb.UnboundedError) as error:
                expected = INFINITY if isinstance(error, ucb.InfeasibleError) else -INFINITY
                assert optimum == expected, f"{error!r}, though the optimum is {optimum}"
                seen.append(type(error).__name__)
            except ucb.SolverError as error:
                seen.append("stopped without a decision" if limit else f"refused by {method} ({str(error)[:50]})")
            else:
                assert optimum < INFINITY, "it is infeasible"
                assert_right(model, result, optimum, gap)
                is_heuristic = method == "ph" and any(each[1] for each in model.variables)
                is_open = result.status != "optimal" and not (limit or is_heuristic)
                seen.append(f"open after {method}" if is_open else result.status)
        except AssertionError as error:
            raise AssertionError(f"seed {seed}, {method} {limit}: {error}") from None
    return seen
