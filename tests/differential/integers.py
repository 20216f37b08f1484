"""Random models with integer recourse, by decomposition, against the extensive form."""

import numpy as np
import pyomo.environ as pyo

import pyomo_ucb as ucb

FIRST_STAGES = ("binary", "integer", "mixed", "continuous")
RECOURSES = ("assignment", "listed", "lots", "divisible")
FORMULATIONS = (
    ucb.SAA(),
    ucb.APUB(0.8, 40),
    ucb.APUB(),
    ucb.TRO(0.5, ucb.CVaR(0.7)),
    ucb.TRO(1, ucb.WorstCase()),
    ucb.TRO(0.7, ucb.TotalVariation(0.3)),
    ucb.TRO(1, ucb.PhiDivergence("kl", 0.1)),
)


def random_problem(seed):
    """Sites get capacity, and clients with uncertain loads and prices are then served from them."""
    rng = np.random.default_rng(seed)
    first, recourse = FIRST_STAGES[seed % 4], RECOURSES[seed // 4 % 4]
    sites, clients = range(rng.integers(2, 4 if recourse == "listed" else 6)), range(rng.integers(2, 6))
    load_unit, cost_unit = (10.0 ** rng.choice([0, 0, 0, -3, 4]) for _ in range(2))
    m = pyo.ConcreteModel()
    m.load_of, m.price = (pyo.Param(clients, mutable=True, initialize=1) for _ in range(2))
    capacity, building = _first_stage(m, rng, first, sites)
    domain = {"lots": pyo.Integers, "divisible": pyo.Reals}.get(recourse, pyo.Binary)
    lots = 3 if recourse == "lots" else 1
    m.serve = pyo.Var(clients, sites, within=domain, bounds=(0, lots))
    m.refuse = pyo.Var(clients, within=domain, bounds=(0, lots * int(rng.random() < 0.8)))
    may_overflow = recourse != "listed" and rng.random() < 0.5
    m.overflow = pyo.Var(sites if may_overflow else (), bounds=(0, None if rng.random() < 0.7 else 3 * load_unit))
    m.served = pyo.Constraint(clients, rule=lambda m, c: sum(m.serve[c, :]) + m.refuse[c] == lots)
    sign = rng.choice([1, -1])

    @m.Constraint(sites)
    def fits(m, s):
        used = sum(load_unit * m.load_of[c] / lots * m.serve[c, s] for c in clients)
        excess = used - load_unit * capacity[s] - (m.overflow[s] if may_overflow else 0)
        return excess <= 0 if sign > 0 else -excess >= 0

    serving = sum((rng.uniform(0, 9) - m.price[c]) * m.serve[c, s] for c, s in m.serve)
    penalties = sum(rng.uniform(0, 20) * each for each in m.refuse.values()) + 4 / load_unit * sum(m.overflow.values())
    cost = building + serving + penalties + rng.choice([0, 30])
    if rng.random() < 0.2:
        cost += 0.05 * m.price[0] * capacity[0]
    sense = rng.choice([1, -1])
    m.cost = pyo.Objective(expr=sense * cost_unit * cost, sense=pyo.minimize if sense > 0 else pyo.maximize)
    rows = rng.integers(2, 8) if rng.random() < 0.8 else 20
    data = np.hstack([rng.uniform(1, 9, (rows, len(clients))), rng.uniform(0, 12, (rows, len(clients)))])
    return ucb.annotate(m, [m.build], [m.load_of, m.price], data.round(rng.choice([0, 3])))


def _first_stage(m, rng, kind, sites):
    """Each site's capacity, and what all of it costs. The second half of `build` are switches for the first."""
    count = len(sites)
    m.build = pyo.Var(range(2 * count if kind == "mixed" else count), bounds=(0, 1))
    for at, variable in m.build.items():
        if kind == "binary" or at >= count:
            variable.domain = pyo.Binary
        elif kind == "integer":
            variable.domain, variable.bounds = pyo.Integers, (0, 3)
        elif rng.random() < 0.5:
            variable.setub(None)
    if kind == "mixed":
        m.switched = pyo.Constraint(sites, rule=lambda m, s: m.build[s] <= 1.5 * m.build[count + s])
    if rng.random() < 0.4:
        m.budget = pyo.Constraint(expr=sum(m.build[s] for s in sites) <= count - 0.5)
    share = 0.4 if kind == "integer" else 1.0
    capacity = [share * rng.uniform(6, 20) * m.build[s] for s in sites]
    return capacity, sum(share * rng.uniform(2, 12) * variable for variable in m.build.values())


def check(seed, methods=("lshaped", "ph")):
    """Each method to the end, and one stopped early. Returns how each solve ended."""
    problem, formulation = random_problem(seed), FORMULATIONS[seed % len(FORMULATIONS)]

    def solved(**options):
        try:
            return ucb.solve(problem, formulation, certify=False, progress=False, **options)
        except ucb.InfeasibleError:
            return None

    exact, seen = solved(method="extensive", gap=1e-5), []
    trials = [{"method": method, "gap": 1e-2 if method == "ph" else 1e-5} for method in methods]
    for options in (*trials, {"method": ("lshaped", "auto", "ph")[seed % 3], "max_iterations": 3}):
        result, where = solved(**options), f"seed {seed}, {options}"
        assert (result is None) == (exact is None), f"{where}: only one of the two finds it infeasible"
        if result is None:
            seen.append("infeasible")
            continue
        sense, slack = 1 if result.sense == "minimize" else -1, 2e-6 * np.abs(exact.costs).max()
        best_bound = max(sense * step[3] for step in [*result.history, [0, 0, 0, result.bound]])
        assert best_bound <= sense * exact.objective + slack, f"{where}: {best_bound} passes {exact.objective}"
        assert sense * result.objective >= sense * exact.bound - slack, f"{where}: {result.objective} beats the optimum"
        is_open = result.status != "optimal" and "max_iterations" not in options
        is_helped = any("went on" in note for note in result.notes)
        seen.append(f"open after {options['method']}" if is_open else "helped" if is_helped else result.status)
    return seen
