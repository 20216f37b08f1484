"""The study's two-stage models. Each has the uncertain Param `xi` and the first-stage variable `x`.

Each function returns the model, and where there is one a closed form of its cost for many observations at once.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pyomo.environ as pyo


class Model(NamedTuple):
    pyomo: pyo.ConcreteModel
    costs: Callable[[np.ndarray, np.ndarray], np.ndarray] | None = None  # of x, on each row


def _blank(columns, decisions, domain=pyo.NonNegativeReals, bounds=None):
    m = pyo.ConcreteModel()
    m.xi = pyo.Param(range(columns), mutable=True, initialize=1.0)
    m.x = pyo.Var(range(decisions), within=domain, bounds=bounds)
    m.rules = pyo.ConstraintList()
    return m


def _dot(numbers, variables):
    return sum(float(number) * variables[at] for at, number in enumerate(numbers) if number)


def _excesses(m, expressions):
    """A variable for the positive part of each expression."""
    expressions = list(expressions)
    excess = pyo.Var(range(len(expressions)), within=pyo.NonNegativeReals)
    m.add_component(f"excess_{len(m.rules)}", excess)
    for at, expression in enumerate(expressions):
        m.rules.add(excess[at] >= expression)
    return excess


def stocking(cost, shortage, budget, domain=pyo.NonNegativeReals):
    """Buy several products out of one budget, and pay for each unit of demand that is not met."""
    m = _blank(len(cost), len(cost), domain)
    m.rules.add(_dot(cost, m.x) <= budget)
    short = _excesses(m, (m.xi[i] - m.x[i] for i in m.x))
    m.cost = pyo.Objective(expr=_dot(cost, m.x) + _dot(shortage, short))
    return Model(m, lambda x, rows: cost @ x + np.maximum(rows - x, 0) @ shortage)


def covering(cover, cost, shortage, domain=pyo.NonNegativeReals):
    """Staff shifts, each of which covers several periods. Work that is not covered is done in overtime."""
    m = _blank(*cover.shape, domain)
    short = _excesses(m, (m.xi[t] - _dot(cover[t], m.x) for t in m.xi))
    m.cost = pyo.Objective(expr=_dot(cost, m.x) + shortage * sum(short.values()))
    return Model(m, lambda x, rows: cost @ x + shortage * np.maximum(rows - cover @ x, 0).sum(axis=1))


def transport(cost, freight, shortage, fixed=None):
    """Build capacity at plants, and ship to markets. With `fixed` charges, each plant is also opened or not."""
    plants, markets = freight.shape
    m = _blank(markets, plants if fixed is None else 2 * plants)
    m.ship = pyo.Var(range(plants), range(markets), within=pyo.NonNegativeReals)
    for i in range(plants):
        m.rules.add(sum(m.ship[i, :]) <= m.x[i])
        if fixed is not None:
            m.x[plants + i].domain = pyo.Binary
            m.rules.add(m.x[i] <= 400 * m.x[plants + i])
    short = _excesses(m, (m.xi[j] - sum(m.ship[:, j]) for j in m.xi))
    shipping = sum(float(freight[at]) * m.ship[at] for at in m.ship)
    built = _dot(cost if fixed is None else np.r_[cost, fixed], m.x)
    m.cost = pyo.Objective(expr=built + shipping + shortage * sum(short.values()))
    return Model(m)


def assembly(needs, cost, price):
    """Stock components, and assemble products from them once the orders are known."""
    m = _blank(len(price), len(cost))
    m.make = pyo.Var(range(len(price)), bounds=lambda m, j: (0, m.xi[j]))
    for i in m.x:
        m.rules.add(_dot(needs[i], m.make) <= m.x[i])
    m.cost = pyo.Objective(expr=_dot(cost, m.x) - _dot(price, m.make))
    return Model(m)


def portfolio(assets, level, appetite):
    """Minimise the CVaR of the loss, less a multiple of the return. The last decision is the value at risk."""
    m = _blank(assets, assets + 1)
    m.x[assets].domain = pyo.Reals
    m.x[assets].bounds = (-100, 100)
    m.rules.add(sum(m.x[i] for i in m.xi) == 1)
    gain = sum(m.xi[i] * m.x[i] for i in m.xi)
    tail = _excesses(m, [-gain - m.x[assets]])
    m.cost = pyo.Objective(expr=m.x[assets] + tail[0] / (1 - level) - appetite * gain)

    def costs(x, rows):
        gains = rows @ x[:-1]
        return x[-1] + np.maximum(-gains - x[-1], 0) / (1 - level) - appetite * gains

    return Model(m, costs)


def appointments(jobs, waiting, overtime):
    """Allot a time to each job in turn. A job that overruns makes the next one wait."""
    m = _blank(jobs, jobs)
    m.late = pyo.Var(range(jobs), within=pyo.NonNegativeReals)
    for j in range(jobs):
        m.rules.add(m.late[j] >= (m.late[j - 1] if j else 0) + m.xi[j] - m.x[j])
    penalties = np.r_[np.full(jobs - 1, waiting), overtime]
    m.cost = pyo.Objective(expr=sum(m.x.values()) + _dot(penalties, m.late))

    def costs(x, rows):
        late = itertools.accumulate((rows - x).T, lambda late, over: np.maximum(late + over, 0), initial=0 * rows[:, 0])
        return x.sum() + penalties @ np.array(list(late)[1:])

    return Model(m, costs)


def bidding(price, penalty, ramp):
    """Sell each hour's wind power a day ahead, within a ramping limit, and pay for any that is not delivered."""
    m = _blank(len(price), len(price), bounds=(0, 1))
    for t in range(1, len(price)):
        m.rules.add((-ramp, m.x[t] - m.x[t - 1], ramp))
    short = _excesses(m, (m.x[t] - m.xi[t] for t in m.x))
    m.cost = pyo.Objective(expr=_dot(penalty, short) - _dot(price, m.x))
    return Model(m, lambda x, rows: np.maximum(x - rows, 0) @ penalty - price @ x)


