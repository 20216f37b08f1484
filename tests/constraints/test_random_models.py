"""Random models in awkward units, by every method, against an extensive form that is built here."""

import cvxpy as cp
import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_ucb as ucb

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning:cvxpy")
COUNT = 14


def written(numbers, x, y, d, total):
    """The cost, the ordinary inequalities and the two marked g, for Pyomo or for CVXPY. Each is to be at most 0."""
    cost, technology, recourse, marked, kinds = numbers
    yields = d[1] if kinds[0] else 1.0
    rows = [d[i] - total(technology[i] * x[j] for j in (i, 2)) - yields * y[i] - recourse[i] * y[2] for i in range(2)]
    rows += [y[0] - 0.8 * x[2]] * int(kinds[1])  # so that some decisions have no recourse
    first = total(marked[0, j] * y[j] for j in range(3)) * float(kinds[2]) + d[0] - x[0] - 0.3 * x[1]
    second = total(marked[1, j] * y[j] for j in range(3)) + 0.1 * x[2] * d[1] - 0.6
    return total(cost[j] * x[j] + cost[3 + j] * y[j] for j in range(3)), rows, (first, second)


def reference(numbers, data, level):
    x, threshold = cp.Variable(3, nonneg=True), cp.Variable()
    scenarios = [written(numbers, x, cp.Variable(3, bounds=[0, 2]), d, sum) for d in data]
    first, second = (cp.hstack([each[2][at] for each in scenarios]) for at in range(2))
    rows = [row <= 0 for each in scenarios for row in each[1]]
    rows += [cp.mean(second) <= 0, threshold + cp.mean(cp.pos(first - threshold)) / (1 - level) <= 0]
    problem = cp.Problem(cp.Minimize(sum(each[0] for each in scenarios) / len(data)), rows)
    return problem.solve(solver="HIGHS")


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.long) for seed in range(1, 30))])
def test_the_methods_agree_with_the_reference(seed):
    random = np.random.default_rng(seed)
    parts = (
        random.uniform(0.5, 3, 6),
        random.uniform(0.3, 1, 2),
        random.uniform(0, 1, 2),
        random.uniform(-0.5, 1, (2, 3)),
    )
    numbers, data = (*parts, random.random(3) < 0.6), random.lognormal(0, 0.4, (COUNT, 2))
    quantity, money, service = 10.0 ** random.choice([-3, 0, 0, 4], 3)
    m = pyo.ConcreteModel()
    m.d = pyo.Param(range(2), mutable=True, initialize=1.0)
    m.x, m.y = pyo.Var(range(3), bounds=(0, None)), pyo.Var(range(3), bounds=(0, 2 * quantity))
    x, y = ([each / quantity for each in variable.values()] for variable in (m.x, m.y))
    cost, rows, marked = written(numbers, x, y, m.d, sum)
    m.rows = pyo.Constraint(range(len(rows)), rule=lambda m, i: quantity * rows[i] <= 0)
    m.first, m.second = (pyo.Constraint(expr=service * g <= 0) for g in marked)
    m.cost = pyo.Objective(expr=money * cost)
    problem = ucb.annotate(m, [m.x], [m.d], data, cvar={m.first: 0.7}, expectation=[m.second])
    right = money * reference(numbers, data, 0.7)
    for method in ("extensive", "lshaped", "ph"):
        if np.isinf(right):
            with pytest.raises(ucb.InfeasibleError):
                ucb.solve(problem, method=method)
            continue
        result = ucb.solve(problem, method=method, fallback=method == "ph")
        assert (result.status, result.objective) == ("optimal", pytest.approx(right, rel=3e-6)), method
        assert all(level.is_met for level in ucb.evaluate(problem, result).service_levels), method
