"""Draw the observation files in this folder again: python -m scenario_trees.generate"""

import importlib
from pathlib import Path

import numpy as np
import pandas as pd

SIZES = {
    "cvar_portfolio": 120, "farm": 60, "inventory": 100, "jumping": 100, "linear_chance": 200, "newsvendor": 60,
    "normal_cvar": 50, "portfolio": 100, "product_mix": 60, "product_mix_random_recourse": 60, "servers": 30,
    "ten_products": 60, "three_items": 60, "two_items": 60,
}  # fmt: skip


def table(name: str) -> pd.DataFrame:
    module = importlib.import_module(f"models.{name}")
    rows = module.sample(SIZES[name], np.random.default_rng(0)).round(4)
    return pd.DataFrame(rows, columns=module.model._ucb_problem.columns)


def bakery_days() -> pd.DataFrame:
    """Demands that rise and fall together with the weather."""
    weather, bread, cake = np.random.default_rng(0).normal(size=(3, 40))
    return pd.DataFrame({"bread": 140 + 35 * weather + 10 * bread, "cake": 42 + 10 * weather + 5 * cake}).astype(int)


def restaurant_days() -> pd.DataFrame:
    """150 made-up days of examples/restaurant.py, busy at the weekend and in the cold."""
    rng, dates = np.random.default_rng(0), pd.date_range("2025-01-01", periods=150)
    temperature = (2 + np.arange(150) / 9 + rng.normal(0, 3, 150)).round(1)
    week = np.array([0.75, 0.8, 0.9, 0.95, 1.25, 1.5, 0.85])[dates.day_of_week]
    guests = week * np.exp(0.012 * (10 - temperature) + rng.normal(0, 0.1, 150))
    usual = {"calamari": 4, "fish": 5, "shrimp": 10, "chicken": 30, "koefte": 22, "lamb": 31, "steak": 22}
    sold = {food: rng.poisson(mean * guests) for food, mean in usual.items()}
    return pd.DataFrame({"date": dates, "temperature": temperature, **sold})


if __name__ == "__main__":
    restaurant_days().to_excel(Path(__file__).with_name("restaurant.xlsx"), index=False)
    bakery_days().to_csv(Path(__file__).with_name("bakery") / "days.csv", index=False)
    for name in SIZES:
        table(name).to_csv(Path(__file__).with_name(f"{name}.csv"), index=False)
