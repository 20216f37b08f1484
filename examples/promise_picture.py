"""The README's picture: python -m examples.promise_picture docs/promise.png"""

import sys

from matplotlib.figure import Figure

import pyomo_ucb as ucb
from models import product_mix

if __name__ == "__main__":
    formulations = {"Sample average": ucb.SAA(), "APUB at 95%": ucb.APUB(0.95)}
    found = ucb.study(
        product_mix.model, product_mix.sample, formulations.values(), 60, 400, true_cost=product_mix.true_cost
    )
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    for at, (name, axes) in enumerate(zip(formulations, figure.subplots(1, 2, sharex=True, sharey=True), strict=True)):
        promised, real, kept = -found.promised[:, at], -found.true_costs[:, at], found.kept[:, at] == 1
        broken = found.kept[:, at] == 0  # a sample without a certificate is neither
        axes.plot(promised[kept], real[kept], ".", color="#1f5f99", alpha=0.6, label="promise kept")
        axes.plot(promised[broken], real[broken], "x", color="#c4570f", markersize=4, label="promise broken")
        axes.axline((real.max(), real.max()), slope=1, color="grey", linewidth=0.8)
        axes.set(
            title=f"{name}: kept {kept.sum() / (kept | broken).sum():.0%}, mean profit {real.mean():,.0f}",
            xlabel="promised profit",
        )
        axes.spines[["top", "right"]].set_visible(False)
    figure.axes[0].set_ylabel("true expected profit")
    axes.legend(frameon=False, loc="lower right")
    figure.savefig(sys.argv[1], dpi=100)
