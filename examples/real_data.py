"""`compare` and `backtest` on real days, judged on the days that they never saw.

python -m examples.real_data ../shared/data/tables [FOLDER FOR THE REPORTS]
"""

import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import pyomo_ucb as ucb

from . import bikes, restaurant
from .markdown import table


def verdict(promise, mean):
    if promise is None:
        return f"none | {mean:,.0f}"
    return f"{promise:,.0f} | {mean:,.0f}, {'kept' if mean >= promise else '**broken**'}"


def judged(name, problem, days, count, ordered, reports):
    days = days if ordered else days.iloc[np.random.default_rng(0).permutation(len(days))]
    known, later = problem.with_data(days[:count]), days[count:]
    found, plain = ucb.compare(known, ordered=ordered, progress=False), ucb.solve(known)
    order = "first" if ordered else "random"
    if reports:
        found.report(Path(reports) / f"{name}_{order}_{count}.html")
    real = [ucb.evaluate(problem, each, later).mean for each in (found, plain)]
    flags = [word for word in ("drift", "dependent") if any(word in each for each in found.warnings)]
    cells = verdict(found.certificate and found.certificate.value, real[0]), verdict(plain.objective, real[1])
    return name, f"{order} {count}", found.rows[0]["family"], *cells, ", ".join(flags) or "none"


def main(folder, reports=None):
    warnings.simplefilter("ignore")
    cases = ("restaurant", restaurant.problem, "yaz_target.csv"), ("bikes", bikes.problem, "bike_day.csv")
    rows = [
        judged(name, problem, pd.read_csv(Path(folder) / file), count, ordered, reports)
        for name, problem, file in cases
        for ordered in (True, False)
        for count in (30, 120)
    ]
    header = (
        "Data",
        "Days",
        "Recommended",
        "Its floor",
        "Its real profit",
        "SAA's objective",
        "SAA's real profit",
        "Warnings",
    )
    table("Mean daily profit", header, rows)
    backtests(Path(folder))


def backtests(folder):
    foods = [folder / "yaz_data.csv", folder / "yaz_target.csv"]
    problems = {
        "restaurant": restaurant.problem.with_data(foods, time="date", features=restaurant.FEATURES),
        "bikes": bikes.problem.with_data(folder / "bike_day.csv", time="dteday", features=bikes.FEATURES),
    }
    rows = []
    for name, problem in problems.items():
        began = time.process_time()
        found = ucb.backtest(problem, ucb.SAA(), start=120, window=120, progress=False)
        once, plain, hindsight = (costs.mean() for costs in found.beside.values())
        means = (f"{mean:,.0f}" for mean in (once, plain, found.mean, hindsight))
        rows.append([name, len(found.costs), *means, f"{found.kept:.1%}", f"{time.process_time() - began:.1f} s"])
    header = "Data", "Days", "Decided once", "Each day", "With features", "Hindsight", "Floor kept", "CPU time"
    table("Mean daily profit in a backtest", header, rows)


if __name__ == "__main__":
    main(*sys.argv[1:])
