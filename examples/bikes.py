"""How many daily rentals should a bike scheme be equipped for?

The rentals are real: 731 days in Fanaee-T and Gama's Bike Sharing data. The prices are our own.
"""

import pyomo.environ as pyo

import pyomo_ucb as ucb

FEATURES = ["weekday", "holiday", "workingday", "weathersit", "temp", "hum", "windspeed"]
FEE = {"casual": 6, "registered": 3}

model = pyo.ConcreteModel("bikes")
model.riders = pyo.Set(initialize=list(FEE))
model.demand = pyo.Param(model.riders, mutable=True, within=pyo.NonNegativeReals, initialize=1000)
model.capacity = pyo.Var(within=pyo.NonNegativeReals)
model.served = pyo.Var(model.riders, bounds=lambda m, kind: (0, m.demand[kind]))
model.fleet = pyo.Constraint(expr=sum(model.served.values()) <= model.capacity)
model.profit = pyo.Objective(
    expr=sum(FEE[kind] * model.served[kind] for kind in FEE) - 1.2 * model.capacity, sense=pyo.maximize
)
problem = ucb.annotate(model, first_stage=[model.capacity], uncertain=[model.demand], support=(0, 10_000))
