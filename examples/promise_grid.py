"""How often a 95% certificate holds, over a grid of demands, sizes, cost ratios and numbers of observations.

    python -m examples.promise_grid [--samples 200] [--part WORD] [--picture docs/promise_grid.png] [--csv FILE]

Every sample is solved by `solve(problem, APUB())`. The newsvendors' true costs come from 400,000 draws, and the
papers' models' from a formula or from 20,000 (200,000 for N = 1,000).
"""

import argparse
import functools
import itertools
import re
import warnings
import zlib
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from scipy import signal, special, stats

import pyomo_ucb as ucb
from models import inventory, newsvendor, portfolio, product_mix, ten_products, two_items
from pyomo_ucb.backends.mpi import world

from .markdown import table
from .replicate import replicate

SIZES = (20, 30, 60, 120, 1000)
SHARES = {0: 0.5, 1: 1.0, 10: 0.2, 50: 0.06}  # of the samples, by number of items: with 50, each takes a second
# Each turns standard normal numbers into demands, so that the same law can be drawn with memory.
DEMANDS = {
    "light": lambda z, common: np.maximum(100 + 20 * z, 0),
    "skewed": lambda z, common: 100 * np.exp(0.5 * z - 0.125),
    "heavy-tailed": lambda z, common: 100 * np.exp(z - 0.5),
    "discrete": lambda z, common: np.searchsorted(stats.poisson.cdf(np.arange(40), 4), special.ndtr(z)) * 1.0,
    "bimodal": lambda z, common: 100 + 10 * z + 70 * (z > 0.7),
    "shocked": lambda z, common: 100 * np.exp(0.4 * common + 0.2 * z - 0.1),
}
COSTS = {4: (1, 4, 0), 19: (0, 19, 1), 50: (1, 50, 0.1)}  # to buy, to be short, and to hold, by shortage ratio
PAPERS = {
    each.__name__.removeprefix("models."): each
    for each in (newsvendor, product_mix, ten_products, inventory, portfolio, two_items)
}


@dataclass(frozen=True)
class Cell:
    demand: str
    size: int
    items: int = 0  # none, for a paper's model
    ratio: int = 0
    memory: float = 0.0


def cells():
    for items, size, demand, ratio in itertools.product((1, 10, 50), SIZES, DEMANDS, COSTS):
        yield Cell(demand, size, items, ratio)
    yield from (Cell(name, size) for name in PAPERS for size in SIZES)
    for memory, items, ratio, size in itertools.product((0.5, 0.8), (1, 10), (4, 19), SIZES):
        yield Cell("skewed", size, items, ratio, memory)


@functools.cache
def vendor(items, ratio):
    buy, short, hold = COSTS[ratio]
    m = pyo.ConcreteModel()
    m.demand = pyo.Param(range(items), mutable=True, initialize=0)
    m.order, m.short, m.left = (pyo.Var(range(items), within=pyo.NonNegativeReals) for _ in range(3))
    m.balance = pyo.Constraint(range(items), rule=lambda m, i: m.order[i] + m.short[i] - m.left[i] == m.demand[i])
    m.cost = pyo.Objective(expr=sum(buy * m.order[i] + short * m.short[i] + hold * m.left[i] for i in range(items)))
    return ucb.annotate(m, [m.order], [m.demand])


def demands(cell, size, rng):
    noise = rng.normal(size=(size, cell.items + 1))
    noise[1:] *= np.sqrt(1 - cell.memory**2)
    noise = signal.lfilter([1], [1, -cell.memory], noise, axis=0)
    return DEMANDS[cell.demand](noise[:, 1:], noise[:, :1])


@functools.cache
def truth(demand):
    """One item's demands in order, and their running sums."""
    rng, count = np.random.default_rng(0), 400_000
    evenly = special.ndtri((np.arange(count) + 0.5) / count)
    values = np.sort(DEMANDS[demand](evenly, rng.permutation(evenly)))
    return values, np.concatenate([[0], np.cumsum(values)])


def true_cost(cell, result, comm):
    if cell.items:
        (values, sums), (buy, short, hold) = truth(cell.demand), COSTS[cell.ratio]
        orders = np.array(list(result.first_stage.values()))
        below = np.searchsorted(values, orders)
        left = (orders * below - sums[below]) / len(values)
        return float((buy * orders + hold * left + short * (left + values.mean() - orders)).sum())
    module = PAPERS[cell.demand]
    if hasattr(module, "true_cost"):
        return module.true_cost(result.first_stage)
    draws = module.sample(20_000 if cell.size < 1000 else 200_000, np.random.default_rng(0))
    return ucb.evaluate(module.model, result, draws, comm=comm).mean


def problem_of(cell, seed):
    rng = np.random.default_rng([zlib.crc32(repr(cell).encode()), seed])
    if cell.items:
        return vendor(cell.items, cell.ratio).with_data(demands(cell, cell.size, rng))
    return PAPERS[cell.demand].model._ucb_problem.with_data(PAPERS[cell.demand].sample(cell.size, rng))


