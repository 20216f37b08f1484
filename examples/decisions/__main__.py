"""Measure each formulation's regret on every case, print it as a multiple of SAA's, and draw it."""

import argparse
import json
from pathlib import Path

import numpy as np

import pyomo_ucb as ucb
from examples.decisions.cases import CASES
from examples.decisions.presentation import draw, table
from examples.decisions.regret import decided, least_cost, true_cost

FORMULATIONS = {"SAA": ucb.SAA(), "APUB": ucb.APUB(), "Smoothed": ucb.Smoothed()}
REPLICATIONS = {30: 40, 120: 20}  # by the number of observations


class Store:
    """Costs that were already computed. With a path, they are kept there for the next run."""

    def __init__(self, path):
        self._path = path
        self._known = json.loads(path.read_text()) if path and path.exists() else {}

    def get(self, key, compute):
        if key not in self._known:
            self._known[key] = compute()
            if self._path:
                self._path.write_text(json.dumps(self._known))
        return self._known[key]


def regrets(name, size, label, count, store):
    """Of so many decisions, each made from its own sample, as shares of the least cost."""

    def costs():
        return [true_cost(name, decided(name, size, at, FORMULATIONS[label])) for at in range(count)]

    least = store.get(name, lambda: least_cost(name))
    return (np.array(store.get(f"{name}, {size}, {label}, {count}", costs)) - least) / abs(least)


def main(words=None):
    parser = argparse.ArgumentParser(prog="python -m examples.decisions", description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"by default all of: {', '.join(CASES)}")
    parser.add_argument("--replications", type=int, help="by default 40 samples of 30 observations, and 20 of 120")
    parser.add_argument("--store", type=Path, help="a JSON file of finished work, from which the study resumes")
    parser.add_argument("--picture", type=Path, help="where to save the picture")
    arguments = parser.parse_args(words)
    if unknown := set(arguments.cases) - set(CASES):
        parser.error(f"there is no case {', '.join(sorted(unknown))}")
    store, found = Store(arguments.store), {}
    for name in arguments.cases or CASES:
        if not CASES[name].is_available:
            print(f"The case {name} is left out, because its table {CASES[name].table} is missing.")
            continue
        found[name] = {
            size: {label: regrets(name, size, label, arguments.replications or count, store) for label in FORMULATIONS}
            for size, count in REPLICATIONS.items()
        }
    if found:
        print(table(found))
    if found and arguments.picture:
        draw(found, arguments.picture)


if __name__ == "__main__":
    main()
