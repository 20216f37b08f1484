"""The product mix in which outsourced labour has an uncertain efficiency (APUB paper, §5.2)."""

import numpy as np
import pyomo.environ as pyo

from models import product_mix


def build() -> pyo.ConcreteModel:
    return product_mix.build(random_recourse=True)


def sample(size: int, rng: np.random.Generator) -> np.ndarray:
    return np.hstack([product_mix.sample(size, rng), rng.uniform(0.6, 1.2, (size, 2))])


model = build()
