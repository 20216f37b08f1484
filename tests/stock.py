"""Models with a state, and a plain loop that rolls any of them with Pyomo and HiGHS alone."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo

ITEMS = ["nuts", "bolts"]


def store():
    """An order arrives at once, and what is left is kept for the next week."""
    m = pyo.ConcreteModel()
    m.demand = pyo.Param(ITEMS, mutable=True, initialize=10)
    m.opening = pyo.Param(ITEMS, mutable=True, initialize={"nuts": 70, "bolts": 0})
    m.price = pyo.Param(ITEMS, mutable=True, initialize=5)
    m.order = pyo.Var(ITEMS, bounds=(0, None))
    m.sold = pyo.Var(ITEMS, bounds=lambda m, i: (0, m.demand[i]))
    m.left = pyo.Var(ITEMS, bounds=(0, None))
    m.flows = pyo.Constraint(ITEMS, rule=lambda m, i: m.left[i] == m.opening[i] + m.order[i] - m.sold[i])
    m.shelf = pyo.Constraint(
        expr=m.opening["nuts"] + m.order["nuts"] + 1.5 * (m.opening["bolts"] + m.order["bolts"]) <= 85
    )
    m.takings = pyo.Expression(expr=sum(m.price[i] * m.sold[i] for i in ITEMS))
    m.profit = pyo.Objective(
        expr=m.takings - sum(2.03 * m.order[i] - 1.41 * m.left[i] for i in ITEMS), sense=pyo.maximize
    )
    return m


def sales(count=20, seed=0):
    """A wide table of weeks, in which demand falls with the price."""
    rng, table = np.random.default_rng(seed), {"week": pd.date_range("2024-01-01", periods=count, freq="7D")}
    for item, size in zip(ITEMS, (40, 25), strict=True):
        price = rng.uniform(4, 6, count).round(2)
        table |= {f"demand[{item}]": (size * 5 / price + rng.normal(0, 3, count)).round(2), f"price[{item}]": price}
    return pd.DataFrame(table)


def put(model, values):
    for name, value in values.items():
        model.find_component(name).set_value(value)
    return model


def solved(model):
    assert pyo.check_optimal_termination(pyo.SolverFactory("appsi_highs").solve(model))
    return model


def sample_average(make, first_stage, scenarios, values):
    """The best first stage over the scenarios, each a dict of Params by name, from an extensive form."""
    whole = pyo.ConcreteModel()
    whole.ties, copies = pyo.ConstraintList(), [put(make(), values | each) for each in scenarios]
    for at, copy in enumerate(copies):
        whole.add_component(f"copy{at}", copy)
        copy.profit.deactivate()
        for name in first_stage if at else ():
            whole.ties.add(copy.find_component(name) == copies[0].find_component(name))
    whole.mean = pyo.Objective(expr=sum(copy.profit.expr for copy in copies), sense=pyo.maximize)
    solved(whole)
    return {name: copies[0].find_component(name).value for name in first_stage}


def rolled(make, table, uncertain, known, carry, start, decide):
    """Each period's profit, and the states. `decide(period, values)` gives a decision by name."""
    states, profits = [{name: pyo.value(make().find_component(name)) for name in carry}], []
    for period in range(start, len(table)):
        values = states[-1] | table.loc[period, known].to_dict()
        model = put(make(), values | table.loc[period, uncertain].to_dict())
        for name, value in decide(period, values).items():
            model.find_component(name).fix(value)
        profits.append(pyo.value(solved(model).profit))
        states.append({name: pyo.value(model.find_component(source)) for name, source in carry.items()})
    return profits, states