def one_sample(cell, seed, comm):
    """The true cost, the paper's bound and our certificate, as costs."""
    result = ucb.solve(problem_of(cell, seed), ucb.APUB(seed=seed), gap=1e-4, progress=False, comm=comm)
    bound = np.nan if result.certificate is None else result.certificate.value
    return np.array([true_cost(cell, result, comm), result.objective, bound]) * (-1) ** (result.sense == "maximize")


def measured(cell, samples):
    samples = max(1, round(samples * SHARES[cell.items]))
    true, paper, ours = replicate(functools.partial(one_sample, cell), samples).T
    issued = ~np.isnan(ours)
    return {
        **vars(cell),
        "samples": samples,
        "paper_false": np.mean(paper < true),
        "issued": issued.mean(),
        "false": np.mean(ours[issued] < true[issued]) if issued.any() else 0.0,
        "excess": np.median((ours - true)[issued] / np.abs(true[issued])) if issued.any() else np.nan,
    }


def groups_of(grid):
    independent = grid[grid.memory == 0]
    from_thirty = independent[independent["size"] >= 30]
    return {
        "1 item, N from 30": from_thirty[from_thirty["items"] == 1],
        "10 items, N from 30": from_thirty[from_thirty["items"] == 10],
        "50 items, N from 30": from_thirty[from_thirty["items"] == 50],
        "the papers' models, N from 30": from_thirty[from_thirty["items"] == 0],
        "all of those, N = 20": independent[independent["size"] == 20],
        "autocorrelated": grid[grid.memory > 0],
    }


def described(cell):
    """A cell in words, with its count of false certificates."""
    words = [cell.demand.replace("_", " ")]
    if cell["items"]:
        items = "1 item" if cell["items"] == 1 else f"{cell['items']} items"
        words += [items, f"ratio {cell.ratio}"]
    if cell.memory:
        words.append(f"autocorrelation {cell.memory}")
    certificates = cell.samples * cell.issued
    return f"{', '.join(words)}, N = {cell['size']}: {cell['false'] * certificates:.0f} of {certificates:.0f}"


def summary_of(part):
    certificates = part.samples * part.issued
    worst = part.loc[part["false"].idxmax()]
    return [
        f"{np.average(part.paper_false, weights=part.samples):.0%}, {part.paper_false.max():.0%}",
        f"{np.average(part['false'], weights=certificates):.1%}, {worst['false']:.1%}",
        described(worst) if worst["false"] else "",
        f"{certificates.sum() / part.samples.sum():.0%}, {part.issued.min():.0%}",
        f"{part.excess.median():.0%}, {part.excess.max():.0%}",
    ]


def summarise(grid):
    rows = [[name, len(part), *summary_of(part)] for name, part in groups_of(grid).items() if len(part)]
    header = "Rows", "Cells", "Paper's bound false", "Ours false", "Our worst cell", "Certified", "Margin"
    table("Each pair: the whole group (for the margin, its median cell), and its worst cell", header, rows)


def draw(grid, path):
    from matplotlib.figure import Figure

    dependent = grid.memory > 0
    grid = grid.assign(line=np.where(dependent, "autocorrelation " + grid.memory.astype(str), grid.demand))
    lines = list(dict.fromkeys(grid.line))
    figure = Figure(figsize=(11, 5.5), layout="constrained")
    titles = {"paper_false": "The paper's in-sample bound", "false": "Our certificate"}
    colours = dict(zip(SIZES, ("#c4570f", "#e0a030", "#5aa469", "#1f5f99", "#222222"), strict=True))
    for axes, (name, title) in zip(figure.subplots(1, 2, sharey=True), titles.items(), strict=True):
        for at, size in enumerate(SIZES):
            part = grid[grid["size"] == size]
            heights = np.array([lines.index(line) for line in part.line]) + 0.14 * (at - 2)
            axes.plot(
                100 * (1 - part[name]), heights, ".", color=colours[size], alpha=0.7, label=f"{size:,} observations"
            )
        axes.axvline(95, color="grey", linewidth=0.8)
        axes.set(title=title, xlabel="samples in which the 95% certificate held (%)", xlim=(-2, 102))
        axes.spines[["top", "right"]].set_visible(False)
    axes.set_yticks(range(len(lines)), [line.replace("_", " ") for line in lines])
    axes.invert_yaxis()
    axes.legend(frameon=False, loc="lower left")
    figure.savefig(path, dpi=100)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=200, help="for a cell of one item; fewer for the others")
    parser.add_argument("--part", default="", help="only the cells whose description matches this pattern")
    parser.add_argument("--picture")
    parser.add_argument("--csv", type=Path, help="every cell's figures; those that it holds already are kept")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    rows = pd.read_csv(options.csv).to_dict("records") if options.csv and options.csv.exists() else []
    done = {Cell(*list(row.values())[:5]) for row in rows}
    for cell in cells():
        if cell not in done and re.search(options.part, repr(cell)):
            rows.append(measured(cell, options.samples))
            if world().rank == 0 and options.csv:
                pd.DataFrame(rows).to_csv(options.csv, index=False, float_format="%.4g")
    grid = pd.DataFrame(rows)
    summarise(grid)
    if world().rank == 0 and options.picture:
        draw(grid, options.picture)


if __name__ == "__main__":
    main()
