"""Which depots should a distributor rent? python -m examples.gallery.network"""

# %% The model
import math

import matplotlib.pyplot as plt
import numpy as np
import pyomo.environ as pyo

import pyomo_ucb as ucb

sites = {"north": (45, 85), "west": (12, 45), "centre": (50, 50), "east": (88, 55), "south": (55, 12)}
rent = {"north": 900, "west": 800, "centre": 1500, "east": 850, "south": 800}
capacity = {"north": 110, "west": 100, "centre": 200, "east": 110, "south": 100}
towns = {"A": (20, 80), "B": (65, 90), "C": (5, 25), "D": (35, 35), "E": (95, 75), "F": (85, 30), "G": (45, 0)}
rate, courier_fee = 0.4, 60  # for a pallet and kilometre; for a pallet

m = pyo.ConcreteModel()
m.sites, m.towns = pyo.Set(initialize=list(sites)), pyo.Set(initialize=list(towns))
m.demand = pyo.Param(m.towns, mutable=True, initialize=0, within=pyo.NonNegativeReals)
m.open = pyo.Var(m.sites, within=pyo.Binary)
m.ship = pyo.Var(m.sites, m.towns, within=pyo.NonNegativeReals)
m.courier = pyo.Var(m.towns, within=pyo.NonNegativeReals)
m.serve = pyo.Constraint(m.towns, rule=lambda m, t: sum(m.ship[:, t]) + m.courier[t] == m.demand[t])
m.limit = pyo.Constraint(m.sites, rule=lambda m, s: sum(m.ship[s, :]) <= capacity[s] * m.open[s])

m.rents = pyo.Expression(expr=sum(rent[s] * m.open[s] for s in sites))
m.haulage = pyo.Expression(expr=sum(rate * math.dist(sites[s], towns[t]) * m.ship[s, t] for s, t in m.ship))
m.couriers = pyo.Expression(expr=courier_fee * sum(m.courier.values()))
m.cost = pyo.Objective(expr=m.rents + m.haulage + m.couriers)

# %% The data
rng = np.random.default_rng(0)
market = rng.lognormal(0, 0.2, size=(36, 1))
pallets = (market * rng.gamma(6, np.array([25, 40, 35, 30, 45, 30, 25]) / 6, size=(36, 7))).round()
problem = ucb.annotate(m, [m.open], [m.demand], pallets)

# %% The decision
current = {f"open[{s}]": int(s == "centre") for s in sites}
result = ucb.decide(problem, against=current)
print(result)

# %% Where the money goes
costs = result.to_frame("expressions")[["rents", "haulage", "couriers"]]
print(costs.agg(["mean", "max"]).round())

# %% The picture
recourse = result.to_frame("recourse")
flows = recourse[recourse.component == "ship"].groupby(["index_1", "index_2"]).value.mean()
figure, axes = plt.subplots(figsize=(6.4, 4.2), layout="constrained")
for (site, town), flow in flows[flows > 0.5].items():
    axes.plot(*np.transpose([sites[site], towns[town]]), color="teal", alpha=0.5, linewidth=flow / 6)
for site, place in sites.items():
    is_open = result.first_stage[f"open[{site}]"] > 0.5
    axes.plot(*place, "s", color="teal", markerfacecolor="teal" if is_open else "white", markersize=13)
for place in towns.values():
    axes.plot(*place, "o", color="black")
for name, place in (sites | towns).items():
    axes.annotate(name, place, xytext=(0, 10), textcoords="offset points", horizontalalignment="center")
axes.set(xlabel="km", ylabel="km", aspect="equal", xlim=(-15, 115), ylim=(-8, 102))
figure.savefig("network.png")
