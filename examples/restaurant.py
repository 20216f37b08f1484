"""How much of seven ingredients should a restaurant prepare each day?

    python -m examples.restaurant ../shared/data/tables/yaz_target.csv

The demands are real: 765 days at one restaurant, from Philippi, Buttler and Stein's ddop. The costs and the
cold room's size are our own.
"""

import sys

import pandas as pd
import pyomo.environ as pyo

import pyomo_ucb as ucb

FEATURES = ["weekday", "month", "is_holiday", "is_closed", "wind", "clouds", "rain", "sunshine", "temperature"]
MARGIN = {"calamari": 7, "fish": 8, "shrimp": 9, "chicken": 6, "koefte": 6, "lamb": 9, "steak": 12}
WASTE = {"calamari": 3, "fish": 4, "shrimp": 4, "chicken": 2, "koefte": 2, "lamb": 4, "steak": 6}

model = pyo.ConcreteModel("restaurant")
model.foods = pyo.Set(initialize=list(MARGIN))
model.demand = pyo.Param(model.foods, mutable=True, within=pyo.NonNegativeReals, initialize=10)
model.prepare = pyo.Var(model.foods, within=pyo.NonNegativeReals)
model.sold = pyo.Var(model.foods, bounds=lambda m, item: (0, m.demand[item]))
model.cold_room = pyo.Constraint(expr=sum(model.prepare.values()) <= 160)
model.in_stock = pyo.Constraint(model.foods, rule=lambda m, item: m.sold[item] <= m.prepare[item])
model.profit = pyo.Objective(
    expr=sum(MARGIN[i] * model.sold[i] - WASTE[i] * (model.prepare[i] - model.sold[i]) for i in model.foods),
    sense=pyo.maximize,
)
problem = ucb.annotate(model, first_stage=[model.prepare], uncertain=[model.demand], support=(0, 150))

if __name__ == "__main__":
    days = pd.read_csv(sys.argv[1])
    result = ucb.solve(problem.with_data(days[:60]), ucb.APUB(confidence=0.95))
    print(result, ucb.evaluate(problem, result, days[60:]), sep="\n\n")
