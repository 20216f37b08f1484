"""How much of four goods should a shop order for next week?

    python -m examples.jobs.weekly_order FOLDER

This writes made-up records to FOLDER, backtests the ordering rule on them, and writes next week's order as a workbook.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pyomo.environ as pyo

import pyomo_ucb as ucb

COST = {"coffee": 6.0, "tea": 2.5, "cocoa": 3.5, "honey": 5.0}
KEPT = 0.85  # the share of its cost that a unit is still worth a week later

model = pyo.ConcreteModel("shop")
model.goods = pyo.Set(initialize=list(COST))
model.demand = pyo.Param(model.goods, mutable=True, within=pyo.NonNegativeReals, initialize=20)
model.price = pyo.Param(model.goods, mutable=True, initialize=lambda m, good: 1.6 * COST[good])
model.opening_stock = pyo.Param(model.goods, mutable=True, initialize=0)

model.order = pyo.Var(model.goods, within=pyo.NonNegativeIntegers)
model.sold = pyo.Var(model.goods, bounds=lambda m, good: (0, m.demand[good]))
model.closing_stock = pyo.Var(model.goods, within=pyo.NonNegativeReals)
model.balance = pyo.Constraint(
    model.goods, rule=lambda m, good: m.closing_stock[good] == m.opening_stock[good] + m.order[good] - m.sold[good]
)
model.van = pyo.Constraint(expr=sum(model.order.values()) <= 260)

model.margin = pyo.Expression(expr=sum((model.price[good] - COST[good]) * model.sold[good] for good in COST))
model.holding = pyo.Expression(expr=sum((1 - KEPT) * COST[good] * model.closing_stock[good] for good in COST))
model.profit = pyo.Objective(expr=model.margin - model.holding, sense=pyo.maximize)


def write_records(folder: Path, weeks: int = 60, seed: int = 0) -> None:
    """The till's log, the price list and the past orders of a shop that fills each shelf to a fixed level."""
    rng, mondays = np.random.default_rng(seed), pd.date_range("2025-01-06", periods=weeks + 1, freq="7D")
    till, prices, orders = [], [], []
    for good, usual in zip(COST, (70, 45, 20, 8), strict=True):
        stock, level = 0, round(1.35 * usual)
        for monday in mondays:
            discount = rng.choice([0, 0.1, 0.2], p=[0.6, 0.2, 0.2])
            prices.append((monday.date(), good, round(1.6 * COST[good] * (1 - discount), 2)))
            if monday == mondays[-1]:
                break
            orders.append((monday.date(), good, level - stock))
            customers = rng.poisson(usual * (1 - discount) ** -2.2 * rng.gamma(50, 1 / 50))
            minutes = np.sort(1440 * rng.integers(7, size=customers) + rng.integers(540, 1080, customers))[:level]
            for count, minute in enumerate(minutes, 1):
                till.append((monday + pd.Timedelta(minutes=minute), good, 1, count == level))
            stock = level - len(minutes)
    log = pd.DataFrame(till, columns=["time", "good", "quantity", "sold_out"]).sort_values("time")
    log.to_csv(folder / "till.csv", index=False)
    pd.DataFrame(prices, columns=["time", "good", "price"]).to_csv(folder / "prices.csv", index=False)
    pd.DataFrame(orders, columns=["time", "good", "order"]).to_csv(folder / "orders.csv", index=False)


def main(folder: Path) -> None:
    folder.mkdir(exist_ok=True)
    write_records(folder)
    problem = ucb.annotate(
        model, [model.order], [model.demand], [folder / "till.csv", folder / "prices.csv"],
        time="time", items="good", period="week", censored="sold_out", known=[model.price], features=["price"],
    )  # fmt: skip

    carry = {model.opening_stock: model.closing_stock}
    outcome = ucb.backtest(problem, start=26, window=52, carry=carry, against=folder / "orders.csv")
    outcome.to_excel(folder / "backtest.xlsx")

    model.opening_stock.store_values({"coffee": 12, "tea": 9, "cocoa": 0, "honey": 3})  # as counted on the shelves
    result = ucb.decide(problem.given())
    result.to_excel(folder / "order.xlsx")
    print(outcome, result, sep="\n\n")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
