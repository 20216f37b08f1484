"""How much should a wind farm with a battery bid for each hour of tomorrow?

    python -m examples.jobs.battery_bid FOLDER

This writes made-up records to FOLDER, backtests the bidding rule on them, and writes tomorrow's bid as a workbook.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from scipy.signal import lfilter

import pyomo_ucb as ucb

HOURS = range(24)
POWER, CAPACITY, EFFICIENCY = 10, 30, 0.95  # of the battery: MW, MWh, and each way
IMBALANCE = 12  # the charge for each MWh by which a delivery misses its bid
STORED = 52  # what a MWh in the battery is taken to be worth at midnight

model = pyo.ConcreteModel("wind farm")
model.price = pyo.Param(HOURS, mutable=True)
model.wind = pyo.Param(HOURS, mutable=True, within=pyo.NonNegativeReals)
model.opening_charge = pyo.Param(mutable=True, initialize=15)

model.bid = pyo.Var(HOURS, bounds=(-POWER, 50 + POWER))
model.charging, model.discharging = (pyo.Var(HOURS, bounds=(0, POWER)) for _ in range(2))
model.charge = pyo.Var(HOURS, bounds=(0, CAPACITY))
model.over, model.under = (pyo.Var(HOURS, within=pyo.NonNegativeReals) for _ in range(2))
model.delivered = pyo.Var(HOURS, bounds=(-POWER, None))


@model.Constraint(HOURS)
def storage(m, hour):
    before = m.charge[hour - 1] if hour else m.opening_charge
    return m.charge[hour] == before + EFFICIENCY * m.charging[hour] - m.discharging[hour] / EFFICIENCY


@model.Constraint(HOURS)
def supply(m, hour):
    return m.delivered[hour] <= m.wind[hour] + m.discharging[hour] - m.charging[hour]


@model.Constraint(HOURS)
def deviation(m, hour):
    return m.delivered[hour] - m.bid[hour] == m.over[hour] - m.under[hour]


model.sales = pyo.Expression(expr=sum(model.price[hour] * model.delivered[hour] for hour in HOURS))
model.imbalance = pyo.Expression(expr=IMBALANCE * sum(model.over[hour] + model.under[hour] for hour in HOURS))
model.stored = pyo.Expression(expr=STORED * (model.charge[23] - model.opening_charge))
model.profit = pyo.Objective(expr=model.sales - model.imbalance + model.stored, sense=pyo.maximize)


def write_records(folder: Path, days: int = 90, seed: int = 0) -> None:
    """An hourly export in local time, with a clock change and a gap in the meter. It ends with tomorrow's forecasts."""
    rng, first = np.random.default_rng(seed), pd.Timestamp("2025-02-01")
    times = pd.date_range(first, first + pd.Timedelta(days=days + 1), freq="h", tz="Europe/Berlin", inclusive="left")

    def noise(memory: float) -> np.ndarray:
        return lfilter([np.sqrt(1 - memory**2)], [1, -memory], rng.normal(size=len(times)))

    weather, hour = noise(0.97), times.hour.to_numpy()
    wind_forecast, wind = (50 / (1 + np.exp(0.5 - 1.4 * each)) for each in (weather, weather + 0.4 * noise(0.85)))
    peaks = 45 * np.exp(-((hour - 19) ** 2) / 5) + 25 * np.exp(-((hour - 8) ** 2) / 4)
    price_forecast = 55 + peaks - 10 * weather + 12 * noise(0.9)
    table = pd.DataFrame({
        "time": times, "price": price_forecast + 7 * noise(0.7), "wind": wind,
        "price_forecast": price_forecast, "wind_forecast": wind_forecast,
        "bid": wind_forecast,  # the current policy bids the forecast
    }).round(dict.fromkeys(["price", "wind", "price_forecast", "wind_forecast", "bid"], 1))  # fmt: skip
    table.loc[100:102, "wind"] = np.nan
    table.loc[len(table) - 24 :, ["price", "wind", "bid"]] = np.nan
    table.to_csv(folder / "hours.csv", index=False)


def main(folder: Path) -> None:
    folder.mkdir(exist_ok=True)
    write_records(folder)
    problem = ucb.annotate(
        model, [model.bid], [model.price, model.wind], folder / "hours.csv",
        time="time", missing="impute", features=["price_forecast", "wind_forecast"],
    )  # fmt: skip

    outcome = ucb.backtest(problem, start=30, window=30, carry={"opening_charge": "charge[23]"}, against="bid")
    outcome.to_excel(folder / "backtest.xlsx")

    model.opening_charge = 11.5  # as the battery reports it
    result = ucb.decide(problem.given())
    result.to_excel(folder / "bid.xlsx")
    print(outcome, result, sep="\n\n")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
