"""Small planning models with integers, as an analyst would write them. Each takes its sizes and a seed."""

import numpy as np
import pyomo.environ as pyo

import pyomo_ucb as ucb

AMOUNT, COUNT = pyo.NonNegativeReals, pyo.NonNegativeIntegers


def sample(rng, means, observations, spread=0.25):
    """Skewed observations around the means, with a factor that all columns share."""
    shared = rng.gamma(40, 1 / 40, (observations, 1))
    return np.ravel(means) * shared * rng.gamma(spread**-2, spread**2, (observations, np.size(means)))


def miles(rng, origins, destinations):
    here, there = rng.random((origins, 2)), rng.random((destinations, 2))
    return np.abs(here[:, None] - there).sum(axis=2)


def case_packs(products=120, observations=100, seed=0):
    """Products are ordered by the case, within a budget and a shelf. Leftovers and shortages both cost."""
    rng, m, items = np.random.default_rng(seed), pyo.ConcreteModel(), range(products)
    pack, usual = rng.choice([4, 6, 12], products), rng.uniform(8, 60, products)
    price, volume = rng.uniform(1, 9, products).round(2), rng.uniform(0.5, 3, products).round(1)
    penalty = (price * rng.uniform(1.5, 3, products)).round(2)
    m.demand, m.cases = pyo.Param(items, mutable=True, initialize=0), pyo.Var(items, within=COUNT)
    m.over, m.under = pyo.Var(items, within=AMOUNT), pyo.Var(items, within=AMOUNT)
    spent = sum(price[i] * pack[i] * m.cases[i] for i in items)
    m.budget = pyo.Constraint(expr=spent <= round(0.75 * price @ usual))
    m.shelf = pyo.Constraint(expr=sum(volume[i] * pack[i] * m.cases[i] for i in items) <= round(0.75 * volume @ usual))
    m.stock = pyo.Constraint(items, rule=lambda m, i: pack[i] * m.cases[i] - m.over[i] + m.under[i] == m.demand[i])
    m.cost = pyo.Objective(expr=spent + sum(0.2 * price[i] * m.over[i] + penalty[i] * m.under[i] for i in items))
    return ucb.annotate(m, [m.cases], [m.demand], rng.poisson(sample(rng, usual, observations)))


def rota(observations=104, seed=0):
    """Nurses work three, four or five days in a row on one shift. Limited overtime, then an agency, fills the gaps."""
    rng, m = np.random.default_rng(seed), pyo.ConcreteModel()
    slots = [(day, shift) for day in range(7) for shift in range(3)]
    pay = {(*slot, days): 90 + (200 + 25 * slot[1]) * days for slot in slots for days in (3, 4, 5)}
    m.need, m.nurses = pyo.Param(slots, mutable=True, initialize=0), pyo.Var(list(pay), within=COUNT)
    m.overtime, m.agency = pyo.Var(slots, bounds=(0, 3)), pyo.Var(slots, within=AMOUNT)

    @m.Constraint(slots)
    def covered(m, day, shift):
        present = sum(
            m.nurses[start, shift, days] for start, own, days in pay if own == shift and (day - start) % 7 < days
        )
        return present + m.overtime[day, shift] + m.agency[day, shift] >= m.need[day, shift]

    part_time = sum(m.nurses[pattern] for pattern in pay if pattern[2] < 5)
    m.mostly_full_time = pyo.Constraint(expr=part_time <= 0.3 * sum(m.nurses.values()))
    wages = sum(pay[pattern] * m.nurses[pattern] for pattern in pay)
    m.cost = pyo.Objective(expr=wages + 340 * sum(m.overtime.values()) + 560 * sum(m.agency.values()))
    usual = np.outer(rng.uniform(0.7, 1.2, 7), [34, 26, 15])
    return ucb.annotate(m, [m.nurses], [m.need], sample(rng, usual, observations, 0.15).round(1))


