"""Small ready-made problems, for the examples in docstrings and for trying things out."""

from typing import Any

import numpy as np
import pyomo.environ as pyo

from pyomo_ucb.inputs.models.annotation import annotate


def newsvendor(observations: int = 40, seed: int = 0) -> Any:
    """Build a newsvendor who buys at 4, sells at 10 and maximises profit.

    The first-stage variable is `order`, the uncertain Param is `demand`, and the second-stage variable is `sales`.

    Args:
        observations: How many days of demand to draw, from a gamma distribution with mean 100.
        seed: The seed of those draws.

    Returns:
        The annotated Pyomo model, which every function takes as its `problem`.

    Example:
        >>> import pyomo_ucb as ucb
        >>> from pyomo_ucb.datasets import newsvendor
        >>> ucb.solve(newsvendor()).status
        'optimal'
    """
    model = pyo.ConcreteModel("newsvendor")
    model.demand = pyo.Param(mutable=True, initialize=100)
    model.order = pyo.Var(bounds=(0, 300))
    model.sales = pyo.Var(within=pyo.NonNegativeReals)
    model.in_stock = pyo.Constraint(expr=model.sales <= model.order)
    model.in_demand = pyo.Constraint(expr=model.sales <= model.demand)
    model.profit = pyo.Objective(expr=10 * model.sales - 4 * model.order, sense=pyo.maximize)

    demand = np.random.default_rng(seed).gamma(shape=16, scale=6.25, size=observations).round(1)
    annotate(model, [model.order], [model.demand], {"demand": demand}, support=(0, 300))
    return model