def sourcing(cost, serves, demand, shortage):
    """Order from sources that deliver a random share. `serves` says which demands each source counts toward."""
    m = _blank(len(cost), len(cost), bounds=(0, 3 * float(demand.max())))
    delivered = [m.xi[i] * m.x[i] for i in m.x]
    short = _excesses(m, (float(need) - _dot(row, delivered) for row, need in zip(serves, demand, strict=True)))
    m.cost = pyo.Objective(expr=_dot(cost, m.x) + shortage * sum(short.values()))
    return Model(m, lambda x, rows: cost @ x + shortage * np.maximum(demand - (rows * x) @ serves.T, 0).sum(axis=1))


def product_mix(profit, hours, overtime):
    """Plan products whose hours of work in each department are random, and buy the hours that are lacking."""
    products, departments = len(profit), len(hours)
    m = _blank(products * departments, products, bounds=(0, 2000))
    used = ([m.xi[k * products + j] * m.x[j] for j in m.x] for k in range(departments))
    extra = _excesses(m, (sum(terms) - float(limit) for terms, limit in zip(used, hours, strict=True)))
    m.cost = pyo.Objective(expr=_dot(overtime, extra) - _dot(profit, m.x))

    def costs(x, rows):
        return np.maximum(rows.reshape(len(rows), departments, products) @ x - hours, 0) @ overtime - profit @ x

    return Model(m, costs)


def production(cost, holding, backlog, capacity):
    """Fix each period's production in advance. Stock and unmet demand are carried forward."""
    periods = len(cost)
    m = _blank(periods, periods, bounds=(0, capacity))
    stock = list(itertools.accumulate(m.x[t] - m.xi[t] for t in range(periods)))
    late = _excesses(m, (-each for each in stock))
    m.cost = pyo.Objective(expr=_dot(cost, m.x) + holding * sum(stock) + (holding + backlog) * sum(late.values()))

    def costs(x, rows):
        stock = np.cumsum(x - rows, axis=1)
        return cost @ x + (holding * stock + (holding + backlog) * np.maximum(-stock, 0)).sum(axis=1)

    return Model(m, costs)


def reserves(sites, local, central, shortage):
    """Hold a reserve at each site, and a central one, the last decision, that can go to any of them."""
    m = _blank(sites, sites + 1)
    over = _excesses(m, (m.xi[i] - m.x[i] for i in m.xi))
    short = _excesses(m, [sum(over.values()) - m.x[sites]])
    cost = np.r_[np.full(sites, local), central]
    m.cost = pyo.Objective(expr=_dot(cost, m.x) + 2 * sum(over.values()) + shortage * short[0])

    def costs(x, rows):
        over = np.maximum(rows - x[:-1], 0).sum(axis=1)
        return cost @ x + 2 * over + shortage * np.maximum(over - x[-1], 0)

    return Model(m, costs)


def purchasing(periods, forward):
    """Buy ahead at a fixed price, or later at the spot price. The columns are the demands and then the prices."""
    m = _blank(2 * periods, periods)
    short = _excesses(m, (m.xi[t] - m.x[t] for t in m.x))
    m.rules.add(sum(m.x.values()) <= 115 * periods)
    m.cost = pyo.Objective(expr=forward * sum(m.x.values()) + sum(m.xi[periods + t] * short[t] for t in m.x))

    def costs(x, rows):
        return forward * x.sum() + (np.maximum(rows[:, :periods] - x, 0) * rows[:, periods:]).sum(axis=1)

    return Model(m, costs)