def minimum_lots(products=40, observations=80, seed=0):
    """A product is not bought at all, or in at least a minimum lot, for a fee. The budget is shared."""
    rng, m, items = np.random.default_rng(seed), pyo.ConcreteModel(), range(products)
    usual, price = rng.uniform(30, 200, products), rng.uniform(2, 12, products).round(2)
    least, resale = (usual * rng.uniform(0.6, 1.2, products)).round(), price * rng.uniform(1.5, 2.1, products)
    m.demand, m.bought = pyo.Param(items, mutable=True, initialize=0), pyo.Var(items, within=pyo.Binary)
    m.lot, m.sold, m.cleared = (pyo.Var(items, within=AMOUNT) for _ in range(3))
    m.at_least = pyo.Constraint(items, rule=lambda m, i: m.lot[i] >= least[i] * m.bought[i])
    m.at_most = pyo.Constraint(items, rule=lambda m, i: m.lot[i] <= 10_000 * m.bought[i])
    spent = sum(price[i] * m.lot[i] + 60 * m.bought[i] for i in items)
    m.budget = pyo.Constraint(expr=spent <= round(0.5 * price @ usual))
    m.split = pyo.Constraint(items, rule=lambda m, i: m.sold[i] + m.cleared[i] == m.lot[i])
    m.wanted = pyo.Constraint(items, rule=lambda m, i: m.sold[i] <= m.demand[i])
    income = sum(resale[i] * m.sold[i] + 0.3 * price[i] * m.cleared[i] for i in items)
    m.profit = pyo.Objective(expr=income - spent, sense=pyo.maximize)
    return ucb.annotate(m, [m.bought, m.lot], [m.demand], sample(rng, usual, observations, 0.35))


def plants(sites=12, markets=30, observations=30, seed=0):
    """Plants are built and sized, with a size of at most M if built. Sales then earn a margin."""
    rng, m, places, buyers = np.random.default_rng(seed), pyo.ConcreteModel(), range(sites), range(markets)
    usual, margin = rng.uniform(20, 90, markets), 30 - 18 * miles(rng, sites, markets)
    fee, rate = rng.uniform(900, 1800, sites).round(), rng.uniform(3, 6, sites).round(1)
    m.demand, m.built = pyo.Param(buyers, mutable=True, initialize=0), pyo.Var(places, within=pyo.Binary)
    m.size, m.sent = pyo.Var(places, within=AMOUNT), pyo.Var(places, buyers, within=AMOUNT)
    m.only_if_built = pyo.Constraint(places, rule=lambda m, p: m.size[p] <= 5000 * m.built[p])
    m.capacity = pyo.Constraint(places, rule=lambda m, p: sum(m.sent[p, :]) <= m.size[p])
    m.market = pyo.Constraint(buyers, rule=lambda m, b: sum(m.sent[:, b]) <= m.demand[b])
    building = sum(fee[p] * m.built[p] + rate[p] * m.size[p] for p in places)
    m.profit = pyo.Objective(expr=sum(margin[at] * m.sent[at] for at in m.sent) - building, sense=pyo.maximize)
    return ucb.annotate(m, [m.built, m.size], [m.demand], sample(rng, usual, observations))


def depots(sites=15, towns=40, observations=40, seed=0):
    """Depots of a given size are leased. Each town must get at least its demand, if need be from a courier."""
    rng, m, places, buyers = np.random.default_rng(seed), pyo.ConcreteModel(), range(sites), range(towns)
    usual, haul = rng.uniform(5, 50, towns), 2 + 12 * miles(rng, sites, towns)
    size, lease = (usual.sum() * rng.uniform(0.25, 0.7, sites)).round(), rng.uniform(500, 1000, sites).round()
    m.demand, m.leased = pyo.Param(buyers, mutable=True, initialize=0), pyo.Var(places, within=pyo.Binary)
    m.sent, m.courier = pyo.Var(places, buyers, within=AMOUNT), pyo.Var(buyers, within=AMOUNT)
    m.met = pyo.Constraint(buyers, rule=lambda m, b: sum(m.sent[:, b]) + m.courier[b] >= m.demand[b])
    m.capacity = pyo.Constraint(places, rule=lambda m, p: size[p] * m.leased[p] >= sum(m.sent[p, :]))
    hauling = sum(haul[at] * m.sent[at] for at in m.sent) + 45 * sum(m.courier.values())
    m.cost = pyo.Objective(expr=sum(lease[p] * m.leased[p] for p in places) + hauling)
    return ucb.annotate(m, [m.leased], [m.demand], sample(rng, usual, observations).round())


