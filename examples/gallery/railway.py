"""How many seats should a railway set aside for each journey? python -m examples.gallery.railway"""

# %% The model
import matplotlib.pyplot as plt
import numpy as np
import pyomo.environ as pyo

import pyomo_ucb as ucb

legs = ["AB", "BC", "CD"]
route = {"AB": ["AB"], "BC": ["BC"], "CD": ["CD"], "AC": ["AB", "BC"], "BD": ["BC", "CD"], "AD": legs}
fare = {"AB": 22, "BC": 35, "CD": 18, "AC": 52, "BD": 48, "AD": 65}

m = pyo.ConcreteModel()
m.trips = pyo.Set(initialize=list(route))
m.requests = pyo.Param(m.trips, mutable=True, initialize=0, within=pyo.NonNegativeReals)
m.quota = pyo.Var(m.trips, within=pyo.NonNegativeReals)
m.sold = pyo.Var(m.trips, bounds=lambda m, t: (0, m.requests[t]))
m.within_quota = pyo.Constraint(m.trips, rule=lambda m, t: m.sold[t] <= m.quota[t])
m.seats = pyo.Constraint(legs, rule=lambda m, leg: sum(m.quota[t] for t in m.trips if leg in route[t]) <= 200)
m.occupied = pyo.Expression(legs, rule=lambda m, leg: sum(m.sold[t] for t in m.trips if leg in route[t]))
m.revenue = pyo.Objective(expr=sum(fare[t] * m.sold[t] for t in m.trips), sense=pyo.maximize)

# %% The data
rng = np.random.default_rng(0)
requests = rng.poisson(rng.gamma(12, np.array([85, 80, 60, 60, 50, 55]) / 12, size=(30, 6)))
problem = ucb.annotate(m, [m.quota], [m.requests], requests)

# %% The decision
result = ucb.decide(problem)
print(result)

# %% What is a seat worth?
indicators = result.to_frame("expressions")
worth = {leg: result.duals[f"seats[{leg}]"] for leg in legs}
for leg in legs:
    occupied = indicators[f"occupied[{leg}]"].mean()
    print(f"Leg {leg}: {occupied:.0f} of 200 seats are taken, and one more would earn {worth[leg]:.2f}.")

# %% The picture
figure, axes = plt.subplots(figsize=(6.4, 3.2), layout="constrained")
below = np.zeros(len(route))
for leg, color in zip(legs, ["darkorange", "teal", "grey"], strict=True):
    heights = [worth[leg] * (leg in route[t]) for t in route]
    axes.bar(list(route), heights, bottom=below, color=color, width=0.6, label=f"dual of leg {leg}")
    below += heights
axes.plot(list(fare), list(fare.values()), "_", color="black", markersize=36, markeredgewidth=2, label="fare")
axes.set(xlabel="Journey", ylabel="Value of a seat")
axes.legend(markerscale=0.5)
figure.savefig("railway.png")
