"""A shop whose demand follows the weekday and the temperature, with right values in closed form."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo

import pyomo_ucb as ucb

WEEK = np.array([0, 0, 0, 10, 40, 60, -20])
FEATURES = ["weekday", "temperature"]


def days(count=140, seed=0, noise=5.0):
    """From a Monday on."""
    rng, dates = np.random.default_rng(seed), pd.date_range("2024-01-01", periods=count)
    temperature = rng.uniform(5, 25, count).round(1)
    demand = 100 + WEEK[dates.day_of_week] + 2 * temperature + noise * rng.normal(size=count)
    return pd.DataFrame({"date": dates, "temperature": temperature, "demand": demand.round(2)})


def shop(demand=None):
    m = pyo.ConcreteModel()
    m.demand = pyo.Param(mutable=True, initialize=100) if demand is None else demand
    m.order, m.short = pyo.Var(bounds=(0, None)), pyo.Var(bounds=(0, None))
    m.cover = pyo.Constraint(expr=m.order + m.short >= m.demand)
    m.cost = pyo.Objective(expr=m.order + 4.13 * m.short)
    return m


def annotated(data, **keywords):
    return ucb.annotate(shop(), ["order"], ["demand"], data, **{"time": "date", "features": FEATURES, **keywords})


def built(data):
    return ucb.from_builder(lambda row: shop(row["demand"]), ["order"], data, time="date", features=FEATURES)


def cost(order, demand):
    return order + 4.13 * np.maximum(demand - order, 0)


def best_order(demands):
    return np.quantile(demands, 1 - 1 / 4.13, method="inverted_cdf")