def lot_sizing(products=2, weeks=10, observations=50, seed=0, flexible=False):
    """Setups are planned ahead, and unmet demand waits. With `flexible`, the lots follow the demand."""
    rng, m = np.random.default_rng(seed), pyo.ConcreteModel()
    slots = [(item, week) for item in range(products) for week in range(weeks)]
    usual, setup = rng.uniform(30, 110, (products, weeks)), rng.uniform(150, 450, products).round()
    line = round(2.2 * usual.sum() / weeks)
    m.demand, m.run = pyo.Param(slots, mutable=True, initialize=0), pyo.Var(slots, within=pyo.Binary)
    m.lot, m.held, m.owed = (pyo.Var(slots, within=AMOUNT) for _ in range(3))
    m.only_if_run = pyo.Constraint(slots, rule=lambda m, i, t: m.lot[i, t] <= line * m.run[i, t])
    m.line = pyo.Constraint(range(weeks), rule=lambda m, t: sum(m.lot[:, t]) <= line)

    @m.Constraint(slots)
    def flow(m, i, t):
        before = m.held[i, t - 1] - m.owed[i, t - 1] if t else 0
        return before + m.lot[i, t] - m.demand[i, t] == m.held[i, t] - m.owed[i, t]

    late = sum((20 if t == weeks - 1 else 6) * m.owed[i, t] for i, t in slots)
    m.cost = pyo.Objective(expr=sum(setup[i] * m.run[i, t] + 1.2 * m.held[i, t] for i, t in slots) + late)
    first_stage = [m.run] if flexible else [m.run, m.lot]
    return ucb.annotate(m, first_stage, [m.demand], sample(rng, usual, observations).round())


def theatres(operations=14, rooms=4, observations=60, seed=0):
    """Operations of uncertain length are assigned to rooms, which cost a fee to open and more for overtime."""
    rng, m, jobs, places = np.random.default_rng(seed), pyo.ConcreteModel(), range(operations), range(rooms)
    usual, fit = rng.uniform(50, 200, operations), rng.uniform(0, 60, (operations, rooms)).round()
    m.minutes, m.used = pyo.Param(jobs, mutable=True, initialize=0), pyo.Var(places, within=pyo.Binary)
    m.put, m.overtime = pyo.Var(jobs, places, within=pyo.Binary), pyo.Var(places, within=AMOUNT)
    m.once = pyo.Constraint(jobs, rule=lambda m, j: sum(m.put[j, :]) == 1)
    m.only_if_used = pyo.Constraint(jobs, places, rule=lambda m, j, r: m.put[j, r] <= m.used[r])
    m.day = pyo.Constraint(
        places, rule=lambda m, r: sum(m.minutes[j] * m.put[j, r] for j in jobs) <= 480 * m.used[r] + m.overtime[r]
    )
    fees = 900 * sum(m.used.values()) + sum(fit[at] * m.put[at] for at in m.put)
    m.cost = pyo.Objective(expr=fees + 6 * sum(m.overtime.values()))
    return ucb.annotate(m, [m.used, m.put], [m.minutes], sample(rng, usual, observations).round())


