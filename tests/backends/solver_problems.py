"""One set of problems for every solver, each with an optimum that was found without pyomo_ucb."""

import itertools

import cvxpy as cp
import numpy as np
import pyomo.environ as pyo
import pytest
import weight_sets as sets
from common import farmer, mirrored, vendor, vendor_costs, vendor_problem
from nonlinear import DEMANDS, RISKS, curved_optimum, curved_problem

import pyomo_ucb as ucb
from pyomo_ucb.backends.external.solver import NamedSolver

SOURCES = {
    "gurobi": "gurobipy, from PyPI",
    "gurobi_direct_minlp": "gurobipy, from PyPI",
    "cplex": "cplex, from PyPI",
    "xpress": "xpress, from PyPI",
    "scip": "the program scip, from conda-forge",
    "scip_direct": "pyscipopt, from PyPI, with a Pyomo that has scip_direct",
    "cbc": "the program cbc, from Debian's coinor-cbc",
    "glpk": "the program glpsol, from Debian's glpk-utils",
    "ipopt": "the program ipopt, from conda-forge",
    "pounce": "pounce-solver and pyomo-pounce, from PyPI",
    "highs": "highspy, from PyPI",
}
INTEGER_SOLVERS = ["gurobi", "cplex", "xpress", "scip", "scip_direct", "cbc", "glpk"]


def require(solver):
    try:
        NamedSolver(solver, None, print)
    except ucb.SolverError:
        pytest.skip(f"solver={solver!r} needs {SOURCES[solver]}")


def published():
    """Birge and Louveaux's farmer."""
    return farmer(3), ucb.SAA(), -108_390


def maximiser(risk="apub"):
    order, costs = cp.Variable(nonneg=True), cp.Variable(8)
    formulation, constraints_of = RISKS[risk]
    rows = [costs >= order + 4 * cp.pos(DEMANDS - order)]
    least = cp.Problem(cp.Minimize(sets.support(costs, constraints_of)), rows).solve(cp.CLARABEL)
    return mirrored(vendor_problem(DEMANDS)), formulation, -least


def divergence():
    return maximiser("kl")


def ranges():
    """Two-sided rows, an equality, a free and an unused variable, a constant, and decisions with no recourse."""
    m = pyo.ConcreteModel()
    m.demand = pyo.Param(mutable=True, initialize=1)
    m.order, m.unused = pyo.Var(bounds=(-50, 50)), pyo.Var(bounds=(1, 2))
    m.extra, m.surplus = pyo.Var(bounds=(0, 6)), pyo.Var()
    m.balance = pyo.Constraint(expr=m.surplus == m.order + m.extra / 3 - m.demand)
    m.near = pyo.Constraint(expr=(-1, m.order + m.extra / 3 - m.demand, 7))
    m.cost = pyo.Objective(expr=100 + m.order + m.extra / 7 + m.surplus / 11)
    order, extra = cp.Variable(), cp.Variable(8)
    surplus = order + extra / 3 - DEMANDS
    cost = 100 + order + cp.sum(extra / 7 + surplus / 11) / 8
    least = cp.Problem(cp.Minimize(cost), [surplus >= -1, surplus <= 7, extra >= 0, extra <= 6]).solve(cp.CLARABEL)
    return ucb.annotate(m, [m.order, m.unused], [m.demand], DEMANDS), ucb.SAA(), least


def odd_units():
    m, demands = vendor(), 1e6 * DEMANDS
    m.cost.expr = 1e-9 * m.cost.expr
    return vendor_problem(demands, m), ucb.SAA(), 1e-9 * min(vendor_costs(x, demands).mean() for x in demands)


def integer_order():
    m = vendor()
    m.order.domain = pyo.NonNegativeIntegers
    problem = mirrored(vendor_problem(DEMANDS, m))
    return problem, ucb.SAA(), -min(vendor_costs(order, DEMANDS).mean() for order in range(11))


