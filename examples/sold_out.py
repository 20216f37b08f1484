"""How much `censored=` saves over taking sales for demand, and how often its certificate holds.

    python -m examples.sold_out [--periods 120] [--samples 40] [--certify]

A shop stocks one or several items, and about a third of the periods sell out. Regret is a decision's true expected cost
less the least possible.
"""

import argparse
from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd
import pyomo.environ as pyo

import pyomo_ucb as ucb

Draw = Callable[[np.random.Generator, int], np.ndarray]
SHORTAGE = 5.0  # the cost of a unit that is bought late, where one that is ordered ahead costs 1


def five_items(random: np.random.Generator, count: int) -> np.ndarray:
    level = random.normal(size=(count, 1))
    return np.arange(20, 70, 10) * np.exp(0.25 * level + 0.25 * random.normal(size=(count, 5)))


DEMANDS: dict[str, Draw] = {
    "normal": lambda random, count: random.normal(100, 20, (count, 1)).clip(min=0),
    "gamma": lambda random, count: random.gamma(4, 25, (count, 1)),
    "lognormal": lambda random, count: random.lognormal(4, 0.6, (count, 1)),
    "uniform": lambda random, count: random.uniform(50, 150, (count, 1)),
    "Poisson": lambda random, count: random.poisson(12, (count, 1)).astype(float),
    "promotions": lambda random, count: random.normal(100, 10, (count, 1)) + 60 * (random.random((count, 1)) < 0.3),
    "five items": five_items,
}


def shop(items: int) -> pyo.ConcreteModel:
    m = pyo.ConcreteModel()
    m.goods = pyo.RangeSet(items)
    m.demand = pyo.Param(m.goods, mutable=True, initialize=1.5, within=pyo.NonNegativeReals)
    m.order = pyo.Var(m.goods, within=pyo.NonNegativeReals)
    m.late = pyo.Var(m.goods, within=pyo.NonNegativeReals)
    m.meet = pyo.Constraint(m.goods, rule=lambda m, i: m.order[i] + m.late[i] >= m.demand[i])
    m.cost = pyo.Objective(expr=sum(m.order[i] + SHORTAGE * m.late[i] for i in m.goods))
    return m


def expected_cost(order: np.ndarray, population: np.ndarray) -> float:
    return float(order.sum() + SHORTAGE * np.maximum(population - order, 0).sum(axis=1).mean())


def records(demand: np.ndarray, stock: np.ndarray) -> pd.DataFrame:
    sales = {f"demand[{i + 1}]": column for i, column in enumerate(np.minimum(demand, stock).T)}
    flags = {f"sold_out[{i + 1}]": column for i, column in enumerate((demand >= stock).T)}
    return pd.DataFrame(sales | flags)


def trials(draw: Draw, stock_varies: bool, periods: int, samples: int, certify: bool) -> Iterator[list[float]]:
    """For each sample: the regrets from sales, with censored= and from demand itself, and whether the bound held."""
    population = draw(np.random.default_rng(0), 200_000)
    least = expected_cost(np.quantile(population, 1 - 1 / SHORTAGE, axis=0), population)
    model = shop(population.shape[1])
    for seed in range(1, samples + 1):
        random = np.random.default_rng(seed)
        demand = draw(random, periods)
        levels = random.uniform(0.4, 0.93, periods) if stock_varies else np.full(periods, 2 / 3)
        table = records(demand, np.quantile(population[:20_000], levels, axis=0))
        ways = [(table, None, False), (table, "sold_out", certify and 0.95), (demand, None, False)]
        results = [
            ucb.solve(ucb.annotate(model, "order", "demand", data, censored=flags), certify=level)
            for data, flags, level in ways
        ]
        costs = [expected_cost(np.array(list(result.first_stage.values())), population) for result in results]
        certificate = results[1].certificate
        yield [*(cost - least for cost in costs), np.nan if certificate is None else certificate.value >= costs[1]]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--periods", type=int, default=120)
    parser.add_argument("--samples", type=int, default=40)
    parser.add_argument("--certify", action="store_true")
    arguments = parser.parse_args()
    print("Mean regret, as a multiple of that from taking sales for demand")
    print(f"{'demand':12}{'stock':10}{'censored=':>10}{'true demand':>13}{'certificate held':>18}")
    for name, draw in DEMANDS.items():
        for stock in ("fixed", "varying"):
            figures = np.array(list(trials(draw, stock == "varying", **vars(arguments))))
            naive, censored, informed = figures[:, :3].mean(axis=0)
            held = f"{np.nansum(figures[:, 3]):.0f} of {np.isfinite(figures[:, 3]).sum()}" * arguments.certify
            print(f"{name:12}{stock:10}{censored / naive:10.2f}{informed / naive:13.2f}{held:>18}", flush=True)


if __name__ == "__main__":
    main()
