"""The examples of docs/frameworks.md, against extensive forms that are written without the frameworks."""

import itertools
import re

import cvxpy as cp
import numpy as np
import pytest
from common import ROOT
from pytest import approx

import pyomo_ucb as ucb

pytestmark = [pytest.mark.long, pytest.mark.filterwarnings("ignore")]


def example(module):
    pytest.importorskip(module)
    blocks = re.findall(r"```py\n(.*?)```", (ROOT / "docs" / "frameworks.md").read_text(), re.DOTALL)
    names = {}
    exec(next(code for code in blocks if f"from {module.partition('.')[0]}" in code), names)
    return names


def optima(names):
    others = (ucb.solve(names["problem"], ucb.SAA(), method=method) for method in ("extensive", "lshaped"))
    return [result.objective for result in (names["result"], *others)]


def test_oemof_investment():
    names = example("oemof.solph")
    sun, load = names["days"]["sun"], names["days"]["load"]
    array, battery = cp.Variable(nonneg=True), cp.Variable(nonneg=True)
    solar, grid, charge, discharge, level = (cp.Variable(sun.shape, nonneg=True) for _ in range(5))
    constraints = [
        solar <= array * sun,
        solar + grid + discharge == load + charge,
        level <= battery,
        level[:, [1, 2, 3, 0]] == level + 6 * (0.9 * charge - discharge),
    ]
    cost = 0.9 * array + 0.08 * battery + 6 * 0.3 * cp.sum(grid) / len(sun)
    least = cp.Problem(cp.Minimize(cost), constraints).solve(cp.CLARABEL)
    assert min(array.value, battery.value) > 1
    assert optima(names) == approx([least] * 3, rel=1e-5)


def test_egret_unit_commitment():
    names = example("egret.models.unit_commitment")
    loads = names["loads"]["load"]
    lowest, highest, price, no_load, start = np.array([(30, 100, 20, 300, 500), (10, 60, 45, 400, 200)]).T

    def hourly_cost(on, load):
        """Each committed unit gives its minimum, and the rest goes to the cheaper one first."""
        cost, rest = on @ (no_load + price * lowest), load - on @ lowest
        for unit in np.flatnonzero(on):
            more = np.clip(rest, 0, highest[unit] - lowest[unit])
            cost, rest = cost + price[unit] * more, rest - more
        return np.mean(cost + 300 * np.abs(rest))

    def total_cost(plan):
        starts = np.maximum(np.diff(plan, axis=0, prepend=0), 0)
        return (starts @ start).sum() + sum(map(hourly_cost, plan, loads.T))

    least = min(total_cost(np.reshape(plan, (4, 2))) for plan in itertools.product([0, 1], repeat=8))
    assert optima(names) == approx([least] * 3, rel=1e-5)
