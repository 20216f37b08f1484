"""Families of integer models, beside the public instances."""

import numpy as np
import pyomo.environ as pyo

import pyomo_ucb as ucb


def unit_commitment(units, hours, scenarios, ramps=False):
    """Units are switched on ahead, and stay on for three hours. Their output follows the uncertain load."""
    rng, m, times = np.random.default_rng(0), pyo.ConcreteModel(), range(hours)
    most = rng.uniform(50, 400, units)
    least, fuel = most * rng.uniform(0.2, 0.5, units), rng.uniform(15, 60, units)
    idling, starting = most * rng.uniform(2, 8, units), most * rng.uniform(10, 40, units)
    m.slots = pyo.Set(initialize=[(unit, hour) for unit in range(units) for hour in times])
    m.demand = pyo.Param(times, mutable=True, initialize=1)
    m.on, m.start = pyo.Var(m.slots, within=pyo.Binary), pyo.Var(m.slots, bounds=(0, 1))
    m.output, m.shed, m.spilt = (pyo.Var(index, bounds=(0, None)) for index in (m.slots, times, times))
    m.rules = pyo.ConstraintList()
    for g, t in m.slots:
        m.rules.add(m.start[g, t] >= m.on[g, t] - (m.on[g, t - 1] if t else 0))
        m.rules.add(sum(m.start[g, before] for before in range(max(0, t - 2), t + 1)) <= m.on[g, t])
        m.rules.add(m.output[g, t] <= most[g] * m.on[g, t])
        m.rules.add(m.output[g, t] >= least[g] * m.on[g, t])
        if ramps and t:
            m.rules.add((-0.55 * most[g], m.output[g, t] - m.output[g, t - 1], 0.55 * most[g]))
    for t in times:
        m.rules.add(sum(m.output[g, t] for g in range(units)) + m.shed[t] - m.spilt[t] == m.demand[t])
    running = sum(idling[g] * m.on[g, t] + starting[g] * m.start[g, t] + fuel[g] * m.output[g, t] for g, t in m.slots)
    m.cost = pyo.Objective(expr=running + 1000 * sum(m.shed.values()) + 10 * sum(m.spilt.values()))
    usual = most.sum() * (0.55 + 0.2 * np.sin(np.arange(hours) * np.pi / 12))
    return ucb.annotate(m, [m.on, m.start], [m.demand], usual * rng.lognormal(0, 0.07, (scenarios, hours)))


def facilities(sites, clients, scenarios, whole=False):
    """Sites of limited capacity are opened ahead. With `whole`, a client's demand cannot be split."""
    rng, m, places, people = np.random.default_rng(0), pyo.ConcreteModel(), range(sites), range(clients)
    usual, capacity = rng.uniform(5, 35, clients), rng.uniform(10, 160, sites)
    capacity *= 3 * usual.sum() / capacity.sum()
    fee = rng.uniform(0, 90, sites) + rng.uniform(100, 110, sites) * capacity**0.5
    distance = 10 * np.linalg.norm(rng.random((clients, 1, 2)) - rng.random((sites, 2)), axis=2)
    m.demand, m.opened = pyo.Param(people, mutable=True, initialize=1), pyo.Var(places, within=pyo.Binary)
    domain = pyo.Binary if whole else pyo.UnitInterval
    m.sent, m.lost = pyo.Var(people, places, within=domain), pyo.Var(people, within=domain)
    m.rules = pyo.ConstraintList()
    for c in people:
        m.rules.add(sum(m.sent[c, s] for s in places) + m.lost[c] == 1)
    for s in places:
        m.rules.add(sum(m.demand[c] * m.sent[c, s] for c in people) <= capacity[s] * m.opened[s])
    serving = sum(m.demand[c] * (sum(distance[c, s] * m.sent[c, s] for s in places) + 40 * m.lost[c]) for c in people)
    m.cost = pyo.Objective(expr=sum(fee[s] * m.opened[s] for s in places) + serving)
    demands = np.maximum(1, (usual * rng.lognormal(0, 0.3, (scenarios, clients))).round())
    return ucb.annotate(m, [m.opened], [m.demand], demands)
