"""How much heat should a district network buy for tomorrow? python -m examples.gallery.energy"""

# %% The model
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pyomo.environ as pyo

import pyomo_ucb as ucb

m = pyo.ConcreteModel()
m.heat = pyo.Param(mutable=True, initialize=0, within=pyo.NonNegativeReals)
m.booked = pyo.Var(bounds=(0, 400))
m.gas = pyo.Var(bounds=(0, 40))
m.oil = pyo.Var(within=pyo.NonNegativeReals)
m.balance = pyo.Constraint(expr=m.booked + m.gas + m.oil >= m.heat)
m.cost = pyo.Objective(expr=25 * m.booked + 70 * m.gas + 160 * m.oil)

# %% The data
rng = np.random.default_rng(0)
days = pd.DataFrame({"date": pd.date_range("2025-01-01", periods=90)})
days["forecast"] = (np.linspace(0, 8, 90) + rng.normal(0, 4, 90)).round(1)
temperature = days.forecast + rng.normal(0, 1.2, 90)
days["heat"] = (280 - 11 * temperature - 30 * (days.date.dt.day_of_week >= 5) + rng.normal(0, 10, 90)).round()

problem = ucb.annotate(m, [m.booked], [m.heat], days, time="date", features=["forecast", "weekend"])

# %% The decision
tomorrow = {"date": "2025-04-01", "forecast": 3.0}
result = ucb.decide(problem.given(tomorrow))
print(result)

# %% Would it have paid?
history = ucb.backtest(problem, start=60, against={"booked": 270}, given=tomorrow)
print(history)

# %% The picture
tested = days[60:]
figure, axes = plt.subplots(figsize=(6.4, 3.2), layout="constrained")
axes.plot(tested.date.dt.day, tested.heat, "o", color="black", markersize=4, label="heat used")
axes.axhline(270, color="darkorange", linewidth=2, label="fixed booking")
booked = [decision["booked"] for decision in history.decisions]
axes.step(tested.date.dt.day, booked, where="mid", color="teal", linewidth=2, label="booked the day before")
axes.set(xlabel="Day of March", ylabel="MWh")
figure.legend(loc="outside upper center", ncols=3, frameon=False)
figure.savefig("energy.png")
