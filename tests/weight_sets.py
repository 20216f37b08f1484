"""Every set of weights written straight from its definition in CVXPY, as an independent check."""

import cvxpy as cp
import numpy as np

import pyomo_ucb as ucb


def on_simplex(p):
    return [p >= 0, cp.sum(p) == 1]


def shape_constraints(shape, p, q):
    """What a reweighting shape asks of the weights p around the positive probabilities q."""
    if isinstance(shape, ucb.CVaR):
        return [*on_simplex(p), p <= q / (1 - shape.level)]
    if isinstance(shape, ucb.TotalVariation):
        return [*on_simplex(p), cp.norm1(p - q) <= shape.radius]
    if isinstance(shape, ucb.WorstCase):
        return on_simplex(p)
    divergence = {
        "burg": lambda: q @ (np.log(q) - cp.log(p)),
        "kl": lambda: cp.sum(cp.rel_entr(p, q)),
        "chi2": lambda: q**2 @ cp.inv_pos(p) - 1,
        "modified_chi2": lambda: cp.sum_squares((p - q) / np.sqrt(q)),
    }[shape.kind]()
    return [*on_simplex(p), divergence <= shape.radius]


def bootstrap_constraints(counts, confidence, p):
    shares = cp.Variable(len(counts))
    limit = 1 / ((1 - confidence) * len(counts))
    return [*on_simplex(shares), shares <= limit, p == shares @ counts / counts.shape[1]]


def transport_constraints(sources, q, targets, radius, norm, p):
    plan = cp.Variable((len(sources), len(targets)))
    distances = np.linalg.norm(sources[:, None] - targets[None], norm, axis=2)
    spent = cp.sum(cp.multiply(distances, plan))
    return [plan >= 0, cp.sum(plan, axis=1) == q, cp.sum(plan, axis=0) == p, spent <= radius]


def fit_constraints(test, threshold, masses):
    """Eq. 7 of the Robust SAA paper, on the masses of the intervals between sorted observations."""
    n = masses.size - 1
    sums, i = cp.cumsum(masses)[:-1], np.arange(1, n + 1)
    above, below, off = cp.max(i / n - sums), cp.max(sums - (i - 1) / n), sums - (2 * i - 1) / (2 * n)
    weights = (2 * i - 1) / n**2
    passes = {
        "ks": lambda: cp.maximum(above, below) <= threshold,
        "kuiper": lambda: above + below <= threshold,
        "cvm": lambda: cp.norm(off) <= np.sqrt(n * (threshold**2 - 1 / (12 * n**2))),
        "watson": lambda: cp.norm(off - cp.sum(off) / n) <= np.sqrt(n * (threshold**2 - 1 / (12 * n**2))),
        "ad": lambda: -1 - weights @ cp.log(sums) - weights[::-1] @ cp.log(1 - sums) <= threshold**2,
    }[test]()
    return [*on_simplex(masses), passes]


def highest(costs, constraints_of):
    p = cp.Variable(len(costs))
    return cp.Problem(cp.Maximize(costs @ p), constraints_of(p)).solve(cp.CLARABEL, tol_feas=1e-10)


def support(values, constraints_of):
    """The same worst case as a convex function of affine `values`."""
    p = cp.Variable(values.size)
    return cp.suppfunc(p, constraints_of(p))(values)
