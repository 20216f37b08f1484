"""The study as a table and a picture. `found[case][size][formulation]` holds the regret of each replication."""

import numpy as np

from examples.decisions.cases import CASES

RIVALS = {"APUB": "#c4570f", "Smoothed": "#1f5f99"}


def ratio(regrets, label):
    return regrets[label].mean() / regrets["SAA"].mean()


def ratio_error(regrets, label):
    """Its standard error, by the delta method on the paired replications."""
    residuals = regrets[label] - ratio(regrets, label) * regrets["SAA"]
    return residuals.std() / regrets["SAA"].mean() / np.sqrt(max(len(residuals) - 1, 1))


def geometric_mean(found, names, size, label):
    return np.exp(np.mean([np.log(ratio(found[name][size], label)) for name in names]))


def _parts(found):
    """The cases on which the fit was designed, and those that were held out."""
    parts = {"Design cases": [name for name in found if not CASES[name].held_out]}
    parts["Held-out cases"] = [name for name in found if CASES[name].held_out]
    return {title: names for title, names in parts.items() if names}


def table(found):
    sizes = list(next(iter(found.values())))
    cells = [(size, label) for label in RIVALS for size in sizes]
    header = ["Model", "Data", f"SAA's regret, {sizes[0]}", *(f"{label}, {size}" for size, label in cells)]
    rows = [header, ["---"] * len(header)]
    for title, names in _parts(found).items():
        for name in names:
            row = [name, CASES[name].data, f"{found[name][sizes[0]]['SAA'].mean():.1%}"]
            for size, label in cells:
                error = f" ± {ratio_error(found[name][size], label):.2f}" * (label == "Smoothed")
                row.append(f"{ratio(found[name][size], label):.2f}{error}")
            rows.append(row)
        rows.append([f"**{title}**", "geometric mean", ""])
        rows[-1] += [f"**{geometric_mean(found, names, *cell):.2f}**" for cell in cells]
    rows.append(
        ["**All**", "geometric mean", "", *(f"**{geometric_mean(found, found, *cell):.2f}**" for cell in cells)]
    )
    worst = [max(ratio(each[size], label) for each in found.values()) for size, label in cells]
    rows.append(["**All**", "worst", "", *(f"**{value:.2f}**" for value in worst)])
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def draw(found, path):
    from matplotlib.figure import Figure

    sizes = list(next(iter(found.values())))
    names = sorted(found, key=lambda name: -ratio(found[name][sizes[0]], "Smoothed"))
    figure = Figure(figsize=(9, 1.8 + 0.22 * len(names)), layout="constrained")
    panels = figure.subplots(1, len(sizes), sharex=True, sharey=True)
    places = np.arange(len(names)) + 1.5
    for axes, size in zip(panels, sizes, strict=True):
        axes.axvline(1, color="black", linewidth=1, label="SAA")
        for (label, colour), marker in zip(RIVALS.items(), "so", strict=True):
            ratios = [ratio(found[name][size], label) for name in names]
            axes.plot(ratios, places, marker, color=colour, markersize=5, label=label)
            mean = geometric_mean(found, names, size, label)
            axes.plot(mean, 0, marker, color=colour, markersize=8)
            axes.annotate(f"{mean:.2f}", (mean, 0), (0, -15), textcoords="offset points", ha="center", color=colour)
        axes.set(title=f"{size} observations", xscale="log", ylim=(-1.7, places[-1] + 0.7))
        axes.set_xlabel("Regret as a multiple of SAA's (lower is better)")
        axes.xaxis.set_major_formatter("{x:g}")
        axes.xaxis.set_major_locator(_doublings())
        axes.minorticks_off()
        axes.grid(axis="y", color="#e5e7eb")
        axes.spines[["top", "right"]].set_visible(False)
    labels = [f"{name}{'*' * CASES[name].held_out}: {CASES[name].data}" for name in names]
    panels[0].set_yticks([0, *places], ["Geometric mean (* held out)", *labels], fontsize=8)
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper right", ncols=3, frameon=False)
    figure.savefig(path, dpi=110)


def _doublings():
    from matplotlib.ticker import LogLocator

    return LogLocator(base=2, numticks=12)
