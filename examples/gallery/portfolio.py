"""How should a fund invest, if it must limit its loss in bad months? python -m examples.gallery.portfolio"""

# %% The model
import matplotlib.pyplot as plt
import numpy as np
import pyomo.environ as pyo

import pyomo_ucb as ucb

assets = ["bills", "bonds", "property", "shares"]

m = pyo.ConcreteModel()
m.returns = pyo.Param(assets, mutable=True, initialize=0)  # per cent in a month
m.weight = pyo.Var(assets, bounds=(0, 1))
m.invested = pyo.Constraint(expr=sum(m.weight.values()) == 1)
m.gain = pyo.Expression(expr=sum(m.returns[a] * m.weight[a] for a in assets))
m.loss_limit = pyo.Constraint(expr=-m.gain <= 2)
m.mean_gain = pyo.Objective(expr=m.gain, sense=pyo.maximize)


# %% The data
def months(count, seed):
    rng = np.random.default_rng(seed)
    market = rng.standard_t(5, size=(count, 1))
    own = rng.normal(size=(count, 4))
    return [0.15, 0.45, 0.8, 1.1] + market * [0, 0.2, 1.4, 2.6] + own * [0.03, 1.1, 1.8, 1.5]


returns = months(120, seed=0)
problem = ucb.annotate(m, [m.weight], [m.returns], returns, cvar={m.loss_limit: 0.9})

# %% The decision
result = ucb.decide(problem)
print(result)

# %% A check on new months
later = ucb.evaluate(problem, result, months(2000, seed=1))
print(later)

# %% The picture
losses = np.sort(-later.costs)
figure, axes = plt.subplots(figsize=(6.4, 3.2), layout="constrained")
axes.hist([losses[:-200], losses[-200:]], bins=60, stacked=True, color=["silver", "teal"])
axes.axvline(losses[-200:].mean(), color="teal", label="mean of the worst 10%")
axes.axvline(2, color="black", linestyle="--", linewidth=1, label="its limit")
axes.set(xlabel="Loss in a month (%)", ylabel="New months")
axes.legend()
figure.savefig("portfolio.png")
