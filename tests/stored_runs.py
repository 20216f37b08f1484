"""The calls whose checkpoints and results each release leaves in `stored/`."""

import numpy as np
import pyomo.environ as pyo
from common import ROOT, farmer, on_data, vendor, vendor_problem

import pyomo_ucb as ucb

STORED = ROOT / "tests" / "stored"
DEMANDS = (np.arange(24) * 37 % 53 + 5.0)[:, None]


def ten_products():
    return on_data("ten_products", STORED / "demand.csv")


def switched():
    model = vendor()
    model.trucks = pyo.Var(within=pyo.Integers, bounds=(0, 9))
    model.fits = pyo.Constraint(expr=model.order <= 8 * model.trucks)
    model.cost.expr += 3 * model.trucks
    return ucb.annotate(model, [model.order, model.trucks], [model.demand], DEMANDS)


def stepped():
    model = vendor()
    model.cost.expr += pyo.Expr_if(model.demand >= 30, 3, 0) * model.short
    return vendor_problem(DEMANDS, model)


def bounded():
    return vendor_problem(DEMANDS, support=(0, 80))


def objectives(results):
    return [each.objective for each in results]


# Each takes solve's options, and returns figures that no later release may change.
RUNS = {
    "creator": lambda **options: [ucb.solve(farmer(6), method="lshaped", **options).objective],
    "integers": lambda **options: [ucb.solve(switched(), method="lshaped", **options).objective],
    "stepped": lambda **options: [ucb.solve(stepped(), method="lshaped", **options).objective],
    "sweep": lambda **options: objectives(
        ucb.sweep(bounded(), [ucb.APUB(), ucb.TRO(0.5, ucb.Wasserstein(2)), ucb.RobustSAA()], **options)
    ),
    "evaluate": lambda **options: [ucb.evaluate(bounded(), {"order": 30}, **options).mean],
    "bagging": lambda **options: [ucb.optimum_bound(bounded(), resamples=300, **options).estimate],
    "study": lambda **options: [
        ucb.study(bounded(), lambda size, rng: rng.uniform(0, 80, (size, 1)), [ucb.SAA()], 9, 4, 50, **options).rows[0][
            "true_cost"
        ]
    ],
    "compare": lambda **options: [len(ucb.compare(bounded(), [ucb.APUB(0.5)], folds=2, **options).rows)],
}
