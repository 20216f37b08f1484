"""Use every dependency of an installed copy once, in the current folder. It imports nothing from the checkout."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from sklearn.linear_model import LinearRegression

import pyomo_ucb as ucb

rng = np.random.default_rng(0)
heat = rng.uniform(0, 30, 41)
days = pd.DataFrame({"demand": 50 + 2 * heat + rng.uniform(-3, 3, 41), "heat": heat})
best_order = np.sort(days["demand"])[30]  # the quantile at 3/4

m = pyo.ConcreteModel()
m.demand = pyo.Param(mutable=True, initialize=100)
m.order, m.short = pyo.Var(bounds=(0, None)), pyo.Var(bounds=(0, None))
m.cover = pyo.Constraint(expr=m.order + m.short >= m.demand)
m.cost = pyo.Objective(expr=m.order + 4 * m.short)
problem = ucb.annotate(m, [m.order], [m.demand], days, support=(0, 200))


def check(value, expected, within=1e-6):
    assert abs(value - expected) <= within * abs(expected), (value, expected)


def files():
    days.to_csv("days.csv", index=False)
    days.to_excel("days.xlsx", index=False, engine="openpyxl")
    days.to_parquet("days.parquet")
    for name in ("days.csv", "days.xlsx", "days.parquet"):
        check(ucb.solve(problem.with_data(name)).first_stage["order"], best_order)


def methods():
    least = best_order + 4 * np.maximum(days["demand"] - best_order, 0).mean()
    for method in ("extensive", "lshaped", "ph"):
        check(ucb.solve(problem, method=method, gap=1e-4, progress=True).objective, least, 1e-4)
    scarf = days["demand"].mean() + np.sqrt(3) * days["demand"].std()
    check(ucb.solve(problem, ucb.TRO(1, ucb.MeanVariance()), method="extensive").objective, scarf, 1e-5)


def plugins():
    pyo.assert_optimal_termination(pyo.SolverFactory("ucb").solve(m, timelimit=60, options_string="gap=1e-7"))
    check(m.order.value, best_order)
    plain = pyo.TransformationFactory("ucb.saa").create_using(m)
    pyo.SolverFactory("highs").solve(plain)
    check(plain.order.value, best_order)


def other_models():
    whole, curved = m.clone(), m.clone()
    whole.order.domain = whole.short.domain = pyo.NonNegativeIntegers
    least = min(order + 4 * np.ceil(np.maximum(days["demand"] - order, 0)).mean() for order in range(120))
    check(ucb.solve(ucb.annotate(whole, "order", "demand", days)).objective, least)
    curved.cost.expr = curved.short**2 + (curved.order - 200) ** 2
    check(ucb.solve(ucb.annotate(curved, "order", "demand", days), solver="highs").first_stage["order"], 200, 1e-4)


def features():
    for predictor in (None, LinearRegression()):
        known = ucb.annotate(m.clone(), "order", "demand", days, features=["heat"], predictor=predictor)
        check(ucb.solve(known.given({"heat": 20})).first_stage["order"], 91.5, 0.02)


def comparison():
    found = ucb.compare(problem, progress=False)
    assert len(found.rows) > 10 and found.certificate.value > found.baseline.objective
    found.report("comparison.html")
    found.recommended.save("result.json")
    assert ucb.Result.read("result.json").first_stage == found.first_stage


for step in (files, methods, plugins, other_models, features, comparison):
    step()
print("The tour is complete.")
