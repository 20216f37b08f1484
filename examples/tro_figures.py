"""Figures 4 to 8 of the TRO paper: python -m examples.tro_figures OUT.png [REPLICATIONS]

The radii for the inventory are our own.
"""

import sys

import numpy as np
from matplotlib.figure import Figure

import pyomo_ucb as ucb
from models import inventory, portfolio

from .markdown import table
from .replicate import replicate

THETAS = np.linspace(0, 1, 21)


def shapes(module, size):
    if module is inventory:
        return {
            "mean and variance": ucb.MeanVariance(),
            "Wasserstein": ucb.Wasserstein(100 / size),
            "Burg": ucb.PhiDivergence("burg", 10 / size),
            "interval of the mean": ucb.MeanInterval(),
        }
    return {
        "mean and variance": ucb.MeanVariance(),
        "Wasserstein": ucb.Wasserstein(0.1),
        "total variation": ucb.TotalVariation(100 / size),
    }


def swept(module, size, seed, **options):
    problem = module.model._ucb_problem.with_data(module.sample(size, np.random.default_rng(seed)))
    return {
        name: ucb.sweep(problem, [ucb.TRO(theta, shape) for theta in THETAS], progress=False, **options)
        for name, shape in shapes(module, size).items()
    }


def draw(axes, title, curves):
    for name, values in curves.items():
        axes.plot(THETAS, values, label=name)
    axes.set(title=title, xlabel="θ")
    axes.legend(frameon=False, fontsize="small")


def bias_and_spread(module, replications, left, right, figure):
    names = list(shapes(module, 10))
    values = replicate(
        lambda seed, comm: [
            [each.objective for each in results] for results in swept(module, 10, seed, comm=comm).values()
        ],
        replications,
    )
    bias = values.mean(axis=0) - module.OPTIMUM
    draw(left, f"Fig. {figure}: bias, N = 10", dict(zip(names, bias, strict=True)))
    draw(right, f"Fig. {figure}: standard deviation", dict(zip(names, values.std(axis=0), strict=True)))
    left.axhline(0, color="grey", linewidth=0.8)
    for name, curve in zip(names, bias, strict=True):
        unbiased = f"{np.interp(0, np.maximum.accumulate(curve), THETAS):.2f}" if curve[0] < 0 < curve.max() else "none"
        yield module.model.name, name, f"{curve[0]:.3g}", unbiased


def main(path, replications=1000):
    figure = Figure(figsize=(15, 10), layout="constrained")
    axes = figure.subplots(3, 4)
    stock, assets = swept(inventory, 100, 0), swept(portfolio, 100, 0)
    draw(
        axes[0, 0],
        "Fig. 4: order",
        {name: [r.first_stage["order"] for r in results] for name, results in stock.items()},
    )
    for place, title, runs in ((axes[0, 1], "Fig. 4: value", stock), (axes[1, 0], "Fig. 6: value", assets)):
        curves = {name: [result.objective for result in results] for name, results in runs.items()}
        assert all(np.diff(values, 2).max() <= 4e-6 * np.abs(values).max() for values in curves.values()), "not concave"
        draw(place, title, curves)
    for place, (name, results) in zip(axes[1, 1:], assets.items(), strict=True):
        draw(
            place,
            f"Fig. 7: {name}",
            {f"asset {at}": [r.first_stage[f"weight[{at}]"] for r in results] for at in range(1, 5)},
        )
    rows = [
        *bias_and_spread(inventory, int(replications), *axes[0, 2:], 5),
        *bias_and_spread(portfolio, int(replications), *axes[2, :2], 8),
    ]
    for unused in axes[2, 2:]:
        unused.remove()
    table(
        f"Bias of the optimal value with 10 observations, {replications} replications",
        ("Model", "Shape", "Bias of SAA", "θ of no bias"),
        rows,
    )
    figure.savefig(path, dpi=70)


if __name__ == "__main__":
    main(*sys.argv[1:])