def fleet(bases=12, observations=80, seed=0):
    """Vans are stationed at bases. Each day they are lent between bases, and what is left over is hired."""
    rng, m, places = np.random.default_rng(seed), pyo.ConcreteModel(), range(bases)
    usual, trip = rng.uniform(2, 14, bases), 45 * miles(np.random.default_rng(seed), bases, bases)
    np.fill_diagonal(trip, 0)
    m.rounds, m.vans = pyo.Param(places, mutable=True, initialize=0), pyo.Var(places, within=COUNT)
    m.lent, m.hired = pyo.Var(places, places, within=AMOUNT), pyo.Var(places, within=AMOUNT)
    m.owned = pyo.Constraint(places, rule=lambda m, b: sum(m.lent[b, :]) <= m.vans[b])
    m.driven = pyo.Constraint(places, rule=lambda m, b: sum(m.lent[:, b]) + m.hired[b] >= m.rounds[b])
    daily = sum(trip[at] * m.lent[at] for at in m.lent) + 170 * sum(m.hired.values())
    m.cost = pyo.Objective(expr=sum(rng.uniform(60, 80) * m.vans[b] for b in places) + daily)
    return ucb.annotate(m, [m.vans], [m.rounds], sample(rng, usual, observations, 0.4).round(1))


def network(towns=12, links=36, observations=40, seed=0):
    """Pipes of a given capacity are laid between towns, to carry water from the first two."""
    rng, m, nodes = np.random.default_rng(seed), pyo.ConcreteModel(), range(towns)
    spots, usual = rng.random((towns, 2)), rng.uniform(10, 40, towns - 2)
    lengths = {(a, b): np.linalg.norm(spots[a] - spots[b]) for a in nodes for b in nodes[2:] if a != b}
    arcs = sorted(sorted(lengths, key=lambda arc: lengths[arc] * (0.5 if arc[0] < 2 else 1))[:links])
    m.demand, m.laid = pyo.Param(nodes[2:], mutable=True, initialize=0), pyo.Var(arcs, within=pyo.Binary)
    m.flow, m.trucked = pyo.Var(arcs, within=AMOUNT), pyo.Var(nodes[2:], within=AMOUNT)
    m.pipe = pyo.Constraint(arcs, rule=lambda m, a, b: m.flow[a, b] <= 90 * m.laid[a, b])

    @m.Constraint(nodes[2:])
    def balance(m, n):
        net = sum(m.flow[arc] for arc in arcs if arc[1] == n) - sum(m.flow[arc] for arc in arcs if arc[0] == n)
        return net + m.trucked[n] == m.demand[n]

    piping = sum(lengths[arc] * (600 * m.laid[arc] + 4 * m.flow[arc]) for arc in arcs)
    m.cost = pyo.Objective(expr=piping + 25 * sum(m.trucked.values()))
    return ucb.annotate(m, [m.laid], [m.demand], sample(rng, usual, observations))


def two_suppliers(products=60, observations=60, seed=0):
    """Parts come from a cheap supplier, of whose lots some share is faulty, and from a dear one. Both have a budget."""
    rng, m, items = np.random.default_rng(seed), pyo.ConcreteModel(), range(products)
    usual, price = rng.uniform(3, 25, products), rng.uniform(2, 9, products).round(2)
    m.demand, m.sound = (pyo.Param(items, mutable=True, initialize=1) for _ in range(2))
    m.cheap, m.dear = (pyo.Var(items, within=COUNT) for _ in range(2))
    m.missing = pyo.Var(items, within=AMOUNT)
    spent = sum(price[i] * (m.cheap[i] + 1.3 * m.dear[i]) for i in items)
    m.budget = pyo.Constraint(expr=spent <= round(price @ usual))
    m.met = pyo.Constraint(items, rule=lambda m, i: m.sound[i] * m.cheap[i] + m.dear[i] + m.missing[i] >= m.demand[i])
    m.cost = pyo.Objective(expr=spent + sum(rng.uniform(3, 6) * price[i] * m.missing[i] for i in items))
    data = np.hstack([rng.poisson(sample(rng, usual, observations)), rng.beta(8, 2, (observations, products))])
    return ucb.annotate(m, [m.cheap, m.dear], [m.demand, m.sound], data)
