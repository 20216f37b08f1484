"""Random planning models with switches or simple recourse, against an extensive form that is built independently."""

import numpy as np
import pyomo.environ as pyo

import pyomo_ucb as ucb
from benchmarks.everyday_rivals import by_highs, extensive_form

FORMULATIONS = (
    ucb.SAA(),
    ucb.APUB(0.8, 40),
    ucb.TRO(0.5, ucb.CVaR(0.7)),
    ucb.TRO(1, ucb.WorstCase()),
    ucb.APUB(0.9, 1200),
)
SITES = range(3)


def _related(rng, body, side):
    return [body == side, body <= side, body >= side][rng.integers(3)]


def _first_stage(m, rng):
    """Switches, counts and amounts. Each amount may be tied to its switch, and all of them share a budget."""
    m.on = pyo.Var(SITES, within=pyo.Binary)
    m.count = pyo.Var(SITES, within=pyo.Integers, bounds=(int(rng.choice([0, 0, -2])), rng.choice([None, 4])))
    m.amount = pyo.Var(SITES, bounds=(float(rng.choice([0, 0, 0, -1])), None))
    for s in SITES:
        m.rules.add(m.amount[s] <= rng.choice([8, 300, 20_000]) * (m.on[s] if rng.random() < 0.8 else 1))
        if rng.random() < 0.3:
            m.rules.add(m.amount[s] >= 3 * m.on[s])
    spent = sum(rng.uniform(2, 15) * m.on[s] + rng.uniform(1, 4) * (m.count[s] + m.amount[s]) for s in SITES)
    m.rules.add(spent <= rng.uniform(20, 90))
    return spent, [m.on, m.count, m.amount]


def _simple_recourse(m, rng):
    """Blocks of random rows, each of which sees one linear form. Dear slacks keep most of them feasible."""
    forms = [*m.on.values(), *m.count.values(), *m.amount.values()]
    forms += [4 * m.count[0] + 6 * m.count[1], m.count[2] - 2 * m.on[0], m.amount[0] + 0.7 * m.amount[1]]
    is_integer, cost = rng.random() < 0.2, 0
    for _ in range(rng.integers(2, 7)):
        tender, own = forms[rng.integers(len(forms))], [m.y.add() for _ in range(rng.integers(1, 3))]
        for y in own:
            y.domain = pyo.Integers if is_integer else pyo.Reals
            y.bounds = float(rng.choice([0, 0, -3])), float(rng.choice([5, 12]))
            cost += (rng.uniform(-6, 3) + int(rng.random() < 0.2) * m.xi[rng.integers(4)]) * y
        for _ in range(rng.integers(1, 3)):
            factor = m.xi[rng.integers(4)] / 4 if rng.random() < 0.1 else rng.choice([-2, -1, -1, 1, 0])
            body = factor * tender + rng.choice([1, 2]) * own[0] + sum(rng.integers(-1, 3) * y for y in own[1:])
            for sign in (1, -1) if rng.random() < 0.85 else ():
                slack = m.y.add()
                slack.domain = pyo.NonNegativeIntegers if is_integer else pyo.NonNegativeReals
                body, cost = body + sign * slack, cost + rng.uniform(3, 12) * slack
            m.rules.add(_related(rng, body, m.xi[rng.integers(4)] - rng.choice([0, 0, 4])))
    return cost


def _switched_recourse(m, rng):
    """Flows from switched sites to four customers, who may carry stock from one to the next."""
    flows, cost = [[m.y.add() for _ in range(4)] for _ in SITES], 0
    for s, own in enumerate(flows):
        capacity = [rng.choice([6, 25, 3000]) * m.on[s], m.amount[s], 7 * m.count[s], m.amount[s] + m.count[s]]
        m.rules.add(sum(own) <= capacity[rng.integers(4)] + rng.choice([0, 0, 0, 2]))
        for y in own:
            y.bounds = float(rng.choice([0] * 9 + [-1])), rng.choice([None, None, 5])
            cost += rng.uniform(-2, 5) * y
    carried = 0
    for customer in range(4):
        short, stock = m.y.add(), m.y.add()
        short.bounds, stock.bounds = (0, rng.choice([None] * 5 + [4])), (0, rng.choice([None, 0]))
        supply = sum((m.xi[0] / 5 if rng.random() < 0.1 else 1) * own[customer] for own in flows) + short
        body = supply + carried - stock if rng.random() < 0.5 else supply
        m.rules.add(_related(rng, body, m.xi[customer] - rng.choice([0, 0, 3])))
        cost, carried = cost + rng.uniform(6, 14) * short + rng.uniform(0, 1) * stock, stock
    return cost


def random_problem(seed):
    rng, m = np.random.default_rng(seed), pyo.ConcreteModel()
    m.xi, m.y, m.rules = pyo.Param(range(4), mutable=True, initialize=1), pyo.VarList(), pyo.ConstraintList()
    spent, first_stage = _first_stage(m, rng)
    cost = spent + (_switched_recourse if seed % 2 else _simple_recourse)(m, rng)
    m.rules.add(sum(m.xi.values()) * m.on[0] <= 40)
    sense, unit = rng.choice([1, -1]), 10.0 ** rng.choice([0, 0, -3, 4])
    m.cost = pyo.Objective(expr=sense * unit * cost, sense=pyo.minimize if sense > 0 else pyo.maximize)
    data = rng.uniform(0.5, 9, (rng.choice([3, 9, 17]), 4)).round(rng.choice([0, 2]))
    return ucb.annotate(m, first_stage, [m.xi], data), int(sense), unit


def check(seed, methods=("auto", "lshaped")):
    """L-shaped has no other method to fall back on, unless the recourse has integers. Returns how each solve ended."""
    (problem, sense, unit), formulation = random_problem(seed), FORMULATIONS[seed // 2 % len(FORMULATIONS)]
    form = extensive_form(problem, formulation)
    exact, seen = by_highs(form, 1e-7, np.inf, tolerance=1e-8), []
    for method in methods:
        where = f"seed {seed}, {method}"
        is_alone = method != "auto" and not any(y.is_integer() for y in problem.model.y.values())
        try:
            result = ucb.solve(
                problem, formulation, method=method, fallback=not is_alone, certify=False, progress=False
            )
        except ucb.InfeasibleError:
            assert not exact.is_proved, f"{where}: it is feasible, at {exact.objective}"
            seen.append("infeasible")
            continue
        except ucb.SolverError:
            assert is_alone and not exact.is_proved, f"{where}: it failed"
            seen.append("refused as it found no decision")
            continue
        assert exact.is_proved, f"{where}: it is infeasible"
        slack = 2e-6 * abs(exact.objective) + 1e-5 * unit + 2e-6
        best_bound = max(sense * bound for bound in [result.bound, *(step[3] for step in result.history)])
        assert best_bound <= exact.objective + slack, f"{where}: the bound {best_bound} passes {exact.objective}"
        assert sense * result.objective >= exact.bound - slack, f"{where}: {result.objective} beats {exact.bound}"
        seen.append("optimal" if result.status == "optimal" else f"open after {method}")
    return seen
