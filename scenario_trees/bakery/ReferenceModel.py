"""A bakery fills its ovens before the day's demand is known. A PySP reference model, with a data file for each node."""

import pyomo.environ as pyo

model = pyo.AbstractModel("bakery")
model.goods = pyo.Set()
model.oven_minutes = pyo.Param(within=pyo.PositiveReals)
model.minutes = pyo.Param(model.goods, within=pyo.PositiveReals)
model.cost = pyo.Param(model.goods, within=pyo.NonNegativeReals)
model.price = pyo.Param(model.goods, within=pyo.NonNegativeReals)
model.demand = pyo.Param(model.goods, within=pyo.NonNegativeReals)

model.bake = pyo.Var(model.goods, within=pyo.NonNegativeReals)
model.sell = pyo.Var(model.goods, bounds=lambda m, good: (0, m.demand[good]))

model.ovens = pyo.Constraint(rule=lambda m: pyo.sum_product(m.minutes, m.bake) <= m.oven_minutes)
model.in_stock = pyo.Constraint(model.goods, rule=lambda m, good: m.sell[good] <= m.bake[good])

model.baking_cost = pyo.Expression(rule=lambda m: pyo.sum_product(m.cost, m.bake))
model.selling_cost = pyo.Expression(rule=lambda m: -pyo.sum_product(m.price, m.sell))
model.total_cost = pyo.Objective(rule=lambda m: m.baking_cost + m.selling_cost)
