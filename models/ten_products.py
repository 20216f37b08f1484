"""The ten-product newsvendor (APUB paper, §5.3, Case I; the figures are its Appendix C's)."""

import numpy as np
import pyomo.environ as pyo

import pyomo_ucb as ucb

UNIT_COST, OVERAGE, UNDERAGE = -2, 9, 5
MEANS = [
    [60.89, 48.58, 46.81, 56.54, 61.58, 52.69, 69.42, 60.54, 54.43, 51.76],
    [50.30, 61.87, 53.16, 41.79, 51.94, 62.14, 45.47, 45.26, 55.95, 55.95],
]
COVARIANCES = [
    [
        [ 9.27,  2.84, -0.07,  1.19, -0.48,  1.40,  2.87,  4.06, -1.40, -1.96],
        [ 2.84,  5.90, -2.83,  0.21,  2.27, -2.40, -0.89,  4.22,  3.43,  2.78],
        [-0.07, -2.83,  5.48, -0.30,  0.90,  3.54, -4.51, -2.45, -2.91, -4.95],
        [ 1.19,  0.21, -0.30,  7.99, -1.02, -1.27, -0.15, -1.55, -1.69, -0.36],
        [-0.48,  2.27,  0.90, -1.02,  9.48, -0.08, -3.69,  2.71, -0.69, -0.34],
        [ 1.40, -2.40,  3.54, -1.27, -0.08,  6.94, -1.26, -2.73,  0.01, -5.19],
        [ 2.87, -0.89, -4.51, -0.15, -3.69, -1.26, 12.05, -0.16, -0.16,  2.44],
        [ 4.06,  4.22, -2.45, -1.55,  2.71, -2.73, -0.16,  9.16, -0.77,  1.94],
        [-1.40,  3.43, -2.91, -1.69, -0.69,  0.01, -0.16, -0.77,  7.41,  2.24],
        [-1.96,  2.78, -4.95, -0.36, -0.34, -5.19,  2.44,  1.94,  2.24,  6.70],
    ],
    [
        [ 6.32,  2.99, -0.06,  0.73, -0.33,  1.36,  1.55,  2.51, -1.19, -1.75],
        [ 2.99,  9.57, -4.09,  0.19,  2.44, -3.60, -0.74,  4.02,  4.49,  3.83],
        [-0.06, -4.09,  7.06, -0.25,  0.86,  4.74, -3.35, -2.08, -3.40, -6.08],
        [ 0.73,  0.19, -0.25,  4.37, -0.64, -1.11, -0.07, -0.86, -1.29, -0.29],
        [-0.33,  2.44,  0.86, -0.64,  6.74, -0.08, -2.04,  1.71, -0.60, -0.31],
        [ 1.36, -3.60,  4.74, -1.11, -0.08,  9.65, -0.98, -2.41,  0.01, -6.62],
        [ 1.55, -0.74, -3.35, -0.07, -2.04, -0.98,  5.17, -0.08, -0.10,  1.72],
        [ 2.51,  4.02, -2.08, -0.86,  1.71, -2.41, -0.08,  5.12, -0.59,  1.57],
        [-1.19,  4.49, -3.40, -1.29, -0.60,  0.01, -0.10, -0.59,  7.83,  2.49],
        [-1.75,  3.83, -6.08, -0.29, -0.31, -6.62,  1.72,  1.57,  2.49,  7.83],
    ],
]  # fmt: skip


def build() -> pyo.ConcreteModel:
    m = pyo.ConcreteModel("ten products")
    m.products = pyo.RangeSet(10)
    m.demand = pyo.Param(m.products, mutable=True, within=pyo.NonNegativeReals, initialize=55)
    m.order = pyo.Var(m.products, within=pyo.NonNegativeReals)
    m.over = pyo.Var(m.products, within=pyo.NonNegativeReals)
    m.under = pyo.Var(m.products, within=pyo.NonNegativeReals)
    m.balance = pyo.Constraint(m.products, rule=lambda m, p: m.order[p] - m.over[p] + m.under[p] == m.demand[p])
    m.cost = pyo.Objective(
        expr=sum(UNIT_COST * m.order[p] + OVERAGE * m.over[p] + UNDERAGE * m.under[p] for p in m.products)
    )
    ucb.annotate(m, [m.order], [m.demand])
    return m


def sample(size: int, rng: np.random.Generator) -> np.ndarray:
    first, second = (rng.multivariate_normal(*law, size) for law in zip(MEANS, COVARIANCES, strict=True))
    return np.where(rng.random((size, 1)) < 0.5, first, second)


model = build()
