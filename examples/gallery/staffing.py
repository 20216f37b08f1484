"""How many agents should start each shift at a help desk? python -m examples.gallery.staffing"""

# %% The model
import matplotlib.pyplot as plt
import numpy as np
import pyomo.environ as pyo

import pyomo_ucb as ucb

blocks = [8, 10, 12, 14, 16, 18]  # the hour at which each two-hour block begins
shifts = {"early": [8, 10, 12, 14], "late": [12, 14, 16, 18], "morning": [8, 10], "evening": [16, 18]}
wage = {"early": 200, "late": 210, "morning": 120, "evening": 130}
calls_per_agent, overflow_fee = 16, 9

m = pyo.ConcreteModel()
m.calls = pyo.Param(blocks, mutable=True, initialize=0, within=pyo.NonNegativeReals)
m.agents = pyo.Var(list(shifts), within=pyo.NonNegativeIntegers)
m.overflow = pyo.Var(blocks, within=pyo.NonNegativeReals)
m.on_duty = pyo.Expression(blocks, rule=lambda m, b: sum(m.agents[s] for s in shifts if b in shifts[s]))
m.answer = pyo.Constraint(blocks, rule=lambda m, b: calls_per_agent * m.on_duty[b] + m.overflow[b] >= m.calls[b])
m.cost = pyo.Objective(expr=sum(wage[s] * m.agents[s] for s in shifts) + overflow_fee * sum(m.overflow.values()))

# %% The data
rng = np.random.default_rng(0)
busy = rng.lognormal(0, 0.2, size=(40, 1))
calls = rng.poisson(busy * [110, 150, 95, 90, 80, 45])
problem = ucb.annotate(m, [m.agents], [m.calls], calls)

# %% The decision
current = {"agents[early]": 6, "agents[late]": 4, "agents[morning]": 0, "agents[evening]": 0}
result = ucb.decide(problem, against=current)
print(result)

# %% The picture
figure, axes = plt.subplots(figsize=(6.4, 3.2), layout="constrained")
axes.plot(np.add(blocks, 1) + rng.uniform(-0.5, 0.5, calls.shape), calls, ".", color="silver", markersize=4)
rosters = [("current roster", current, "orange", 5), ("decide", result.first_stage, "teal", 2)]
for label, plan, color, width in rosters:
    on_duty = [sum(plan[f"agents[{s}]"] for s in shifts if b in shifts[s]) for b in blocks]
    capacity = calls_per_agent * np.array(on_duty)
    axes.stairs(capacity, [*blocks, 20], baseline=None, color=color, linewidth=width, label=label)
axes.set(xlabel="Hour", ylabel="Calls in two hours", ylim=0)
axes.legend(title="Capacity")
figure.savefig("staffing.png")
