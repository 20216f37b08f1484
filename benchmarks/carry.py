"""What carrying a state adds to the time of a backtest: a year of daily battery bids, with and without `carry`.

python -m benchmarks.carry
"""

import time

import numpy as np
import pyomo.environ as pyo

import pyomo_ucb as ucb
from examples.jobs import battery_bid
from examples.markdown import table

HOURS = range(24)


def trader(ends_where_it_began):
    """A battery that only buys and sells. Its solves are so quick that any overhead shows."""
    m = pyo.ConcreteModel()
    m.price, m.opening_charge = pyo.Param(HOURS, mutable=True), pyo.Param(mutable=True, initialize=2)
    m.buy, m.sell, m.charge = (pyo.Var(HOURS, bounds=(0, most)) for most in (1, 1, 4))
    before = [m.opening_charge, *m.charge.values()]
    m.storage = pyo.Constraint(HOURS, rule=lambda m, t: m.charge[t] == before[t] + 0.95 * m.buy[t] - m.sell[t] / 0.95)
    if ends_where_it_began:  # which keeps every baseline feasible, and so running, all year
        m.ends = pyo.Constraint(expr=m.charge[23] == m.opening_charge)
    trades = sum(m.price[t] * (m.sell[t] - m.buy[t]) for t in HOURS)
    m.profit = pyo.Objective(expr=trades + 50 * (m.charge[23] - m.opening_charge), sense=pyo.maximize)
    return m


def seconds(problem, window, carry):
    began = time.process_time()
    ucb.backtest(problem, start=120, window=window, carry=carry, progress=False)
    return time.process_time() - began


def main():
    rng, days = np.random.default_rng(0), 120 + 365
    prices = (55 + 20 * np.sin(np.arange(24) / 2)) * rng.lognormal(0, 0.2, (days, 24))
    both, first_stage = np.hstack([prices, rng.uniform(0, 50, (days, 24))]), ["buy", "sell", "charge"]
    cases = {
        "a battery alone": (ucb.annotate(trader(False), first_stage, ["price"], prices), 120),
        "the same, ending each day as it began": (ucb.annotate(trader(True), first_stage, ["price"], prices), 120),
        "a wind farm with a battery": (ucb.annotate(battery_bid.model, ["bid"], ["price", "wind"], both), 30),
    }
    ucb.backtest(cases["a battery alone"][0], start=days - 1)  # so that imports are not timed
    rows = []
    for name, (problem, window) in cases.items():
        plain, carried = (seconds(problem, window, carry) for carry in (None, {"opening_charge": "charge[23]"}))
        rows.append([name, window, f"{plain:.1f}", f"{carried:.1f}", f"{carried / plain:.2f}"])
    table("CPU seconds for 365 days", ("Model", "Window", "Without carry", "With carry", "Ratio"), rows)


if __name__ == "__main__":
    main()