def big_m():
    m = vendor()
    m.open = pyo.Var(within=pyo.Binary)
    m.only_if_open = pyo.Constraint(expr=m.order <= 1e9 * m.open)
    m.cost.expr += 5 * m.open
    least = min(4 * DEMANDS.mean(), *(5 + vendor_costs(order, DEMANDS).mean() for order in DEMANDS))
    return ucb.annotate(m, [m.order, m.open], [m.demand], DEMANDS), ucb.SAA(), least


def integer_recourse():
    sizes, prices = np.array([2, 3, 5]), np.array([2.1, 2.9, 4.6])
    m = pyo.ConcreteModel()
    m.demand = pyo.Param(mutable=True, initialize=1)
    m.buy, m.trucks = pyo.Var(range(3), within=pyo.Binary), pyo.Var(within=pyo.NonNegativeIntegers)
    m.cover = pyo.Constraint(expr=sum(sizes[i] * m.buy[i] for i in m.buy) + 2 * m.trucks >= m.demand)
    m.cost = pyo.Objective(expr=sum(prices[i] * m.buy[i] for i in m.buy) + 5 * m.trucks)
    costs = [
        prices @ buy + 5 * np.ceil(np.maximum(DEMANDS - sizes @ buy, 0) / 2).mean()
        for buy in itertools.product((0, 1), repeat=3)
    ]
    return ucb.annotate(m, [m.buy], [m.demand], DEMANDS), ucb.SAA(), min(costs)


def quadratic():
    formulation, constraints_of = RISKS["apub"]
    return mirrored(curved_problem(lambda short: short**2)), formulation, -curved_optimum(cp.square, constraints_of)


def exponential():
    return curved_problem(pyo.exp), ucb.SAA(), curved_optimum(cp.exp, RISKS["saa"][1])


def integer_quadratic():
    problem = curved_problem(lambda short: short**2)
    problem.model.order.domain = pyo.Integers
    least = min(0.1 * order**2 + (np.maximum(DEMANDS - order, 0) ** 2).mean() for order in range(16))
    return problem, ucb.SAA(), least


def without_optimum(is_feasible, has_ray, domain=pyo.Reals, power=1):
    """Infeasible, unbounded, or infeasible with a ray along which the cost falls. No single row shows it."""
    m = vendor()
    m.order.domain = domain
    m.order.setlb(0)
    m.gift = pyo.Var(bounds=(0, None))
    m.few_gifts = pyo.Constraint(expr=m.gift <= m.order + m.short)
    m.cost.expr = m.order + 4 * m.short**power - (2 if has_ray else 0.5) * m.gift
    if not is_feasible:
        m.left, m.right = pyo.Var(), pyo.Var()
        m.above = pyo.Constraint(expr=m.left + m.right >= m.demand)
        m.below = pyo.Constraint(expr=m.left + m.right <= 5)
    return vendor_problem(DEMANDS, m)


def hard_search():
    """A market split (Cornuéjols and Dawande, 1999): decisions are easy to find, and no search proves one best."""
    weights = np.random.default_rng(0).integers(0, 100, (7, 60))
    m = pyo.ConcreteModel()
    m.target = pyo.Param(range(7), mutable=True, initialize=0)
    m.take, m.over, m.under = (
        pyo.Var(range(60), within=pyo.Binary),
        *(pyo.Var(range(7), bounds=(0, None)) for _ in "ou"),
    )
    m.split = pyo.Constraint(
        range(7),
        rule=lambda m, i: sum(int(weights[i, j]) * m.take[j] for j in m.take) + m.under[i] - m.over[i] == m.target[i],
    )
    m.cost = pyo.Objective(expr=100 + sum(m.over.values()) + sum(m.under.values()))
    targets = np.tile(weights.sum(axis=1) // 2, (2, 1))

    def cost_of(result):
        return 100 + np.abs(weights @ list(result.first_stage.values()) - targets[0]).sum()

    return ucb.annotate(m, [m.take], [m.target], targets), cost_of
