"""The tutorial's model: what should a bakery bake before it opens? It is an ordinary Pyomo model of one day."""

# %% The model
import pyomo.environ as pyo

price = {"bread": 4, "cake": 12}
ingredients = {"bread": 1.5, "cake": 5}
oven_minutes = {"bread": 1, "cake": 4}

m = pyo.ConcreteModel()
m.goods = pyo.Set(initialize=["bread", "cake"])
m.demand = pyo.Param(m.goods, mutable=True, initialize={"bread": 140, "cake": 42}, within=pyo.NonNegativeReals)
m.bake = pyo.Var(m.goods, within=pyo.NonNegativeReals)
m.sell = pyo.Var(m.goods, within=pyo.NonNegativeReals)

m.oven = pyo.Constraint(expr=sum(oven_minutes[g] * m.bake[g] for g in m.goods) <= 280)
m.stock = pyo.Constraint(m.goods, rule=lambda m, g: m.sell[g] <= m.bake[g])
m.market = pyo.Constraint(m.goods, rule=lambda m, g: m.sell[g] <= m.demand[g])

m.waste = pyo.Expression(m.goods, rule=lambda m, g: m.bake[g] - m.sell[g])
m.profit = pyo.Objective(
    expr=sum(price[g] * m.sell[g] - ingredients[g] * m.bake[g] for g in m.goods), sense=pyo.maximize
)
