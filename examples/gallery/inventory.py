"""How many units of each blood group should a hospital stock for the week? python -m examples.gallery.inventory"""

# %% The model
import matplotlib.pyplot as plt
import numpy as np
import pyomo.environ as pyo

import pyomo_ucb as ucb

usual = {"O": 60, "A": 48, "B": 14, "AB": 6}  # units used in an average week

m = pyo.ConcreteModel()
m.groups = pyo.Set(initialize=list(usual))
m.demand = pyo.Param(m.groups, mutable=True, initialize=usual, within=pyo.NonNegativeReals)
m.stock = pyo.Var(m.groups, within=pyo.NonNegativeReals)
m.used = pyo.Var(m.groups, bounds=lambda m, g: (0, m.demand[g]))
m.on_shelf = pyo.Constraint(m.groups, rule=lambda m, g: m.used[g] <= m.stock[g])
m.fill_rate = pyo.Constraint(m.groups, rule=lambda m, g: m.used[g] >= 0.95 * m.demand[g])
m.waste = pyo.Objective(expr=sum(m.stock[g] - m.used[g] for g in m.groups))


# %% The data
def weeks(count, seed):
    rng = np.random.default_rng(seed)
    activity = rng.gamma(25, 1 / 25, size=(count, 1))  # a busy week is busy for every group
    return rng.poisson(activity * list(usual.values()))


problem = ucb.annotate(m, [m.stock], [m.demand], weeks(52, seed=0), expectation=[m.fill_rate])

# %% The decision
result = ucb.decide(problem)
print(result)

# %% A check on new weeks
rule_of_thumb = {f"stock[{g}]": 1.15 * usual[g] for g in usual}
later = weeks(1000, seed=1)

fill_rates = {}
for label, plan in {"average + 15%": rule_of_thumb, "decide": result.first_stage}.items():
    stock = [plan[f"stock[{g}]"] for g in usual]
    fill_rates[label] = 100 * np.minimum(later, stock).sum(axis=0) / later.sum(axis=0)
    print(f"{label:14} stocks {sum(stock):.0f} units and fills", fill_rates[label].round(1), "%")

# %% The picture
figure, axes = plt.subplots(figsize=(6.4, 3.2), layout="constrained")
axes.plot(list(usual), fill_rates["average + 15%"], "s", color="orange", markersize=9, label="average + 15%")
axes.plot(list(usual), fill_rates["decide"], "o", color="teal", markersize=9, label="decide")
axes.axhline(95, color="black", linestyle="--", linewidth=1, label="target")
axes.set(xlabel="Blood group", ylabel="Fill rate on 1,000 new weeks (%)", xmargin=0.15, ymargin=0.15)
axes.legend(loc="lower left")
figure.savefig("inventory.png")
