"""How often does `decide` keep a marked constraint on new data, and what does its margin cost?

    python -m examples.service_levels [SAMPLES]

Each sample is drawn from a known distribution, and each decision is judged on 50,000 new observations. A cost is the
loss of expected profit against the best decision that meets the constraint, as a share of the expected purchases.
"""

import sys

import numpy as np

import pyomo_ucb as ucb
from examples.service_models import Shop

POPULATION, REFERENCE = 50_000, 5_000  # observations that judge a decision, and that find the best one
CASES = {
    "fill rate, 1 item": (Shop(1), {"expectation": ["fill"]}),
    "fill rate, 5 items": (Shop(5), {"expectation": ["fill"]}),
    "CVaR at 0.9, 3 items": (Shop(3), {"cvar": {"lost": 0.9}}),
    "chance of 0.8, 3 items": (Shop(3), {"chance": {"served": 0.8}}),
}


def judged(shop, marks, result, demands):
    """Whether the constraint holds on these demands, and the mean profit."""
    order = np.array(list(result.first_stage.values()))
    sales = np.minimum(order, demands)
    if "expectation" in marks:
        holds = sales.sum() >= shop.rate * demands.sum()
    elif "cvar" in marks:
        holds = np.sort((demands - sales) @ shop.price)[-len(demands) // 10 :].mean() <= shop.limit
    else:
        holds = (demands <= order).all(axis=1).mean() >= 0.8
    return holds, (sales @ shop.price).mean() - order @ shop.cost


def row(name, size, samples):
    shop, marks = CASES[name]
    population = shop.demands(POPULATION, seed=10**6)
    best = ucb.solve(
        shop.problem(population[: REFERENCE // (5 if "chance" in marks else 1)], **marks), gap=1e-3, progress=False
    )
    purchases = np.array(list(best.first_stage.values())) @ shop.cost
    cells = []
    for decide in (ucb.solve, ucb.decide):
        results = [decide(shop.problem(shop.demands(size, seed), **marks), progress=False) for seed in range(samples)]
        holds, profits = np.array([judged(shop, marks, result, population) for result in results]).T
        losses = (judged(shop, marks, best, population)[1] - profits) / purchases
        cells += [f"{holds.sum():.0f} of {samples}", f"{np.median(losses):.1%}, {losses.max():.1%}"]
    return f"| {name} | {size} | {' | '.join(cells)} |"


if __name__ == "__main__":
    print("| Constraint | Observations | SAA holds | Its cost | `decide` holds | Its cost |\n|---|---|---|---|---|---|")
    for name in CASES:
        for size in (30, 120) if "1 item" in name else (30,):
            print(row(name, size, int(sys.argv[1]) if sys.argv[1:] else 20), flush=True)
